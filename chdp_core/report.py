"""Figures for any model, and the HTML report. A plugin provides these names."""

from chdp_core.registry import forwarding

__getattr__ = forwarding(__name__)
