"""The ``chdp`` command. Nothing heavy is imported until a command runs."""

import atexit
import gc
import sys
from collections.abc import Sequence
from importlib.metadata import entry_points

from chdp_core.cli.commands import app
from chdp_core.errors import ChdpError, diverted, printable

__all__ = ["main"]

for _point in entry_points(group="chdp", name="chdp_commands.app"):
    _point.load()  # It adds its commands.


def main(arguments: Sequence[str] | None = None) -> None:
    """Exits with 0; 1 if a check fails; 2 for a user's mistake; 130 after Ctrl-C."""
    # Full collections walk every object that the imports made: a second in a run, and one at exit.
    gc.set_threshold(*gc.get_threshold()[:2], 100)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # A name that the terminal cannot show is no error.
            stream.reconfigure(errors="backslashreplace")
    shown: set[str] = set()

    def show_once(message: str) -> None:
        if message not in shown:
            shown.add(message)
            print(printable(f"Warning: {message}"), file=sys.stderr)

    with diverted(show_once):
        try:
            app(arguments, prog_name="chdp")
        except ChdpError as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(2)
