"""Rows in the order of time, and states that last. A plugin provides these names."""

from chdp_core.registry import forwarding

__getattr__ = forwarding(__name__)
