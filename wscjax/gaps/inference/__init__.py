"""Conditioning a flow model on what was observed. Start at `posterior`."""
