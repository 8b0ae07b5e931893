"""Threads that compile while the caller works, or waits in a way that Ctrl-C can end."""

import atexit
import os
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from threading import Event, Thread, current_thread, local
from typing import NoReturn, TypeVar

T = TypeVar("T")
_threads: dict[Thread, Thread] = {}  # each with the thread that began it
_compiling: set[object] = set()
_own = local()
closing = Event()  # set once Python is exiting, after which nothing more should be begun
_POLL = 0.1  # seconds. On Windows, Ctrl-C cannot end a wait that has no limit.


def in_background(work: Callable[[], object]) -> None:
    """Begin work that nothing depends on, or that reports its own errors."""

    def run() -> None:
        with suppress(Exception):
            work()
        del _threads[thread]

    thread = Thread(target=run, daemon=True, name="walleye_ad compiler")
    _threads[thread] = current_thread()
    thread.start()


def _join(parent: Thread | None) -> None:
    while running := [each for each, its in _threads.copy().items() if each.is_alive() and parent in (None, its)]:
        running[0].join(_POLL)


def wait_for_begun() -> None:
    """Return once all that this thread began has ended."""
    _join(current_thread())


def wait_for_background() -> None:
    """Return once nothing is being compiled, loaded or kept."""
    _join(None)


def awaited(future: Future[T]) -> T:
    began = time.perf_counter()
    while not wait([future], _POLL).done:
        pass
    _own.waited = seconds_waited() + time.perf_counter() - began
    return future.result()


def seconds_waited() -> float:
    """How long this thread has waited for programs, all told."""
    return getattr(_own, "waited", 0.0)


@contextmanager
def compiling() -> Iterator[None]:
    _compiling.add(token := object())
    try:
        yield
    finally:
        _compiling.discard(token)


def is_compiling() -> bool:
    """Whether any program is being traced or compiled. Loading a kept one is neither."""
    return bool(_compiling)


def exit_at_once(status: int) -> NoReturn:
    """XLA cannot be interrupted, and crashes if Python shuts down around it. So this skips the shutdown."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError, RuntimeError):
            stream.flush()
    os._exit(status)


@atexit.register
def _close() -> None:
    closing.set()
    try:
        wait_for_background()
    except KeyboardInterrupt:
        exit_at_once(130)
