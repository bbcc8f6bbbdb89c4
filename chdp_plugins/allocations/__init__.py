"""Ways in which the rows' components may depend on each other."""
