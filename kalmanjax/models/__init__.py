"""What is estimated: models, their noise, and simulation."""
