"""The matrix-normal–inverse-Wishart model behind ``gaussian``, ``regression`` and ``var``."""
