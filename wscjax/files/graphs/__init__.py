"""Graphs in GraphML, GML, Pajek and Matrix Market files. Start at `reading`."""
