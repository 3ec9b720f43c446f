"""Bayesian denoising by expectation propagation. Start at `propagation`."""

# Pickles of release 0.1.0 look for it here.
from wscjax.estimators.denoising.denoise import Denoised as Denoised
