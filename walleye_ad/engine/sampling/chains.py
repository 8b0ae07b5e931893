"""Markov chains over a fit's parameters and effects, in coordinates that its Hessian makes round."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from threading import Event
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.step_size import dual_averaging_adaptation
from blackjax.mcmc import nuts, random_walk
from jaxtyping import Array, Bool, Float

from ...parameters.space import ParameterSpace, padded_size
from ..flow import Values
from ..problem import Problem, Vector
from ..programs.options import Tier
from ..programs.program import Static, program
from ..solution import Solution
from ..threads import cores

_CHUNK = 25  # draws between reports of progress
_WIDEST = 1.5  # a standard error, on the scale that takes a bound to infinity
MOST_DOUBLINGS = 10


class Frame(NamedTuple):
    """A linear map from a chain's position, followed by one that keeps each entry within its bounds."""

    centre: Values
    rows: Float[np.ndarray, "coordinate parameter"]
    diagonal: Values | None  # for effects that are too many for `rows`
    used: Bool[np.ndarray, " coordinate"]  # the other coordinates are padding, and standard normal
    bounds: tuple[Values, Values] | None

    def theta(self, position: Float[Array, " coordinate"]) -> tuple[Vector, Array]:
        """The parameter vector, and the log of the Jacobian, by which priors stay flat on the scale of estimation."""
        free = self.centre + position[: len(self.rows)] @ self.rows
        if self.diagonal is not None:
            free += position[len(self.rows) :] * self.diagonal
        if self.bounds is None:
            return free, jnp.zeros(())
        below, above = (jnp.isfinite(limit) for limit in self.bounds)
        lower, upper = (jnp.where(jnp.isfinite(limit), limit, 0.0) for limit in self.bounds)
        bounded = jnp.where(below | above, free, 0.0)
        one = jnp.where(below, lower + jnp.exp(bounded), upper - jnp.exp(bounded))
        theta = jnp.where(below & above, lower + (upper - lower) * jax.nn.sigmoid(bounded), one)
        slopes = bounded - jnp.where(below & above, 2 * jax.nn.softplus(bounded), 0.0)
        return jnp.where(below | above, theta, free), slopes.sum()


def frame_of(space: ParameterSpace, solution: Solution) -> Frame:
    assert solution.covariance_factor is not None
    size, edges = len(solution.theta), np.flatnonzero(solution.active_bounds)
    lower, upper = (
        np.where(solution.free, limit, end) for limit, end in ((space.lower, -np.inf), (space.upper, np.inf))
    )
    # From a bound, the density falls by the gradient there.
    rows = np.vstack(
        [solution.covariance_factor, (edges[:, None] == np.arange(size)) / np.maximum(np.abs(solution.gradient), 1.0)]
    )
    centre, below, above = solution.theta.copy(), np.isfinite(lower), np.isfinite(upper)
    for entry in np.flatnonzero(below | above):
        low, high, error = lower[entry], upper[entry], np.linalg.norm(rows[:, entry])
        margin = min(error / 2, (high - low) / 2)
        gaps = np.array([1, -1]) * (np.clip(centre[entry], low + margin, high - margin) - np.array([low, high]))
        centre[entry] = np.log(gaps[0] / gaps[1] if below[entry] and above[entry] else gaps.min())
        rows[:, entry] *= min((1 / gaps).sum(), _WIDEST / error) * (1 if below[entry] else -1)
    count = size if solution.conditional_se is None else padded_size(len(rows))
    used = np.arange(count) < len(rows)
    if solution.conditional_se is not None:
        used = np.concatenate([used, solution.conditional_se > 0])
    bounds = (lower, upper) if (below | above).any() else None
    return Frame(centre, np.pad(rows, ((0, count - len(rows)), (0, 0))), solution.conditional_se, used, bounds)


class Plan(NamedTuple):
    method: str
    warmup: int
    draws: int
    thin: int
    acceptance: float


class _Chain(NamedTuple):
    state: Any  # this and the next are blackjax's, which has no types
    tuning: Any  # of the step size
    variances: Float[np.ndarray, " coordinate"]


