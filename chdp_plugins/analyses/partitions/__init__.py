"""Sampled partitions: comparing them, and summarising them by one."""
