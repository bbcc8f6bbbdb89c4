"""Running chains, and the folders that they write."""
