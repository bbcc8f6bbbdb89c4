"""Laplace's approximation, from a likelihood's density alone: starts, moves and splits."""
