"""The figures of a fit to counts. They load when they are named."""

from chdp_core.registry import forwarding

__getattr__ = forwarding(__name__)
