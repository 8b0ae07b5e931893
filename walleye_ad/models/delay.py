"""Signs of life during a long fit."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Event, Thread

from ..engine.programs.background import is_compiling

PATIENCE, REMINDER = 3.0, 30.0  # seconds
_GLANCE = 0.25


@contextmanager
def explaining_delay() -> Iterator[None]:
    """Say so if a slow fit is compiling, and now and then that it is still at work."""
    done, began = Event(), time.monotonic()

    def explain() -> None:
        explained, reminder, wait = False, began + REMINDER, PATIENCE
        while not done.wait(wait):
            now, words, wait = time.monotonic(), "", _GLANCE
            if not explained and is_compiling():
                explained, words = True, "compiling a model of a new shape. Later fits of that shape will be quicker."
            elif now >= reminder:
                reminder, words = now + REMINDER, f"still at work after {now - began:.0f} s."
            if words:
                print(f"walleye_ad: {words}", file=sys.stderr, flush=True)

    Thread(target=explain, daemon=True).start()
    try:
        yield
    finally:
        done.set()
