"""Judging fits by values that are hidden from them. Start at `trials`."""
