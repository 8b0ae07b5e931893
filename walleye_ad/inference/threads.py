"""Sharing the processor's cores."""

import os
import sys
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache, reduce
from threading import Event, Lock, Thread
from typing import Any

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

_lock, _limits = Lock(), list[Any]()
_begun: dict[Hashable, Thread] = {}
_met: set[Hashable] = set()
_PATIENCE, _REMINDER = 3.0, 30.0  # seconds


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def begin(task: Hashable, call: Callable[[], Any]) -> None:
    """Make a call in the background, unless it has been made before, so that its program gets compiled."""

    def quietly() -> None:
        with suppress(Exception):  # whoever needs the program meets the same error
            call()

    with _lock:
        if task not in _begun:
            _begun[task] = Thread(target=quietly)
            _begun[task].start()


def finish(task: Hashable) -> None:
    """Wait for a task, if it was begun."""
    with _lock:
        thread = _begun.get(task)
    if thread:
        thread.join()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, as a fork has none of its parent's threads."""
    return ThreadPoolExecutor(min(cores(), 8))


def side_by_side(program: Callable[[Any], Any], arguments: Sequence) -> Iterator[Any]:
    """A compiled program's results for each argument, as NumPy arrays, from all cores."""
    spread = _pool(os.getpid()).map if cores() > 1 and len(arguments) > 1 else map
    return spread(lambda argument: jax.tree.map(np.asarray, program(argument)), arguments)


def in_blocks(program: Callable[[np.ndarray], Any], rows: np.ndarray, width: int, *, join: bool = True) -> Any:
    """Run a program on `width` rows at a time, padded with zeros, on all cores.

    With `join`, its results have a row for each of `rows`. Otherwise they are summed over the blocks.
    """
    padded = np.zeros((-(-max(len(rows), 1) // width) * width, rows.shape[1]))
    padded[: len(rows)] = rows
    blocks = np.split(padded, len(padded) // width)
    results = side_by_side(program, blocks)
    if join:
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(rows)], *results)
    return reduce(lambda total, part: jax.tree.map(np.add, total, part), results)


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

    return ThreadpoolController()


@contextmanager
def plain_blas() -> Iterator[None]:
    """Keep BLAS to one thread. On matrices this small its idle threads spin, and halve the speed of the rest."""
    with _lock:
        _limits.append(_limits[0] if _limits else _libraries().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            original = _limits.pop()
            if not _limits:
                original.restore_original_limits()


@contextmanager
def explaining_delay(shape: Hashable) -> Iterator[None]:
    """Say why, if the first use of a shape of problem takes long, and go on showing signs of life."""
    done, began = Event(), time.monotonic()

    def explain() -> None:
        wait, words = _PATIENCE, "compiling a model of a new shape. Later fits of that shape will be quick."
        while not done.wait(wait):
            print(f"walleye_ad: {words}", file=sys.stderr, flush=True)
            wait, seconds = _REMINDER, time.monotonic() - began + _REMINDER
            words = f"still at work after {seconds:.0f} s. A first fit with random effects can take minutes."

    if shape not in _met:
        _met.add(shape)
        Thread(target=explain, daemon=True).start()
    try:
        yield
    finally:
        done.set()
