"""The compiled loop that drives an optax optimiser, within bounds and with some parameters held."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from .bfgs import bfgs, rounding
from .problem import Problem, Vector


class Bounds(NamedTuple):
    """Box limits, met by folding the optimiser's unbounded variable.

    The fold is the identity inside, a parabola within `margin` of a limit, and a mirror beyond. An optimum on a
    limit is then an ordinary minimum, and unlike a logistic transform it has no flat tail to get lost in.
    """

    lower: Any
    upper: Any

    @property
    def _ends(self) -> tuple[Array, Array, Array]:
        margin = 0.05 * jnp.minimum(self.upper - self.lower, 1.0)
        return margin, self.lower - margin, self.upper + margin

    def fold(self, u: Vector) -> Vector:
        margin, low, high = self._ends
        span = high - low
        wrapped = jnp.isfinite(span) & ((u < low) | (u > high))
        origin, period = jnp.where(wrapped, low, 0.0), jnp.where(wrapped, 2 * span, 1.0)
        u = jnp.where(wrapped, origin + jnp.mod(u - origin, period), u)
        u = jnp.where(u < low, 2 * low - u, jnp.where(u > high, 2 * high - u, u))
        near_low, near_high = (
            jnp.maximum(self.lower + margin - u, 0.0),
            jnp.maximum(u - self.upper + margin, 0.0),
        )
        return u + (near_low**2 - near_high**2) / (4 * margin)

    def unfold(self, theta: Vector) -> Vector:
        margin, low, high = self._ends
        above, below = (jnp.maximum(gap, 0.0) for gap in (theta - self.lower, self.upper - theta))
        inner = jnp.where(below < margin, high - 2 * jnp.sqrt(margin * below), theta)
        return jnp.where(above < margin, low + 2 * jnp.sqrt(margin * above), inner)


class Search(NamedTuple):
    """Where to start and when to stop."""

    start: Any
    free: Any
    metric: Any  # a guess at the inverse Hessian
    rescale: Any  # whether even its size is a guess
    longest: Any  # each parameter's longest step
    tolerance: Any  # for the largest gradient
    max_steps: Any
    patience: Any  # give up after this many steps with no progress
    bounds: Bounds | None
    memory: Any


class Point(NamedTuple):
    theta: Any
    value: Any
    gradient: Any  # of every parameter, held or free
    largest: Any  # of the free gradients, less any that only push against a bound
    steps: Any
    memory: Any = None

    def on_host(self) -> "Point":
        return Point(
            np.array(self.theta),
            float(self.value),
            np.array(self.gradient),
            float(self.largest),
            int(self.steps),
            self.memory,
        )


def minimise(problem: Problem, search: Search, optimiser: optax.GradientTransformation | None = None) -> Point:
    """The best point found. With `max_steps` of 0 it is the start, with its value and gradient."""
    free, bounds = search.free, search.bounds
    if optimiser is None:
        optimiser = bfgs(jnp.where(free[:, None] & free[None], search.metric, 0.0), search.longest, search.rescale)
    stepper = optax.with_extra_args_support(optimiser)

    def to_theta(u: Vector) -> Vector:
        return jnp.where(free, u if bounds is None else bounds.fold(u), search.start)

    def objective(memory: Any, u: Vector) -> Array:
        """For an optimiser with a line search of its own."""
        theta = to_theta(u)
        value, gradient, _ = problem.descend(jax.lax.stop_gradient(theta), memory)
        return value + jnp.where(free, gradient, 0.0) @ (theta - jax.lax.stop_gradient(theta))

    def step(carry: tuple) -> tuple:
        u, state, best, stale = carry
        theta, pull_back = jax.vjp(to_theta, u)
        value, gradient, memory = problem.descend(theta, best.memory)
        pushes = gradient if bounds is None else jnp.clip(gradient, theta - bounds.upper, theta - bounds.lower)
        largest = jnp.max(jnp.where(free, jnp.abs(pushes), 0.0))
        usable = jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient) | ~free)
        slack = rounding(value)
        better = usable & ((value < best.value - slack) | ((value <= best.value + slack) & (largest < best.largest)))
        here = Point(theta, value, gradient, jnp.where(usable, largest, jnp.nan), best.steps, memory)
        best = jax.tree.map(lambda new, old: jnp.where(better | (best.steps < 0), new, old), here, best)
        (slope,) = pull_back(gradient)
        updates, state = stepper.update(
            slope,
            state,
            u,
            value=jnp.where(usable, value, jnp.inf),
            grad=slope,
            value_fn=partial(objective, memory),
        )
        best = best._replace(steps=best.steps + 1)
        return optax.apply_updates(u, updates), state, best, jnp.where(better, 0, stale + 1)

    def going(carry: tuple) -> Array:
        *_, best, stale = carry
        return (best.largest >= search.tolerance) & (best.steps < search.max_steps) & (stale < search.patience)

    u = search.start if bounds is None else bounds.unfold(search.start)
    nothing = Point(
        search.start, jnp.array(jnp.inf), jnp.zeros_like(u), jnp.array(jnp.inf), jnp.array(-1), search.memory
    )
    return jax.lax.while_loop(going, step, (u, stepper.init(u), nothing, jnp.array(0)))[2]
