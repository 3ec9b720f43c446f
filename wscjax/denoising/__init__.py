"""Bayesian denoising by expectation propagation. Start at `propagation`."""
