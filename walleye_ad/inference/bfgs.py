"""Dense BFGS with a backtracking line search, as an optax optimiser.

Each update takes the value and gradient at one trial point and proposes the next. With no inner loop, the
objective is compiled once, and fits batched under `vmap` never wait for each other's line searches.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

from .problem import Vector


def rounding(value: Any) -> Any:
    """A difference in the objective that may be no more than rounding error."""
    return 1e-13 * (1 + abs(value))


class State(NamedTuple):
    base: Vector  # the last accepted point
    value: Array
    gradient: Vector
    descent: Vector  # minus metric @ gradient
    length: Array  # the trial point is base + length * descent
    metric: Any  # the inverse Hessian; or with `room`, the corrections to the first guess and how many there are
    # The last correction to the metric. Applied one update late, it compiles to a loop four times as fast.
    pending: tuple[Array, Vector, Vector]
    rescale: Array


def _shortened(state: State, value: Array, slope: Array) -> Array:
    """The minimum of the parabola along the line, kept between a tenth and a half of the failed step."""
    excess = value - state.value - slope
    return state.length * jnp.clip(jnp.where(excess > 0, -slope / (2 * excess), 0.0), 0.1, 0.5)


def _corrected(state: State, first: Array, gradient: Vector) -> tuple[Any, Vector]:
    """The metric with its pending correction, and its product with the gradient."""
    factor, left, right = state.pending
    if not isinstance(state.metric, tuple):
        current = factor * state.metric + left[:, None] * right[None] + right[:, None] * left[None]
        return current, current @ gradient
    rows, count = state.metric
    rows = jax.lax.dynamic_update_slice(rows, jnp.stack([left, right]).astype(rows.dtype), (2 * count, 0))
    narrow = gradient.astype(rows.dtype)
    crossed = (rows @ narrow).reshape(-1, 2)[:, ::-1].ravel()
    return (rows, count + 1), (first @ narrow).astype(float) + (crossed @ rows).astype(float)


def bfgs(
    metric: Float[Array, "parameter parameter"], longest: Vector, rescale: Bool[Array, ""], room: int = 0
) -> optax.GradientTransformationExtraArgs:
    """BFGS from a first guess at the inverse Hessian.

    `longest` limits each parameter's step. With `rescale`, the first step sets the size of the guess.
    With `room` for that many updates, the guess is only read, and its corrections are kept beside it in its own
    precision. For many parameters that is much the faster, but it allows no rescaling.
    """

    def init(params: Vector) -> State:
        zeros = jnp.zeros_like(params)
        return State(
            params,
            jnp.array(jnp.inf),
            zeros,
            zeros,
            jnp.array(0.0),
            (jnp.zeros((2 * room, len(params)), metric.dtype), jnp.array(0)) if room else metric,
            (jnp.array(1.0), zeros, zeros),
            rescale,
        )

    def update(gradient: Vector, state: State, params: Vector, *, value: Array, **_: Any) -> tuple[Vector, State]:
        step = state.length * state.descent
        before, after = state.gradient @ step, gradient @ step
        # Near the optimum a decrease is lost in rounding, and the slope has to show it (Hager and Zhang).
        level = (value <= state.value + rounding(state.value)) & (after <= -0.8 * before)
        accept = jnp.isfinite(value) & ((value <= state.value + 1e-4 * before) | level)
        learn = accept & (before < 0)
        gradient = jnp.where(accept, gradient, state.gradient)

        # Powell's damping keeps the metric positive definite, and lengthens steps where curvature is negative.
        curvature, believed = after - before, -state.length * before
        mix = jnp.where(curvature < 0.1 * believed, 0.9 * believed / (believed - curvature), 1.0)
        current, pulled = _corrected(state, metric, gradient)
        change = jnp.where(learn, mix * (gradient - state.gradient) - (1 - mix) * state.length * state.gradient, 0.0)
        pulled_change = jnp.where(learn, mix * (pulled + state.descent) + (1 - mix) * step, 0.0)
        along, across = change @ step, change @ pulled_change
        size = jnp.where(learn & state.rescale, along / across, 1.0)
        inverse = jnp.where(learn, 1 / along, 0.0)
        other = inverse * ((1 + inverse * size * across) * step / 2 - size * pulled_change)
        descent = -(size * pulled + step * (other @ gradient) + other * (step @ gradient))

        full = 1 / jnp.maximum(1.0, jnp.max(jnp.abs(descent) / longest))
        state = State(
            jnp.where(accept, params, state.base),
            jnp.where(accept, value, state.value),
            gradient,
            descent,
            jnp.where(accept, full, _shortened(state, value, before)),
            current,
            (size, step, other),
            state.rescale & ~learn,
        )
        return state.base + state.length * state.descent - params, state

    return optax.GradientTransformationExtraArgs(init, update)
