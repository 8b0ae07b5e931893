"""The exact Hessian of a model whose years meet only through a state, such as numbers at age.

Treat the states as free variables, tied to the recursion by Lagrange multipliers. Then variables of different
years have no cross derivative, so one direction of differentiation serves a variable from every year at once.
Only parameters that act in several years need a direction each. The states are then eliminated by their own
derivatives with respect to the parameters, which follow from the same directions.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .compile import jit_unfused
from .problem import Problem, Vector
from .threads import in_blocks

_WIDEST = 24  # with more directions at once, XLA no longer compiles a scatter to one tight loop


class ByYear(NamedTuple):
    states: int
    years: int
    year_of: np.ndarray  # the one year that each parameter acts in, or -1 if it acts in several


@jit_unfused
def _curvatures(problem: Problem, theta: Vector, directions: Float[Array, "direction variable"]) -> tuple[Array, Array]:
    """Along each direction: the change in the Lagrangian's gradient, and in what each year hands on."""

    def outcome(theta: Vector, states: Array) -> tuple[Array, Array]:
        prediction = problem.predict(theta, states)
        assert prediction.states is not None
        return problem.score(theta, prediction), prediction.states[1]

    both = problem.predict(theta).states
    assert both is not None
    states = both[0]

    # A multiplier is the total effect on the objective of one more fish handed on.
    direct = jax.grad(lambda states: outcome(theta, states)[0])(states)
    pull_back = jax.vjp(lambda states: outcome(theta, states)[1], states)[1]

    def one_year_back(_: int, multipliers: Array) -> Array:
        return jnp.pad((direct + pull_back(multipliers)[0])[:, 1:], ((0, 0), (0, 1)))

    multipliers = jax.lax.fori_loop(0, states.shape[1], one_year_back, jnp.zeros_like(states))

    def lagrangian(variables: Array) -> tuple[Array, Array]:
        score, handed_on = outcome(variables[: len(theta)], variables[len(theta) :].reshape(-1, len(states)).T)
        return score + jnp.sum(multipliers * handed_on), handed_on.T

    variables = jnp.concatenate([theta, states.T.ravel()])
    return jax.vmap(lambda d: jax.jvp(jax.grad(lagrangian, has_aux=True), (variables,), (d,))[1])(directions)


def hessian(problem: Problem, theta: np.ndarray, free: np.ndarray, structure: ByYear, most: int) -> np.ndarray:
    size, years, year_of = structure
    count, entries = int(free.sum()), np.flatnonzero(free)
    year = year_of[entries]
    shared, local = np.flatnonzero(year < 0), np.flatnonzero(year >= 0)
    local = local[np.argsort(year[local], kind="stable")]
    # A direction for each state, for the first, second... local parameter of every year, and for each shared one.
    direction = np.empty(count, int)
    direction[local] = size + np.arange(len(local)) - np.searchsorted(year[local], year[local])
    direction[shared] = direction[local].max(initial=size - 1) + 1 + np.arange(len(shared))
    directions = np.zeros((direction.max(initial=size - 1) + 1, len(theta) + size * years))
    directions[direction, entries] = 1
    directions[:size, len(theta) :] = np.tile(np.eye(size), years)
    curved, handed = in_blocks(partial(_curvatures, problem, theta), directions, min(most, _WIDEST))

    acts = (year[:, None] < 0) | (year[:, None] == np.arange(years))  # parameter, year
    of_states = curved[:, len(theta) :].reshape(-1, years, size)
    direct = curved[:, entries][direction]
    direct[local] *= year[local, None] == year
    direct[np.ix_(local, shared)] = direct[np.ix_(shared, local)].T

    slopes = np.zeros((years, size, count))  # of the states, with respect to the parameters
    pushes = (handed[direction] * acts[:, :, None]).transpose(1, 2, 0)
    for y in range(years - 1):
        slopes[y + 1] = handed[:size, y].T @ slopes[y] + pushes[y]
    mixed = (of_states[direction] * acts[:, :, None]).transpose(1, 2, 0) + of_states[:size].transpose(
        1, 0, 2
    ) @ slopes / 2
    through = slopes.reshape(years * size, count).T @ mixed.reshape(years * size, count)
    return direct + through + through.T
