"""Filters: spectral, polynomial, regularising and bandlimited."""
