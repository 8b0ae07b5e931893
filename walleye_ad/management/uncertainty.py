"""What is known of a stock's state: one value, a fit with its covariance, or posterior draws."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..engine.curvature.delta import OWN_VARIANCE, directions_at_once, with_changes
from ..engine.evaluator import Evaluator
from ..engine.problem import Problem, Vector
from ..engine.programs.program import Static, program
from ..engine.threads import in_blocks
from ..notes import Note
from ..parameters.links import Link
from ..results.delta import Cells, cells_with_errors
from ..results.fit import Fit
from ..results.posterior import Posterior
from .curves import Separate, own_evidence
from .draws import draws_of
from .state import Reader, State

_AT_ONCE = 64
_FOR_LIMITS = 2000
# Of a state without its history. One that is a frozen dataclass of ours is kept compiled, and not traced again.
Measure = Callable[[State], dict[str, Any]]
Parts = tuple[Any, Any] | None  # a separate curve's alpha, beta and sd; and directions in their logs


@program()
def _states(reader: Reader, problem: Problem, thetas: Any) -> State:
    return jax.vmap(partial(reader.of_model, problem))(thetas)


def _with_curve(measure: Measure, curve: Parts, state: State) -> dict[str, Any]:
    """The measures, and the variance that a separate curve's errors give them."""
    if curve is None:
        return measure(state)
    parts, spread = curve
    directions = parts * jnp.vstack([spread, jnp.zeros(3)])
    values, changes = with_changes(lambda parts: measure(state._replace(curve=parts)), parts, directions)
    return values | {name + OWN_VARIANCE: jax.lax.stop_gradient((each**2).sum(0)) for name, each in changes.items()}


@program()
def _measured(measure: Static[Measure], curve: Parts, state: State) -> dict[str, Any]:
    return _with_curve(measure.value, curve, state)


@program()
def _each_measured(measure: Static[Measure], states: State) -> dict[str, Any]:
    return jax.vmap(measure.value)(states)


@program()
def _measured_changes(
    measure: Static[Measure], curve: Parts, reader: Reader, problem: Problem, theta: Vector, directions: Any
) -> Any:
    return with_changes(lambda at: _with_curve(measure.value, curve, reader.of_model(problem, at)), theta, directions)


def take(states: Any, rows: Any) -> Any:
    return jax.tree.map(lambda each: each[rows], states)


def states_at(reader: Reader, fit: Fit, thetas: np.ndarray) -> State:
    evaluator = Evaluator(fit.results.design.problem)
    states = in_blocks(_states.given(reader, evaluator.problem), evaluator.vectors(thetas), _AT_ONCE)
    return states.with_history(reader.years)


class Drawn(NamedTuple):
    """Draws of a stock, along the first axis of each array."""

    states: State
    thetas: np.ndarray | None  # the assessment's parameters, if there is one
    method: str = ""  # a sentence on how they were drawn
    cautions: tuple[Note, ...] = ()


@dataclass(frozen=True, eq=False)
class Knowledge:
    source: Fit | Posterior | State
    reader: Reader
    curve: Separate | None  # in place of the assessment's own

    @property
    def fit(self) -> Fit | None:
        source = self.source
        return None if isinstance(source, State) else source if isinstance(source, Fit) else source.fit

    @property
    def uncertain(self) -> bool:
        """Whether the stock's own numbers have errors."""
        source = self.source
        return isinstance(source, Posterior) or (
            isinstance(source, Fit) and source.results.solution.covariance_factor is not None
        )

    @cached_property
    def _all(self) -> Drawn:
        """Each posterior draw, or the one best state."""
        source = self.source
        if isinstance(source, State):
            return Drawn(take(jax.tree.map(np.asarray, source), None), None)
        if isinstance(source, Fit):
            return Drawn(states_at(self.reader, source, theta := source.results.solution.theta[None]), theta)
        theta = source.record["theta"].reshape(-1, source.record["theta"].shape[2])
        return Drawn(states_at(self.reader, source.fit, theta), theta)

    @cached_property
    def central(self) -> State:
        """At the mode, or each number's posterior median."""
        state = jax.tree.map(partial(np.median, axis=0), self._all.states)
        return state if self.curve is None else state._replace(curve=self.curve.parts)

    @property
    def best(self) -> Drawn:
        """The central state, as one draw."""
        thetas = self._all.thetas
        return Drawn(take(self.central, None), None if thetas is None else np.median(thetas, axis=0)[None])

    def _own_curve(self, fit: Fit, states: State, random: np.random.Generator) -> State:
        """With the assessment's curve drawn given each draw's spawners and recruits."""
        definition = fit.model.definition
        form, own = definition.settings.get("stock_recruitment", "mean"), fit.results.design.space.quantities
        plain = own.keys() >= {"sr_alpha", "sr_sd"} and not definition.settings.keys() & {
            "sr_zero_sum",
            "median_penalty",
        }
        if self.curve or form == "mean" or not plain:
            return states
        evidence = own_evidence(fit, form, states, definition.lag)
        return states._replace(curve=evidence.draws(self.central.curve, np.asarray(states.curve), random))

    def draws(self, count: int, random: np.random.Generator) -> Drawn:
        if isinstance(fit := self.source, Fit) and (found := draws_of(fit, count, random)):
            states = self._own_curve(fit, states_at(self.reader, fit, found.thetas), random)
            drawn = Drawn(states, found.thetas, f"The assessment's errors are drawn {found.method}.", found.cautions)
        else:
            rows = np.resize(random.permutation(len(self._all.states.numbers)), count)
            drawn = Drawn(*take(self._all[:2], rows))
        if self.curve is None:
            return drawn
        return drawn._replace(states=drawn.states._replace(curve=self.curve.draws(count, random)))

    def _over_draws(self, measure: Measure, level: float, count: int) -> dict[str, dict[str, np.ndarray]]:
        states = self.draws(count, np.random.default_rng(0)).states.without_history()
        return {name: quantiles(each, level) for name, each in _each_measured(Static(measure), states).items()}

    def summary(self, measure: Measure, level: float) -> dict[str, dict[str, np.ndarray]]:
        """For each of some positive measures: `estimate`, `se`, `lower` and `upper`."""
        curve = None if self.curve is None else (self.curve.parts, self.curve.spread)
        if isinstance(self.source, Posterior):
            return self._over_draws(measure, level, len(self._all.states.numbers))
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
        found = {name: each.columns(Link.LOG, level) for name, each in cells.items() if not name.endswith(OWN_VARIANCE)}
        # What rests on a fitted curve is far from lognormal, so its limits are those of draws.
        if self.curve.evidence if self.curve else self.uncertain and not np.isnan(self.central.curve[0]):
            for name, drawn in self._over_draws(measure, level, _FOR_LIMITS).items():
                found[name] |= {
                    key: np.where(np.isnan(drawn[key]), found[name][key], drawn[key]) for key in ("lower", "upper")
                }
        return found


def quantiles(draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """Of draws along the first axis. Any that are undefined leave the whole so."""
    lower, median, upper = np.quantile(draws, [0.5 - level / 2, 0.5, 0.5 + level / 2], axis=0)
    return {"estimate": median, "se": np.where(lower == upper, 0.0, draws.std(axis=0)), "lower": lower, "upper": upper}
