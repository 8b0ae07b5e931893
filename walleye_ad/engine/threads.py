"""Sharing the processor's cores."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, reduce
from threading import Lock
from typing import Any

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

_lock, _limits = Lock(), list[Any]()
# For a fit that is one of a batch on an accelerator: what makes its calls. See batch/lockstep.py.
in_batch = ContextVar[Callable[..., Any] | None]("in_batch", default=None)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, as a fork has none of its parent's threads."""
    return ThreadPoolExecutor(min(cores(), 8))


def side_by_side(program: Callable[[Any], Any], arguments: Sequence) -> Iterator[Any]:
    """A program's results for each argument, from all cores."""
    mapped = _pool(os.getpid()).map if cores() > 1 and len(arguments) > 1 and not in_batch.get() else map
    return mapped(program, arguments)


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
def _libraries(with_scipy: bool) -> ThreadpoolController:
    """The BLAS libraries that are loaded. SciPy brings a second one."""
    return ThreadpoolController()


@contextmanager
def plain_blas() -> Iterator[None]:
    """Keep BLAS to one thread. On matrices this small its idle threads spin, and halve the speed of the rest."""
    with _lock:
        _limits.append(
            _limits[0] if _limits else _libraries("scipy.linalg" in sys.modules).limit(limits=1, user_api="blas")
        )
    try:
        yield
    finally:
        with _lock:
            original = _limits.pop()
            if not _limits:
                original.restore_original_limits()
