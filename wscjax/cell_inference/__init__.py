"""Polygons that carry the circulation of flows. `selection.py` has the algorithm."""
