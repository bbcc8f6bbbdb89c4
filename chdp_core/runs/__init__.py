"""Running chains, and the folders that they write."""

from chdp_core.runs.cache import ensure_compiler_cache

ensure_compiler_cache()
