"""Monte Carlo experiments: scenarios, streamed runs, sweeps and their reports."""
