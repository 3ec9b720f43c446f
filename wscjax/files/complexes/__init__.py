"""Meshes, HIF and lists of simplices. Start at `reading`."""
