"""The layouts in which people keep flows. Each is turned into `Links`. Start at `recognition`."""
