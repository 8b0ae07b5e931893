"""Keep the CPU compiler from repeating work.

It fuses a chain of cheap operations into one loop over the largest array, and so recomputes a small array
for every element that it is broadcast to. In a Hessian those chains are hundreds of operations long. A barrier
before each broadcast changes no value, and makes the catch-at-age Hessian more than twice as fast, and gradients by
up to three quarters.
"""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Literal

_REARRANGING = {"scatter-add", "pad", "concatenate", "transpose", "reduce_sum", "dot_general"}


def _replay(closed: ClosedJaxpr, arguments: Sequence[Any], barriers: bool) -> list[Any]:
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))
    finished = set(values)

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        primitive: Any = equation.primitive
        inputs: list[Any] = [v for v in equation.invars if not isinstance(v, Literal) and v not in finished]
        if primitive.name == "jit":
            results = _replay(equation.params["jaxpr"], [read(v) for v in equation.invars], barriers)
        else:
            for variable in inputs if barriers else ():
                if primitive.name in _REARRANGING or 2 * variable.aval.size < equation.outvars[0].aval.size:
                    values[variable] = jax.lax.optimization_barrier(values[variable])
                    finished.add(variable)
            results = primitive.bind(*map(read, equation.invars), **primitive.get_bind_params(equation.params))
            results = results if primitive.multiple_results else [results]
        if barriers and primitive.name == "gather":  # or every loop that reads it works out its indices again
            results = jax.lax.optimization_barrier(results)
        values.update(zip(equation.outvars, results, strict=True))
        if primitive.name in ("broadcast_in_dim", "gather"):
            finished.update(equation.outvars)
    return [read(variable) for variable in jaxpr.outvars]


def _replayed(function: Callable, barriers: bool) -> Callable:
    @wraps(function)
    def replayed(*arguments: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        return jax.tree.unflatten(jax.tree.structure(shapes), _replay(closed, jax.tree.leaves(arguments), barriers))

    return replayed


def with_barriers(function: Callable) -> Callable:
    """Loops are left alone, as small ones cannot be compiled with any barrier inside."""
    return _replayed(function, True)


def inlined(function: Callable) -> Callable:
    """The function as one list of operations, traced once for each shape. JAX differentiates that much sooner."""
    return _replayed(function, False)
