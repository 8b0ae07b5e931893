"""Dense BFGS with a backtracking line search (Nocedal and Wright 2006, chapters 3, 6 and 18).

Each update takes the value and gradient at one trial point and proposes the next. With no inner loop, the
objective is compiled once, and fits batched under `vmap` never wait for each other's line searches.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..flow import HOST, TRACED, Flow, Matrix, Values


def rounding(value: float) -> float:
    """A difference in the objective that may be no more than rounding error."""
    return 1e-13 * (1 + abs(value))


def reach(longest: Values, at: Values, xp: ModuleType = np) -> Values:
    """A parameter with no natural unit may double in a step. So it can get anywhere, but cannot leap there."""
    return xp.where(longest > 0, longest, xp.maximum(xp.abs(at), 1.0))


class State(NamedTuple):
    base: Values  # the last accepted point
    value: float
    gradient: Values
    descent: Values  # minus inverse_hessian @ gradient
    length: float  # the trial point is base + length * descent
    inverse_hessian: Any  # a matrix; or with `history`, the corrections to the first guess and how many there are
    # The last correction to that. Applied one update late, it compiles to a loop four times as fast.
    pending: tuple[float, Values, Values]
    rescale: np.bool_


class BFGS(NamedTuple):
    """It has the `init` and `update` of an optax optimiser."""

    inverse_hessian: Matrix  # a first guess
    longest: Values  # each parameter's longest step, or 0 for one that grows with its size
    rescale: np.bool_  # whether the first step is to set the size of that guess
    # With a history of this many updates, the guess is only read, and its corrections are kept beside it in its own
    # precision. For many parameters that is much the faster, but it allows no rescaling.
    history: int = 0
    flow: Flow = TRACED

    def init(self, params: Values) -> State:
        xp = self.flow.xp
        zeros, inverse_hessian = xp.zeros_like(params), self.inverse_hessian
        corrections = xp.zeros((2 * self.history, len(params)), inverse_hessian.dtype), xp.array(0)
        nothing = xp.array(1.0), zeros, zeros
        first = corrections if self.history else inverse_hessian
        return State(params, xp.array(xp.inf), zeros, zeros, xp.array(0.0), first, nothing, self.rescale)

    def _shortened(self, state: State, value: float, slope: float) -> float:
        """The minimum of the parabola along the line, kept between a tenth and a half of the failed step."""
        xp, excess = self.flow.xp, value - state.value - slope
        return state.length * xp.minimum(xp.maximum(self.flow.select(excess > 0, -slope / (2 * excess), 0.0), 0.1), 0.5)

    def _corrected(self, state: State, gradient: Values) -> tuple[Any, Values]:
        """The inverse Hessian with its pending correction, and its product with the gradient."""
        factor, left, right = state.pending
        if self.history:
            rows, count = state.inverse_hessian
            rows = jax.lax.dynamic_update_slice(rows, jnp.stack([left, right]).astype(rows.dtype), (2 * count, 0))
            narrow = gradient.astype(rows.dtype)
            crossed = (rows @ narrow).reshape(-1, 2)[:, ::-1].ravel()
            return (rows, count + 1), (self.inverse_hessian @ narrow).astype(float) + (crossed @ rows).astype(float)
        if self.flow is HOST:  # NumPy fuses nothing, so the same sum is left to BLAS
            pair = self.flow.xp.array([left, right])
            current = pair.T @ pair[::-1].copy()
            current += state.inverse_hessian if factor == 1 else factor * state.inverse_hessian
        else:
            current = factor * state.inverse_hessian + left[:, None] * right[None] + right[:, None] * left[None]
        return current, current @ gradient

    def update(self, gradient: Values, state: State, params: Values, *, value: float, **_: Any) -> tuple[Values, State]:
        """Accept or shorten the last step s, and with y the change in the gradient and r = 1 / (y s), update H:

            H <- (I - r s y') H (I - r y s') + r s s'        (Nocedal and Wright, equation 6.17)

        That is the rank-two correction s o' + o s', with o = r ((1 + r y H y) s / 2 - H y), which is `other` here.
        """
        xp, select = self.flow.xp, self.flow.select
        step, zeros = state.length * state.descent, xp.zeros_like(gradient)
        before, after = state.gradient @ step, gradient @ step
        # Near the optimum a decrease is lost in rounding, and the slope has to show it (Hager and Zhang).
        level = (value <= state.value + rounding(state.value)) & (after <= -0.8 * before)
        accept = xp.isfinite(value) & ((value <= state.value + 1e-4 * before) | level)
        learn = accept & (before < 0)
        gradient = select(accept, gradient, state.gradient)

        # Powell's damping keeps it positive definite, and lengthens steps where the curvature is negative.
        curvature, believed = after - before, -state.length * before
        mix = select(curvature < 0.1 * believed, 0.9 * believed / (believed - curvature), 1.0)
        current, pulled = self._corrected(state, gradient)
        change = select(learn, mix * (gradient - state.gradient) - (1 - mix) * state.length * state.gradient, zeros)
        pulled_change = select(learn, mix * (pulled + state.descent) + (1 - mix) * step, zeros)
        along, across = change @ step, change @ pulled_change
        size = select(learn & state.rescale, along / across, 1.0)
        inverse = select(learn, 1 / along, 0.0)
        other = inverse * ((1 + inverse * size * across) * step / 2 - size * pulled_change)
        descent = -(size * pulled + step * (other @ gradient) + other * (step @ gradient))

        full = 1 / xp.max(xp.abs(descent) / reach(self.longest, select(accept, params, state.base), xp), initial=1.0)
        state = State(
            select(accept, params, state.base),
            select(accept, value, state.value),
            gradient,
            descent,
            select(accept, full, self._shortened(state, value, before)),
            current,
            (size, step, other),
            state.rescale & ~learn,
        )
        return state.base + state.length * state.descent - params, state
