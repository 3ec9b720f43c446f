"""Estimators of flows, weights and triangles."""
