"""Partitions and intervals, for any model. A plugin provides these names."""

from chdp_core.registry import forwarding

__getattr__ = forwarding(__name__)
