"""A Gaussian model of flows, for filling gaps. Start at `model`."""
