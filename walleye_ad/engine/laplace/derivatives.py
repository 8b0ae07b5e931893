"""The third and fourth derivatives that the Laplace approximation needs, of anything with an `objective`.

With H its Hessian, t = sum over c of weights[c] . H probes[c]. The weights are chosen so that t is tr(S H), where S
is the inverse of the effects' part of H. Probes and directions need only broadcast to the point.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..problem import Smooth, hessian_product
from ..programs.options import Tier
from ..programs.program import program


def along(function: Any, at: Array, direction: Array) -> tuple[Any, Any]:
    return jax.jvp(function, (at,), (jnp.broadcast_to(direction, at.shape),))


def _products_and_trace_gradient(term: Smooth, at: Array, probes: Array, weights: Array) -> tuple[Array, Array]:
    def one(probe: Array, weight: Array) -> tuple[Array, Array]:
        return along(lambda at: hessian_product(term, at, probe), at, weight)

    products, pulls = jax.vmap(one)(probes, weights)
    return products, pulls.sum(axis=0)


@program(barriers=Tier.QUICK)
def third(term: Smooth, at: Array, probes: Array, weights: Array) -> Array:
    """The gradient of t."""
    return _products_and_trace_gradient(term, at, probes, weights)[1]


@program(barriers=Tier.QUICK)
def fourth(term: Smooth, at: Array, probes: Array, weights: Array, directions: Array) -> tuple[Array, Array]:
    """Along each direction: the change in H times each probe, and in the gradient of t."""
    return jax.vmap(lambda d: along(lambda at: _products_and_trace_gradient(term, at, probes, weights), at, d)[1])(
        directions
    )
