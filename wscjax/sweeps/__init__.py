"""Monte Carlo sweeps: grids, chunks, resuming and summaries. Start at `sweeping`."""
