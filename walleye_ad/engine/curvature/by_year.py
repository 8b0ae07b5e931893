"""The exact Hessian of a model whose years meet only through a state, such as numbers at age.

Treat the states as free variables, tied to the recursion by Lagrange multipliers. Then variables of different
years have no cross derivative, so one direction of differentiation serves a variable from every year at once.
Only parameters that act in several years need a direction each. The states are then eliminated by their own
derivatives with respect to the parameters, which follow from the same directions.
"""

import math
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..evaluator import Evaluator
from ..problem import Problem, Vector
from ..programs.options import Tier
from ..programs.program import program
from ..threads import in_blocks

States = Float[Array, "state year"]
_WIDEST = 24  # with more directions at once, XLA no longer compiles a scatter to one tight loop


def _outcome(problem: Problem, theta: Vector, states: Array) -> tuple[Array, Array]:
    """The objective with these states in place of the recursion's, and what each year then hands on."""
    prediction = problem.predict(theta, states)
    assert prediction.states is not None
    return problem.score(theta, prediction), prediction.states[1]


def _states_and_multipliers(problem: Problem, theta: Vector) -> tuple[States, States]:
    """A multiplier is the total effect on the objective of one more fish at the start of a year."""
    both = problem.predict(theta).states
    assert both is not None
    states = both[0]
    direct = jax.grad(lambda states: _outcome(problem, theta, states)[0])(states)
    pull_back = jax.vjp(lambda states: _outcome(problem, theta, states)[1], states)[1]

    def one_year_back(_: int, multipliers: Array) -> Array:
        return direct + pull_back(_of_next_year(multipliers))[0]

    return states, jax.lax.fori_loop(0, states.shape[1], one_year_back, jnp.zeros_like(states))


def _of_next_year(multipliers: States) -> States:
    return jnp.pad(multipliers[:, 1:], ((0, 0), (0, 1)))


def with_states(problem: Problem, theta: Vector) -> Array:
    """The variables of the `Lagrangian`, where it is stationary in all but the parameters."""
    return jnp.concatenate([theta, *(each.T.ravel() for each in _states_and_multipliers(problem, theta))])


class Lagrangian(eqx.Module):
    """A function of the parameters, the states and the multipliers, with each of the last two in order of years."""

    problem: Problem

    @property
    def size(self) -> int:
        return len(self.problem.parameters.link) + 2 * math.prod(self.problem.state_shape or (0,))

    def objective(self, variables: Array) -> Array:
        assert self.problem.state_shape is not None
        theta, rest = jnp.split(variables, [len(self.problem.parameters.link)])
        states, multipliers = rest.reshape(2, *self.problem.state_shape[::-1]).swapaxes(1, 2)
        score, handed_on = _outcome(self.problem, theta, states)
        return score + jnp.sum(_of_next_year(multipliers) * handed_on - multipliers * states)


@program(tier=Tier.TUNED, barriers=Tier.TUNED)
def _curvatures(problem: Problem, theta: Vector, directions: Float[Array, "direction variable"]) -> tuple[Array, Array]:
    """Along each direction of the parameters and states: the change in the gradient, and in what each year hands on."""
    states, multipliers = _states_and_multipliers(problem, theta)

    def lagrangian(variables: Array) -> tuple[Array, Array]:
        given = variables[: len(theta)], variables[len(theta) :].reshape(-1, len(states)).T
        score, handed_on = _outcome(problem, *given)
        return score + jnp.sum(_of_next_year(multipliers) * handed_on), handed_on.T

    variables = jnp.concatenate([theta, states.T.ravel()])
    return jax.vmap(lambda d: jax.jvp(jax.grad(lagrangian, has_aux=True), (variables,), (d,))[1])(directions)


@dataclass(frozen=True, eq=False)
class ByYear:
    """The structure of a model whose years meet only through a state, which its kernel reports."""

    states: int
    years: int
    year_of: np.ndarray  # the one year that each parameter acts in, or -1 if it acts in several

    def begin_compiling(self, evaluator: Evaluator, theta: np.ndarray) -> None:
        directions = np.zeros((min(evaluator.width, _WIDEST), len(theta) + self.states * self.years))
        _curvatures.begin(evaluator.problem, theta, directions)

    def hessian(self, evaluator: Evaluator, theta: np.ndarray, free: np.ndarray) -> np.ndarray:
        """With L the Lagrangian, p the parameters, s the states and J = ds/dp, the reduced Hessian is

        L_pp + J' L_sp + L_ps J + J' L_ss J        (Nocedal and Wright 2006, section 12.5)
        """
        size, years = self.states, self.years
        count, entries = int(free.sum()), np.flatnonzero(free)
        year = self.year_of[entries]
        shared, local = np.flatnonzero(year < 0), np.flatnonzero(year >= 0)
        local = local[np.argsort(year[local], kind="stable")]
        # A direction for each state, for the first, second... local parameter of every year, and for each shared one.
        direction = np.empty(count, int)
        direction[local] = size + np.arange(len(local)) - np.searchsorted(year[local], year[local])
        direction[shared] = direction[local].max(initial=size - 1) + 1 + np.arange(len(shared))
        directions = np.zeros((direction.max(initial=size - 1) + 1, len(theta) + size * years))
        directions[direction, entries] = 1
        directions[:size, len(theta) :] = np.tile(np.eye(size), years)
        curved, handed = in_blocks(
            _curvatures.given(evaluator.problem, theta), directions, min(evaluator.width, _WIDEST)
        )

        of_states = curved[:, len(theta) :].reshape(-1, years, size).transpose(1, 2, 0)  # year, state, direction
        by_direction, handed = curved[:, entries], handed.transpose(1, 2, 0)

        def by_parameter(changes: np.ndarray) -> np.ndarray:
            found = np.zeros((years, size, count))
            found[..., shared] = changes[..., direction[shared]]
            found[year[local], :, local] = changes[year[local], :, direction[local]]
            return found

        slopes, pushes = np.zeros((years, size, count)), by_parameter(handed)  # of the states
        for y in range(years - 1):
            slopes[y + 1] = handed[y, :, :size] @ slopes[y] + pushes[y]
        mixed = by_parameter(of_states) + (of_states[..., :size].swapaxes(1, 2) / 2) @ slopes
        through = slopes.reshape(years * size, count).T @ mixed.reshape(years * size, count)
        hessian = through + through.T
        # A local parameter has direct curvature only with the shared ones and with those of its own year.
        hessian[shared] += by_direction[direction[shared]]
        hessian[np.ix_(local, shared)] += by_direction[np.ix_(direction[shared], local)].T
        one, other = (local[each] for each in np.nonzero(year[local, None] == year[local]))
        hessian[one, other] += by_direction[direction[one], other]
        return hessian
