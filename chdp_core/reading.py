"""What a reader's author needs, for the hook ``chdp_readers``. A plugin provides these names."""

from chdp_core.registry import forwarding

__getattr__ = forwarding(__name__)
