"""Dense BFGS with a backtracking line search (Nocedal and Wright 2006, chapters 3, 6 and 18).

Each update takes the value and gradient at one trial point and proposes the next. With no inner loop, the
objective is compiled once, and fits batched under `vmap` never wait for each other's line searches.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..flow import HOST, TRACED, Flow, Matrix, Values

HISTORY = 32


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
    descent: Values  # minus the inverse Hessian times the gradient
    length: float  # the trial point is base + length * descent
    size: float  # the inverse Hessian is this times the optimiser's own, plus s o' + o s' for each correction
    corrections: Float[np.ndarray, "2*history parameter"]  # s and o by turns, and then zeros
    corrected: np.int64  # how many there are
    rescale: np.bool_


class BFGS(NamedTuple):
    """It has the `init` and `update` of an optax optimiser.

    To rewrite the inverse Hessian at every step would take longer than most gradients. So it is only read, and its
    corrections are kept beside it, in its own precision. Once there are `HISTORY`, they must be `folded` into it.
    """

    inverse_hessian: Matrix
    longest: Values  # each parameter's longest step, or 0 for one that grows with its size
    rescale: np.bool_  # whether the first step is to set the size of the inverse Hessian
    flow: Flow = TRACED

    def init(self, params: Values) -> State:
        xp = self.flow.xp
        zeros, none = xp.zeros_like(params), xp.zeros((2 * HISTORY, len(params)), self.inverse_hessian.dtype)
        nothing = xp.array(1.0), none, xp.array(0)
        return State(params, xp.array(xp.inf), zeros, zeros, xp.array(0.0), *nothing, self.rescale)

    def folded(self, state: State) -> tuple[Matrix, State]:
        """The whole inverse Hessian, and the state that goes with it."""
        xp, matrix = self.flow.xp, self.inverse_hessian
        half = state.corrections[::2].T @ state.corrections[1::2]
        emptied = {"size": xp.array(1.0), "corrections": xp.zeros_like(state.corrections), "corrected": xp.array(0)}
        return xp.asarray(state.size, matrix.dtype) * matrix + (half + half.T), state._replace(**emptied)

    def _shortened(self, state: State, value: float, slope: float) -> float:
        """The minimum of the parabola along the line, kept between a tenth and a half of the failed step."""
        xp, excess = self.flow.xp, value - state.value - slope
        return state.length * xp.minimum(xp.maximum(self.flow.select(excess > 0, -slope / (2 * excess), 0.0), 0.1), 0.5)

    def _times(self, state: State, gradient: Values) -> Values:
        """The product of the inverse Hessian and a gradient."""
        rows = state.corrections[: 2 * state.corrected] if self.flow is HOST else state.corrections
        narrow = gradient.astype(rows.dtype)
        crossed = (rows @ narrow).reshape(-1, 2)[:, ::-1].ravel()
        return state.size * (self.inverse_hessian @ narrow).astype(float) + (crossed @ rows).astype(float)

    def _noted(self, state: State, step: Values, other: Values) -> Any:
        """The corrections with one more."""
        rows, first = state.corrections, 2 * state.corrected
        if self.flow is HOST:
            rows[first], rows[first + 1] = step, other
            return rows
        return jax.lax.dynamic_update_slice(rows, jnp.stack([step, other]).astype(rows.dtype), (first, 0))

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
        pulled = self._times(state, gradient)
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
            size * state.size,  # only the first step that teaches anything has a size, so no correction needs it
            self._noted(state, select(learn, step, zeros), other),
            state.corrected + learn,
            state.rescale & ~learn,
        )
        return state.base + state.length * state.descent - params, state
