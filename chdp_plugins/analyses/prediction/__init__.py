"""Weights, densities and means at old and new rows."""
