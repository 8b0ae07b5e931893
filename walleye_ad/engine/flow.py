"""Loops and branches that run either in Python on NumPy arrays, or inside a compiled program.

An iteration that is written with these is stated once, and serves both a single fit and a batch.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

T = TypeVar("T")
# The types of such an iteration's variables. Inside a compiled program they are JAX's arrays, of the same shapes.
Values = Float[np.ndarray, " parameter"]
Mask = Bool[np.ndarray, " parameter"]
Matrix = Float[np.ndarray, "parameter parameter"]
Effects = Float[np.ndarray, " effect"]


class Flow(NamedTuple):
    xp: ModuleType  # NumPy, or JAX's
    while_loop: Callable[..., Any]  # as in `jax.lax`
    cond: Callable[..., Any]  # likewise
    select: Callable[[Any, Any, Any], Any]  # one of two arrays or trees, by one truth value


def _while_loop(going: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    with np.errstate(all="ignore"):  # as in compiled code, what is undefined is passed over by a later `select`
        while going(state):
            state = step(state)
    return state


HOST = Flow(np, _while_loop, lambda test, yes, no: yes() if test else no(), lambda test, yes, no: yes if test else no)
TRACED = Flow(
    jnp,
    jax.lax.while_loop,
    jax.lax.cond,
    lambda test, yes, no: jax.tree.map(lambda one, other: jnp.where(test, one, other), yes, no),
)
