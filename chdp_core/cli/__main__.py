"""``python -m chdp_core.cli`` is the ``chdp`` command."""

from chdp_core.cli import main

if __name__ == "__main__":
    main()
