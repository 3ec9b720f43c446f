"""The versioned format of `save`, and loading sweeps. Start at `archive`."""
