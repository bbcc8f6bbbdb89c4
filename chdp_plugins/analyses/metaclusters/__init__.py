"""Unions of clusters with no gap between them."""
