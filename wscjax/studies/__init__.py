"""Monte Carlo sweeps and the two studies of the paper."""
