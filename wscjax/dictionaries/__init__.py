"""Sparse representation: atoms, the pursuit that picks a few, and weights that suit them."""
