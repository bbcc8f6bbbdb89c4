"""Whether the results can be trusted, and what to do if not."""
