"""Covariate kernels."""
