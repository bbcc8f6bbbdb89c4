"""Making Ctrl-C arrive as itself."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def interruptible() -> Iterator[None]:
    """End in ``KeyboardInterrupt`` if one was raised inside.

    Compiled code turns it into a ``SystemError``, and callbacks and finalisers swallow it.
    """
    outer, pressed = signal.getsignal(signal.SIGINT), False
    if not callable(outer) or threading.current_thread() is not threading.main_thread():
        yield
        return

    def handle(number: int, frame: Any) -> None:
        nonlocal pressed
        try:
            outer(number, frame)
        except KeyboardInterrupt:
            pressed = True
            raise

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    except Exception:
        if not pressed:
            raise
    finally:
        signal.signal(signal.SIGINT, outer)
    if pressed:
        raise KeyboardInterrupt
