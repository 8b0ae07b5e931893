"""What is known of a stock's state: one value, a fit with its covariance, or posterior draws."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..inference.compile import jit
from ..inference.delta import OWN_VARIANCE, Cells, derived_cells, differentiator
from ..inference.fit import Fit
from ..inference.laplace import whole_spread
from ..inference.posterior import Posterior
from ..inference.threads import in_blocks
from ..parameters.links import Link
from .state import Reader, State

_AT_ONCE = 64
_states = jit(jax.vmap(Reader.of_model, (None, None, 0)))
Measure = Callable[[State], dict[str, Any]]


def take(states: Any, rows: Any) -> Any:
    return jax.tree.map(lambda each: each[rows], states)


def states_at(reader: Reader, fit: Fit, thetas: np.ndarray) -> State:
    return in_blocks(partial(_states, reader, fit._live.objective.problem), thetas, _AT_ONCE)


def spread_of(fit: Fit) -> np.ndarray | None:
    return whole_spread(fit._live.design, fit._solution)


@dataclass(frozen=True, eq=False)
class Knowledge:
    """A curve fitted after the assessment is taken to err independently of it."""

    source: Fit | Posterior | State
    reader: Reader
    curve: np.ndarray | None  # alpha, beta and sd, in place of the assessment's own
    curve_spread: np.ndarray  # of their logs, a direction to a row

    @property
    def uncertain(self) -> bool:
        """Whether the stock's own numbers have errors."""
        source = self.source
        return isinstance(source, Posterior) or (isinstance(source, Fit) and source._solution.spread is not None)

    @cached_property
    def _all(self) -> State:
        """Each posterior draw, or the one best state, along a first axis."""
        source = self.source
        if isinstance(source, State):
            return take(jax.tree.map(np.asarray, source), None)
        if isinstance(source, Fit):
            return states_at(self.reader, source, source._solution.theta[None])
        theta = source._record["theta"]
        return states_at(self.reader, source.fit, theta.reshape(-1, theta.shape[2]))

    @cached_property
    def central(self) -> State:
        """At the mode, or each number's posterior median."""
        state = jax.tree.map(partial(np.median, axis=0), self._all)
        return state if self.curve is None else state._replace(curve=self.curve)

    def draws(self, count: int, random: np.random.Generator) -> State:
        """From the posterior, or with a fit's parameters normal on their scales of estimation."""
        if isinstance(fit := self.source, Fit) and (spread := spread_of(fit)) is not None:
            space, moves = fit._live.design.space, random.normal(size=(count, len(spread))) @ spread
            states = states_at(self.reader, fit, np.clip(fit._solution.theta + moves, space.lower, space.upper))
        else:
            states = take(self._all, np.resize(random.permutation(len(self._all.numbers)), count))
        if self.curve is None:
            return states
        moves = random.normal(size=(count, len(self.curve_spread))) @ self.curve_spread
        return states._replace(curve=self.curve * np.exp(moves))

    def _with_curve(self, measure: Measure, state: State) -> dict[str, Any]:
        """The measures, and the variance that a separate curve's errors give them."""
        if self.curve is None:
            return measure(state)
        curve = jnp.asarray(self.curve)

        def along(direction: Any) -> Any:
            return jax.jvp(lambda parts: measure(state._replace(curve=parts)), (curve,), (curve * direction,))

        values, changes = jax.vmap(along, out_axes=(None, 0))(np.vstack([self.curve_spread, np.zeros(3)]))
        return values | {name + OWN_VARIANCE: jax.lax.stop_gradient((each**2).sum(0)) for name, each in changes.items()}

    def summary(self, measure: Measure, level: float) -> dict[str, dict[str, np.ndarray]]:
        """For each of some positive measures: `estimate`, `se`, `lower` and `upper`."""
        if isinstance(self.source, Posterior):
            states = self.draws(len(self._all.numbers), np.random.default_rng(0))
            return {
                name: quantiles(each, level) for name, each in jax.device_get(jit(jax.vmap(measure))(states)).items()
            }
        if isinstance(fit := self.source, Fit) and self.uncertain:

            def measured(problem: Any, theta: Any) -> dict[str, Any]:
                return self._with_curve(measure, self.reader.of_model(problem, theta))

            objective = fit._live.objective
            cells = derived_cells(differentiator(measured), objective.problem, objective, fit._solution)
        else:
            found = jax.device_get(jit(partial(self._with_curve, measure))(self.central))
            cells = {}
            for name, value in found.items():
                variance = found.get(name + OWN_VARIANCE, 0 * value) * (np.nan if isinstance(fit, Fit) else 1)
                cells[name] = Cells(value, np.sqrt(np.where(variance > 0, variance, np.nan)))
        return {name: each.columns(Link.LOG, level) for name, each in cells.items() if not name.endswith(OWN_VARIANCE)}


def quantiles(draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """Of draws along the first axis. Any that are undefined leave the whole so."""
    lower, median, upper = np.quantile(draws, [0.5 - level / 2, 0.5, 0.5 + level / 2], axis=0)
    return {"estimate": median, "se": np.where(lower == upper, 0.0, draws.std(axis=0)), "lower": lower, "upper": upper}
