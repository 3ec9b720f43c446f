"""Calls on arrays that their caller has sharded over a mesh of devices."""
