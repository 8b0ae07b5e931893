"""Sparing Python's garbage collector its walks over JAX's objects, which would be a fifth of a short script's time."""

import atexit
import gc
import io
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Lock

_lock, _pauses = Lock(), list[bool]()


@contextmanager
def collector_paused() -> Iterator[None]:
    """For importing and tracing, which make very many objects and little garbage."""
    with _lock:
        _pauses.append(_pauses[0] if _pauses else gc.isenabled())
        gc.disable()
    try:
        yield
    finally:
        with _lock:
            if _pauses.pop() and not _pauses:
                if not gc.get_freeze_count():  # this leaves them among the oldest, which are seldom examined
                    gc.freeze()
                    gc.unfreeze()
                gc.enable()


@atexit.register
def _leave_the_heap() -> None:
    """Let the system take back the memory, unless a file that was left open still needs the collector to flush it."""
    if "jax" not in sys.modules:
        return
    files = [each for each in gc.get_objects() if type(each) is io.FileIO]
    if not any(not each.closed and each.writable() and each.fileno() > 2 for each in files):
        vars(sys)["_modules_at_exit"] = list(sys.modules.values())  # so that their variables are cleared
        gc.freeze()
