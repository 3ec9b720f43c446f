"""Triangle weights from snapshots, and which triangles to fill. Start at `learning`."""
