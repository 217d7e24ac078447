"""Rules: how a function of a Gaussian is integrated."""
