"""Tables of flows, in and out. Start at `flows`."""