@program(tier=Tier.TUNED, serial=True)
def advance(
    problem: Problem, frame: Frame, chain: _Chain, stream: Array, numbers: Array, target: Array, sampler: Static[str]
) -> tuple[_Chain, dict[str, Array]]:
    """Up to `_CHUNK` draws. `numbers` are the first one's, how many, the thinning, and whether to tune."""
    (first, count, thin, tuning), method = numbers, sampler.value
    key = jax.random.fold_in(jax.random.key(stream[0]), stream[1])

    def log_density(position: Array) -> Array:
        theta, slopes = frame.theta(position)
        value = slopes - problem.objective(theta) - jnp.where(frame.used, 0.0, position**2).sum() / 2
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    def move(number: Array, step: Array, state: Any) -> tuple[Any, Array]:
        subkey = jax.random.fold_in(key, number)
        if method == "nuts":
            # On a posterior this round, paths of one length only flip signs, and distances mix slowly.
            subkey, other = jax.random.split(subkey)
            step *= jax.random.uniform(other, minval=0.7, maxval=1.3)
            state, info = nuts.build_kernel()(subkey, state, log_density, step, chain.variances, MOST_DOUBLINGS)
            return state, jnp.array([info.acceptance_rate, info.is_divergent, info.num_integration_steps, info.energy])

        def jump(key: Array, position: Array) -> Array:
            return step * frame.used * jax.random.normal(key, position.shape)

        state, walked = random_walk.build_additive_step()(subkey, state, log_density, jump)
        return state, jnp.array([walked.acceptance_rate, 0.0, 1.0, 0.0])

    def draw(row: Array, carried: tuple[_Chain, dict[str, Array]]) -> tuple[_Chain, dict[str, Array]]:
        chain, kept = carried
        step = jnp.exp(jnp.where(tuning, chain.tuning.log_step_size, chain.tuning.log_step_size_avg))

        def thinned(i: Array, so_far: tuple[Any, Array]) -> tuple[Any, Array]:
            state, facts = move((first + row) * thin + i, step, so_far[0])
            return state, jnp.append(so_far[1][:3] + facts[:3], facts[3])

        state, facts = jax.lax.fori_loop(0, thin, thinned, (chain.state, jnp.zeros(4)))
        tuned = dual_averaging_adaptation(target)[1](chain.tuning, facts[0] / thin)
        found = {"position": state.position, "theta": frame.theta(state.position)[0], "facts": facts.at[0].divide(thin)}
        return (
            _Chain(state, jax.tree.map(partial(jnp.where, tuning), tuned, chain.tuning), chain.variances),
            {name: kept[name].at[row].set(value) for name, value in found.items()},
        )

    sizes = {"position": len(frame.used), "theta": len(frame.centre), "facts": 4}
    state = (nuts if method == "nuts" else random_walk).init(chain.state.position, log_density)
    empty = {name: jnp.zeros((_CHUNK, size)) for name, size in sizes.items()}
    return jax.lax.fori_loop(0, count, draw, (chain._replace(state=state), empty))


class _Start(NamedTuple):
    position: Float[np.ndarray, " coordinate"]


def _tuning(step: float) -> Any:
    fresh = dual_averaging_adaptation(0.8)[0](step)._replace(log_step_size_avg=np.log(step))
    return jax.tree.map(np.asarray, fresh)


def run_chains(
    problem: Problem, frame: Frame, plan: Plan, seed: int, chains: int, advanced: Callable[[int], Any]
) -> dict[str, np.ndarray]:
    """Each chain's draws of the vector, and the sampler's record of each. A chain depends on no other."""
    size, stopped = int(frame.used.sum()), Event()
    step = 2.38 / np.sqrt(size) if plan.method == "metropolis" else 0.8 * len(frame.used) ** -0.25
    start = _Chain(_Start(np.zeros(len(frame.used))), _tuning(step), np.ones(len(frame.used)))
    settings = np.float64(plan.acceptance), Static(plan.method)

    def stretch(chain: _Chain, number: int, first: int, last: int, tuning: bool) -> tuple[_Chain, dict[str, Any]]:
        parts = []
        for at in range(first, max(last, first + 1), _CHUNK):
            count = 0 if stopped.is_set() else min(_CHUNK, last - at)
            stream, numbers = np.array([seed, number]), np.array([at, count, plan.thin, tuning])
            chain, kept = advance(problem, frame, chain, stream, numbers, *settings)
            chain = chain._replace(state=_Start(chain.state.position))
            parts.append({name: rows[:count] for name, rows in kept.items()})
            advanced(count)
        return chain, jax.tree.map(lambda *rows: np.concatenate(rows), *parts)

    def one(number: int) -> dict[str, np.ndarray]:
        middle = 2 * plan.warmup // 3
        chain, early = stretch(start, number, 0, middle, True)
        if plan.method == "nuts" and len(positions := early["position"][middle // 4 :]) >= 50:
            # The posterior may be wider than the curvature at its mode says. The Hessian counts as 100 draws.
            variances = np.where(
                frame.used, (len(positions) * positions.var(axis=0) + 100) / (len(positions) + 100), 1.0
            )
            chain = chain._replace(variances=variances)
        chain = stretch(chain, number, middle, plan.warmup, True)[0]
        kept = stretch(chain, number, plan.warmup, plan.warmup + plan.draws, False)[1]
        facts = dict(zip(("acceptance_rate", "diverging", "n_steps", "energy"), kept["facts"].T, strict=True))
        return {"theta": kept["theta"], **facts}

    with ThreadPoolExecutor(min(chains, 2 * cores())) as pool:
        try:
            return jax.tree.map(lambda *arrays: np.stack(arrays), *pool.map(one, range(chains)))
        finally:
            stopped.set()  # so that an interrupt does not wait for the chains to end
