"""Negative binomial models of single-cell counts. Their analyses load when they are named."""

from chdp_core.registry import forwarding

__getattr__ = forwarding(__name__)
