"""From a recipe and a DataFrame to a ``Job``."""
