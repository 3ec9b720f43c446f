"""Edge conductances from snapshots of currents. `fitting.py` has the algorithm."""
