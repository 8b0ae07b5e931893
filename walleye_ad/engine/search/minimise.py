"""The loop that drives an optimiser, within bounds and with some parameters held."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Array, Float

from ..flow import HOST, TRACED, Flow, Mask, Matrix, Values
from ..problem import Vector
from ..programs.options import Tier
from ..programs.program import Static, program
from .bfgs import BFGS, HISTORY, rounding
from .bounds import Bounds

Optimiser = Any  # one of optax, which has no types; or None for BFGS
# The inner mode: the random effects at the best point so far, in whatever form an objective keeps them, or None.
InnerMode = Any
# From the parameters and the last inner mode: the objective, its gradient, and the inner mode here.
ValueAndGradient = Callable[[Values, InnerMode], tuple[float, Values, InnerMode]]

_FURTHEST = 1e50  # that a parameter may run, so that its square is still a number


class Traceable(Protocol):
    """An objective as a tree of arrays, for a compiled program."""

    def value(self, theta: Vector, mode: InnerMode, /) -> Array: ...

    def value_and_gradient(self, theta: Any, mode: InnerMode, /) -> tuple[Any, Any, InnerMode]: ...

    def hessian_product(self, theta: Vector, mode: InnerMode, direction: Vector, /) -> Vector: ...


class Search(NamedTuple):
    """Where to start and when to stop."""

    start: Values
    free: Mask
    inverse_hessian: Matrix  # a first guess
    rescale: np.bool_  # whether even its size is a guess
    longest: Values  # each parameter's longest step
    tolerance: Float[np.ndarray, ""]  # for the largest gradient
    max_steps: np.int64
    patience: np.int64  # give up after this many steps with no progress
    bounds: Bounds | None
    mode: InnerMode = None


class Point(NamedTuple):
    theta: Values
    value: float
    gradient: Values  # of every parameter, held or free
    max_gradient: float  # of the free gradients, less any that only push against a bound
    steps: int
    mode: InnerMode = None

    def on_host(self) -> "Point":
        arrays = np.array(self.theta), float(self.value), np.array(self.gradient), float(self.max_gradient)
        return Point(*arrays, int(self.steps), self.mode)


def _evaluated(
    value_and_gradient: ValueAndGradient, search: Search, theta: Values, mode: InnerMode, flow: Flow
) -> Point:
    """Its `max_gradient` is NaN if the objective or a free gradient is undefined."""
    xp, bounds = flow.xp, search.bounds
    value, gradient, mode = value_and_gradient(theta, mode)
    pushes = gradient if bounds is None else xp.clip(gradient, theta - bounds.upper, theta - bounds.lower)
    max_gradient = xp.max(xp.where(search.free, xp.abs(pushes), 0.0))
    usable = xp.isfinite(value) & xp.all((xp.isfinite(gradient) & (xp.abs(theta) < _FURTHEST)) | ~search.free)
    return Point(theta, value, gradient, flow.select(usable, max_gradient, xp.nan), xp.array(0), mode)


def minimise(
    value_and_gradient: ValueAndGradient, search: Search, optimiser: Optimiser = None, flow: Flow = TRACED
) -> Point:
    """The best point found. With `max_steps` of 0 it is the start, with its value and gradient.

    By default the optimiser is BFGS. Any other is an optax one, and must be traced; or it is a `BFGS` that is ready
    for these free parameters, and is to take under `HISTORY` steps.
    """
    xp, free, bounds = flow.xp, search.free, search.bounds
    if flow is HOST and not search.max_steps:
        return _evaluated(value_and_gradient, search, search.start, search.mode, flow)
    if folding := optimiser is None:
        inverse_hessian = xp.where(free[:, None] & free[None], search.inverse_hessian, 0.0)
        optimiser = BFGS(inverse_hessian, search.longest, search.rescale, flow=flow)
    elif not isinstance(optimiser, BFGS):
        import optax  # which a single fit, and a kept program, can do without

        optimiser = optax.with_extra_args_support(optimiser)

    def to_theta(u: Values) -> tuple[Values, Values | float]:
        theta, slope = (u, 1.0) if bounds is None else bounds.fold(u, xp)
        return xp.where(free, theta, search.start), slope

    def objective(mode: InnerMode, u: Values) -> float:
        """For an optimiser with a line search of its own."""
        theta = to_theta(u)[0]
        value, gradient, _ = value_and_gradient(jax.lax.stop_gradient(theta), mode)
        return value + xp.where(free, gradient, 0.0) @ (theta - jax.lax.stop_gradient(theta))

    def step(optimiser: Optimiser, carry: tuple) -> tuple:
        u, state, best, stale = carry
        theta, folding = to_theta(u)
        here = _evaluated(value_and_gradient, search, theta, best.mode, flow)
        usable, slack = ~xp.isnan(here.max_gradient), rounding(here.value)
        as_good = (here.value <= best.value + slack) & (here.max_gradient < best.max_gradient)
        better = usable & ((here.value < best.value - slack) | as_good)
        best = flow.select(better | (best.steps < 0), here, best)._replace(steps=best.steps + 1)
        slope, value = xp.where(free, here.gradient * folding, 0.0), flow.select(usable, here.value, xp.inf)
        updates, state = optimiser.update(
            slope, state, u, value=value, grad=slope, value_fn=partial(objective, here.mode)
        )
        return u + updates, state, best, flow.select(better, 0, stale + 1)

    def going(carry: tuple) -> bool:
        *_, best, stale = carry
        return (best.max_gradient >= search.tolerance) & (best.steps < search.max_steps) & (stale < search.patience)

    def with_room(carry: tuple) -> bool:
        return going(carry) & (carry[1].corrected < HISTORY)

    def until_full(inverse_hessian: Matrix, carry: tuple) -> tuple:
        return flow.while_loop(with_room, partial(step, optimiser._replace(inverse_hessian=inverse_hessian)), carry)

    def fold(both: tuple) -> tuple:
        inverse_hessian, (u, state, *rest) = both
        inverse_hessian, state = optimiser._replace(inverse_hessian=inverse_hessian).folded(state)
        return inverse_hessian, (u, state, *rest)

    def stretch(both: tuple) -> tuple:
        """As a loop that runs once or not at all, the fold copies nothing when it is not needed."""
        both = flow.while_loop(lambda both: both[1][1].corrected == HISTORY, fold, both)
        return both[0], until_full(*both)

    u = search.start if bounds is None else bounds.unfold(search.start, xp)
    nothing = Point(search.start, xp.array(xp.inf), xp.zeros_like(u), xp.array(xp.inf), xp.array(-1), search.mode)
    first = u, optimiser.init(u), nothing, xp.array(0)
    if not folding:
        return flow.while_loop(going, partial(step, optimiser), first)[2]
    return flow.while_loop(lambda both: going(both[1]), stretch, (optimiser.inverse_hessian, first))[1][2]


@program(tier=Tier.TUNED, serial=True)
def compiled_search(problem: Traceable, search: Search, optimiser: Static[Optimiser]) -> Point:
    """The whole loop as one program."""
    return minimise(problem.value_and_gradient, search, optimiser.value)
