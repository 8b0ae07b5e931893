"""How often JAX can differentiate a user's function."""

import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ...errors import InputError

# Tracing a Hessian takes time, so it is tried only for operations that are known to lack some derivative.
_DOUBTFUL = re.compile(
    r"\b(igammac?|regularized_incomplete_beta|custom_vjp\w*|while|\w+_callback|eig|zeta|random_gamma)\b"
)


def _fault(function: Callable, at: Any) -> str:
    try:
        jax.eval_shape(function, at)
    except InputError:
        raise
    except Exception as error:  # JAX raises several kinds
        return str(error).splitlines()[0].rstrip(".")
    return ""


def without_hessian(objective: Callable[[Any], Any], size: int, trace: str) -> str:
    """Why a function of so many parameters has no exact Hessian, or "". It raises if it has no gradient."""
    if not _DOUBTFUL.search(trace):
        return ""
    gradient, at = jax.grad(objective), jnp.zeros(size)
    if cause := _fault(gradient, at):
        raise InputError(
            f"JAX cannot differentiate the function: {cause}. Fix the parameter that enters there, or write that part "
            "another way, such as a loop of fixed length with jax.lax.scan."
        )
    return _fault(lambda at: jax.jvp(gradient, (at,), (at,)), at)
