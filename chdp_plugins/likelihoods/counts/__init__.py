"""Negative binomial models of single-cell counts, and what is read off their fits."""
