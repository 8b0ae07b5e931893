"""The effects' conditional mode, by Newton steps. A factor of their Hessian serves for as long as it works."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from jaxtyping import Array

from ..flow import Effects, Flow
from ..search.bfgs import rounding

Numbers = TypeVar("Numbers", np.ndarray, Array)  # NumPy's or JAX's, as the flow is
_MOST_STEPS = 300
# Squared lengths of a Newton step, in standard deviations: where a search stops, and what counts as found.
_EXACT, _FOUND = 1e-21, 1e-13


class Factored(Protocol):
    """Both give NaN unless the matrix was positive definite."""

    def solve(self, right: Any, /) -> Any: ...

    def half_log_determinant(self) -> Any: ...


class _Newton(NamedTuple):
    effects: Effects
    value: float
    gradient: Effects
    factor: Factored
    fresh: np.bool_  # whether the factor was formed at these effects
    step: Effects
    length: float
    taken: int
    done: np.bool_


def positive_factor(
    with_added: Callable[[Numbers], Factored], diagonal: Numbers, nothing: Factored, flow: Flow
) -> Factored:
    """The factor of a matrix with as little added to its diagonal as makes it positive definite."""
    xp = flow.xp
    sizes = xp.abs(diagonal) + 1e-6

    def attempt(tried: tuple[float, Factored]) -> tuple[float, Factored]:
        return xp.maximum(10 * tried[0], 1e-3), with_added(tried[0] * sizes)

    def failed(tried: tuple[float, Factored]) -> bool:
        return ~xp.isfinite(tried[1].half_log_determinant()) & (tried[0] < 1e6)

    return flow.while_loop(failed, attempt, (xp.array(0.0), nothing))[1]


def find_mode(
    value_and_gradient: Callable[[Numbers], tuple[Any, Numbers]],
    factor_at: Callable[[Numbers], Factored],
    start: tuple[Numbers, Factored],
    flow: Flow,
    gain: float = 10.0,
) -> tuple[Numbers, Numbers]:
    """The mode, and whether it was found. A factor is kept while each step is shorter, squared, by this `gain`.

    This is TMB's inner problem: u <- u - H^-1 g, halved twice at a time until it meets Armijo's condition (Nocedal and
    Wright 2006, section 3.1). Its distance from the mode is measured by the Newton decrement, g' H^-1 g.
    """
    xp, select = flow.xp, flow.select

    def advance(last: _Newton) -> _Newton:
        trial, distance = last.effects + last.length * last.step, -last.gradient @ last.step
        value, gradient = value_and_gradient(trial)
        enough = value <= last.value - 1e-4 * last.length * distance + 100 * rounding(value)
        accept = xp.isfinite(value + gradient.sum()) & enough
        effects, value, gradient = select(accept, (trial, value, gradient), (last.effects, last.value, last.gradient))
        step = -last.factor.solve(gradient)
        left = -gradient @ step
        gaining = left < select(last.taken == 0, xp.inf, distance / gain)
        # Rounding error sets a floor, which a true Newton step from close by has reached.
        done = accept & ((left < _EXACT) | ((left < _FOUND) & ~gaining & (last.fresh | (left < 1e-19))))
        refresh = ~done & select(accept, ~gaining, ~last.fresh)

        def afresh() -> tuple[Factored, Effects]:
            factor = factor_at(effects)
            return factor, -factor.solve(gradient)

        factor, step = flow.cond(refresh, afresh, lambda: (last.factor, step))
        length = select(accept | refresh, 1.0, last.length / 4)
        fresh = refresh | (last.fresh & ~accept)
        return _Newton(effects, value, gradient, factor, fresh, step, length, last.taken + 1, done)

    def going(last: _Newton) -> np.bool_:
        alive = (xp.isfinite(last.value) & (last.length > 1e-12)) | (last.taken == 0)
        return alive & ~last.done & (last.taken < _MOST_STEPS)

    (effects, factor), no = start, xp.array(False)
    zeros = xp.zeros_like(effects)
    first = _Newton(xp.asarray(effects), xp.array(xp.inf), zeros, factor, no, zeros, xp.ones(()), xp.array(0), no)
    last = flow.while_loop(going, advance, first)
    return xp.asarray(last.effects), xp.asarray(last.done)
