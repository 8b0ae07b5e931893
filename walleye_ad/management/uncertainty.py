"""What is known of a stock's state: one value, a fit with its covariance, or posterior draws."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..engine.curvature.delta import OWN_VARIANCE, directions_at_once, with_changes
from ..engine.evaluator import Evaluator
from ..engine.fitting import whole_covariance_factor
from ..engine.problem import Problem, Vector
from ..engine.programs.program import Static, program
from ..engine.threads import in_blocks
from ..parameters.links import Link
from ..results.delta import Cells, cells_with_errors
from ..results.fit import Fit
from ..results.posterior import Posterior
from .state import Reader, State

_AT_ONCE = 64
# Of a state without its history. One that is a frozen dataclass of ours is kept compiled, and not traced again.
Measure = Callable[[State], dict[str, Any]]
Curve = tuple[Any, Any] | None  # a separate curve's alpha, beta and sd; and directions in their logs


@program()
def _states(reader: Reader, problem: Problem, thetas: Any) -> State:
    return jax.vmap(partial(reader.of_model, problem))(thetas)


def _with_curve(measure: Measure, curve: Curve, state: State) -> dict[str, Any]:
    """The measures, and the variance that a separate curve's errors give them."""
    if curve is None:
        return measure(state)
    parts, spread = curve
    directions = parts * jnp.vstack([spread, jnp.zeros(3)])
    values, changes = with_changes(lambda parts: measure(state._replace(curve=parts)), parts, directions)
    return values | {name + OWN_VARIANCE: jax.lax.stop_gradient((each**2).sum(0)) for name, each in changes.items()}


@program()
def _measured(measure: Static[Measure], curve: Curve, state: State) -> dict[str, Any]:
    return _with_curve(measure.value, curve, state)


@program()
def _each_measured(measure: Static[Measure], states: State) -> dict[str, Any]:
    return jax.vmap(measure.value)(states)


@program()
def _measured_changes(
    measure: Static[Measure], curve: Curve, reader: Reader, problem: Problem, theta: Vector, directions: Any
) -> Any:
    return with_changes(lambda at: _with_curve(measure.value, curve, reader.of_model(problem, at)), theta, directions)


def take(states: Any, rows: Any) -> Any:
    return jax.tree.map(lambda each: each[rows], states)


def states_at(reader: Reader, fit: Fit, thetas: np.ndarray) -> State:
    evaluator = Evaluator(fit.results.design.problem)
    states = in_blocks(_states.given(reader, evaluator.problem), evaluator.vectors(thetas), _AT_ONCE)
    return states.with_history(reader.years)


def spread_of(fit: Fit) -> np.ndarray | None:
    return whole_covariance_factor(fit.results.design, fit.results.solution)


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
        return isinstance(source, Posterior) or (
            isinstance(source, Fit) and source.results.solution.covariance_factor is not None
        )

    @cached_property
    def _all(self) -> State:
        """Each posterior draw, or the one best state, along a first axis."""
        source = self.source
        if isinstance(source, State):
            return take(jax.tree.map(np.asarray, source), None)
        if isinstance(source, Fit):
            return states_at(self.reader, source, source.results.solution.theta[None])
        theta = source.record["theta"]
        return states_at(self.reader, source.fit, theta.reshape(-1, theta.shape[2]))

    @cached_property
    def central(self) -> State:
        """At the mode, or each number's posterior median."""
        state = jax.tree.map(partial(np.median, axis=0), self._all)
        return state if self.curve is None else state._replace(curve=self.curve)

    def draws(self, count: int, random: np.random.Generator) -> State:
        """From the posterior, or with a fit's parameters normal on their scales of estimation."""
        if isinstance(fit := self.source, Fit) and (spread := spread_of(fit)) is not None:
            space, moves = fit.results.design.space, random.normal(size=(count, len(spread))) @ spread
            states = states_at(self.reader, fit, np.clip(fit.results.solution.theta + moves, space.lower, space.upper))
        else:
            states = take(self._all, np.resize(random.permutation(len(self._all.numbers)), count))
        if self.curve is None:
            return states
        moves = random.normal(size=(count, len(self.curve_spread))) @ self.curve_spread
        return states._replace(curve=self.curve * np.exp(moves))

    def summary(self, measure: Measure, level: float) -> dict[str, dict[str, np.ndarray]]:
        """For each of some positive measures: `estimate`, `se`, `lower` and `upper`."""
        curve = None if self.curve is None else (self.curve, self.curve_spread)
        if isinstance(self.source, Posterior):
            states = self.draws(len(self._all.numbers), np.random.default_rng(0)).without_history()
            return {name: quantiles(each, level) for name, each in _each_measured(Static(measure), states).items()}
        if isinstance(fit := self.source, Fit) and self.uncertain:
            design, evaluator = fit.results.design, Evaluator(fit.results.design.problem)
            run = _measured_changes.given(Static(measure), curve, self.reader, evaluator.problem)
            cells = cells_with_errors(
                lambda *vectors: run(*map(evaluator.vectors, vectors)),
                directions_at_once(evaluator),
                design,
                fit.results.solution,
            )
        else:
            found = _measured(Static(measure), curve, self.central.without_history())
            cells = {}
            for name, value in found.items():
                variance = found.get(name + OWN_VARIANCE, 0 * value) * (np.nan if isinstance(fit, Fit) else 1)
                cells[name] = Cells(value, np.sqrt(np.where(variance > 0, variance, np.nan)))
        return {name: each.columns(Link.LOG, level) for name, each in cells.items() if not name.endswith(OWN_VARIANCE)}


def quantiles(draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """Of draws along the first axis. Any that are undefined leave the whole so."""
    lower, median, upper = np.quantile(draws, [0.5 - level / 2, 0.5, 0.5 + level / 2], axis=0)
    return {"estimate": median, "se": np.where(lower == upper, 0.0, draws.std(axis=0)), "lower": lower, "upper": upper}
