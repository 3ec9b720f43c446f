"""The two studies of the paper."""
