"""The loop that drives an optimiser, within bounds and with some parameters held."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..flow import HOST, TRACED, Flow
from ..problem import Vector
from ..programs.options import Tier
from ..programs.program import Static, program
from .bfgs import BFGS, rounding
from .bounds import Bounds

# From the parameters, and the effects at the best point so far: the objective, its gradient, and the effects here.
Descend = Callable[[Any, Any], tuple[Any, Any, Any]]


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
    mode: Any = None  # where the search for any random effects starts


class Point(NamedTuple):
    theta: Any
    value: Any
    gradient: Any  # of every parameter, held or free
    largest: Any  # of the free gradients, less any that only push against a bound
    steps: Any
    mode: Any = None  # of any random effects

    def on_host(self) -> "Point":
        arrays = np.array(self.theta), float(self.value), np.array(self.gradient), float(self.largest)
        return Point(*arrays, int(self.steps), self.mode)


def _evaluated(descend: Descend, search: Search, theta: Vector, mode: Any, flow: Flow) -> Point:
    """Its `largest` is NaN if the objective or a free gradient is undefined."""
    xp, bounds = flow.xp, search.bounds
    value, gradient, mode = descend(theta, mode)
    pushes = gradient if bounds is None else xp.clip(gradient, theta - bounds.upper, theta - bounds.lower)
    largest = xp.max(xp.where(search.free, xp.abs(pushes), 0.0))
    usable = xp.isfinite(value) & xp.all(xp.isfinite(gradient) | ~search.free)
    return Point(theta, value, gradient, flow.select(usable, largest, xp.nan), xp.array(0), mode)


def minimise(descend: Descend, search: Search, optimiser: Any = None, flow: Flow = TRACED) -> Point:
    """The best point found. With `max_steps` of 0 it is the start, with its value and gradient.

    By default the optimiser is BFGS. Any other is an optax one, and must be traced.
    """
    xp, free, bounds = flow.xp, search.free, search.bounds
    if flow is HOST and not search.max_steps:
        return _evaluated(descend, search, search.start, search.mode, flow)
    if optimiser is None:
        metric = xp.where(free[:, None] & free[None], search.metric, 0.0)
        optimiser = BFGS(metric, search.longest, search.rescale, flow=flow)
    if flow is TRACED:
        optimiser = _as_optax(optimiser)

    def to_theta(u: Vector) -> tuple[Vector, Any]:
        theta, slope = (u, 1.0) if bounds is None else bounds.fold(u, xp)
        return xp.where(free, theta, search.start), slope

    def objective(mode: Any, u: Vector) -> Array:
        """For an optimiser with a line search of its own."""
        theta = to_theta(u)[0]
        value, gradient, _ = descend(jax.lax.stop_gradient(theta), mode)
        return value + xp.where(free, gradient, 0.0) @ (theta - jax.lax.stop_gradient(theta))

    def step(carry: tuple) -> tuple:
        u, state, best, stale = carry
        theta, folding = to_theta(u)
        here = _evaluated(descend, search, theta, best.mode, flow)
        usable, slack = ~xp.isnan(here.largest), rounding(here.value)
        as_good = (here.value <= best.value + slack) & (here.largest < best.largest)
        better = usable & ((here.value < best.value - slack) | as_good)
        best = flow.select(better | (best.steps < 0), here, best)._replace(steps=best.steps + 1)
        slope, value = xp.where(free, here.gradient * folding, 0.0), flow.select(usable, here.value, xp.inf)
        updates, state = optimiser.update(
            slope, state, u, value=value, grad=slope, value_fn=partial(objective, here.mode)
        )
        return u + updates, state, best, flow.select(better, 0, stale + 1)

    def going(carry: tuple) -> Array:
        *_, best, stale = carry
        return (best.largest >= search.tolerance) & (best.steps < search.max_steps) & (stale < search.patience)

    u = search.start if bounds is None else bounds.unfold(search.start, xp)
    nothing = Point(search.start, xp.array(xp.inf), xp.zeros_like(u), xp.array(xp.inf), xp.array(-1), search.mode)
    return flow.while_loop(going, step, (u, optimiser.init(u), nothing, xp.array(0)))[2]


def _as_optax(optimiser: Any) -> Any:
    import optax  # which a single fit, and a kept program, can do without

    if isinstance(optimiser, BFGS):
        return optax.GradientTransformationExtraArgs(optimiser.init, optimiser.update)
    return optax.with_extra_args_support(optimiser)


@program(tier=Tier.TUNED, serial=True)
def compiled_search(problem: Any, search: Search, optimiser: Static[Any]) -> Point:
    """The whole loop as one program, for anything with a `descend`."""
    return minimise(problem.descend, search, optimiser.value)
