"""The figures and sections of a fit to counts."""
