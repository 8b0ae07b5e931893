"""How managers learn of the stock: by refitting the assessment to all the data so far, or from the survey alone."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...design.design import Design
from ...engine.batch.batching import Batching
from ...engine.curvature.covariance import factorise
from ...engine.curvature.derivative_check import check_derivatives
from ...engine.direct import Tuned
from ...engine.flow import Values
from ...engine.problem import Problem, Vector
from ...engine.programs.options import Tier
from ...engine.programs.program import on_device, program
from ...engine.search.bfgs import BFGS
from ...engine.search.minimise import Point, Search, Traceable, minimise
from ...engine.solve import GRADIENT_LIMIT, MAX_STEPS, solve
from ...errors import InputError
from ...models.sca.biology import natural_of
from ...models.sca.model import SCA
from ...models.sca.series import SURVEY
from ...observation import survey_index
from ...results.starts import start_from
from ..uncertainty import take
from .operating import Conditioning

_HISTORY = 32  # the steps of a quick refit, after which it starts afresh from where it has got to
_TRIES = 4
Data = dict[str, np.ndarray]  # each source by replicate, then its own axes, then year


class Belief(NamedTuple):
    """By replicate and age, for the start of the coming year."""

    numbers: Any
    fishing: Any  # in the year before, or any multiple of that
    natural: Any


@program()
def _belief(problem: Problem, theta: Vector, column: Array) -> Belief:
    derived = problem.predict(theta).derived
    natural = jnp.broadcast_to(natural_of(problem.parameters.values(theta)), derived["abundance"].shape)
    return Belief(
        derived["abundance"][:, column], derived["fishing_mortality"][..., column - 1].sum(0), natural[:, column]
    )


def _until(problem: Problem, observed: dict[str, Any], column: Any) -> Problem:
    """The problem with these data. Recruits from `column` on have yet to be seen, and so bear on no curve."""
    kernel: Any = problem.kernel
    if (linking := kernel.linking) is not None:
        spawned = linking.spawned & (np.arange(len(linking.spawned)) < column)
        kernel = replace(kernel, linking=replace(linking, spawned=spawned))
    return Problem(problem.parameters, kernel, observed)


@program(tier=Tier.TUNED, serial=True)
def _refit_one(
    problem: Problem, search: Search, column: Array, observed: dict[str, Any], start: Values
) -> tuple[Point, Belief]:
    so_far: Traceable = _until(problem, observed, column)
    optimiser = BFGS(search.inverse_hessian, search.longest, search.rescale, _HISTORY)
    point = minimise(so_far.value_and_gradient, search._replace(start=start), optimiser)
    return point, _belief.function(so_far, point.theta, column)


class CatchAtAge:
    """Every year's assessment is one design, as long as the last, with the years to come unobserved and held.

    The first replicate to reach a year is fitted at leisure, and its inverse Hessian then guides every other.
    """

    def __init__(self, model: SCA, first: SCA) -> None:
        """`model` has every year, and `first` only those before the loop."""
        design, self.searches = model.definition.design, dict[int, Search]()
        if design.space.integrated.any():
            raise InputError("an assessment with random effects is too slow for a closed loop. Give a model without.")
        self.design, self.space = replace(design, problem=on_device(design.problem)), design.space
        Tuned(self.design).begin_compiling(hessian=True)
        self.recruit = np.broadcast_to(
            np.asarray(self.space.cells("recruitment").slot, object), len(model.definition.years())
        )
        later = self.recruit[len(first.definition.years()) :]
        if len(set(later)) < len(later) or None in later or (later < 0).any():
            raise InputError("the assessment must estimate each new year's recruitment.")
        if not (fit := first.fit(errors=False)).converged:
            raise InputError(f"on the data before the loop, the assessment has {fit.status}")
        self.start, self.born = start_from(self.space, fit), self.space.first_level("year")

    def _design(self, observed: Data, column: int) -> Design:
        free = self.space.free & (self.born < column)
        space = replace(self.space, free=free, phase=self.space.phase * free)
        return replace(self.design, problem=_until(self.design.problem, observed, column), space=space)

    def _thorough(self, design: Design, start: np.ndarray) -> np.ndarray | None:
        """The optimum by the ordinary search: from this start, or failing that from the first year's."""
        for theta in (start, self.start):
            solution = solve(
                Tuned(design), design.space.inside(theta), errors=False, max_steps=MAX_STEPS // 10, optimiser=None
            )
            if not solution.failure:
                return solution.theta
        return None

    def _learn(self, design: Design, start: np.ndarray, column: int) -> None:
        objective, free = Tuned(design), design.space.free
        inverse_hessian = objective.first_inverse_hessian
        if (theta := self._thorough(design, start)) is not None:
            hessian = objective.hessian(theta, free) + np.diag(1 / objective.magnitude(theta)[free] ** 2)
            if np.isfinite(hessian).all() and not len(
                (curvature := factorise(hessian, free, np.ones(len(free)))).negative_curvature
            ):
                inverse_hessian = curvature.covariance_factor.T @ curvature.covariance_factor
        search = Tuned(design, (inverse_hessian * np.outer(free, free)).astype(np.float32)).search(
            start, free, GRADIENT_LIMIT, _HISTORY - 1
        )
        self.searches[column] = on_device(search)

    def _refit(self, column: int, data: Data, starts: np.ndarray, check: bool, row: int) -> tuple[Values, bool, Belief]:
        """One replicate's estimates, whether they converged, and its belief. `check` is of the first's gradient."""
        own, theta = take(data, row), starts[row]
        for _ in range(_TRIES):
            point, belief = _refit_one(self.design.problem, self.searches[column], np.int64(column), own, theta)
            if not point.max_gradient >= GRADIENT_LIMIT:
                break
            theta = point.theta
        if point.max_gradient < GRADIENT_LIMIT:
            design = self._design(own, column) if check and not row else None
            if design and check_derivatives(Tuned(design), point.on_host(), design.space.free):
                raise RuntimeError(
                    "the compiled gradient of the assessment is wrong. Please report this, with the versions of "
                    "jax and jaxlib."
                )
            return point.theta, True, belief
        found = self._thorough(design := self._design(own, column), starts[row])
        theta = starts[row] if found is None else found
        return theta, found is not None, _belief(design.problem, theta, np.int64(column))

    def assess(
        self, column: int, data: Data, forecasts: np.ndarray, memory: Any, batching: Batching, check: bool
    ) -> tuple[Belief, np.ndarray, Any]:
        """Beliefs, which replicates converged, and what to start from next time.

        `forecasts` are the recruits foretold for each year up to the coming one. They start the new recruitments.
        """
        starts, since = memory or (np.tile(self.start, (len(forecasts), 1)), column)
        starts = starts.copy()
        for year in range(since, column):
            entry = self.recruit[year]
            starts[:, entry] = np.log(np.maximum(forecasts[:, year - column - 1], 1e-300))
        starts = np.clip(starts, self.space.lower, self.space.upper)
        if column not in self.searches:
            self._learn(self._design(take(data, 0), column), starts[0], column)
        each = batching.each(partial(self._refit, column, data, starts, check), range(len(starts)), self.design, False)
        thetas, converged, belief = jax.tree.map(lambda *parts: np.stack(parts), *each)
        belief.numbers[:, 0] = forecasts[:, -1]
        return belief, converged, (thetas, column)


class SurveyIndex:
    """The mean of the latest indices, turned into fish at the rate that the conditioning assessment found."""

    def __init__(self, operating: Conditioning, model: SCA) -> None:
        data, mode, n = model.definition.data, operating.mode, model.definition.data.series.fisheries
        to_come = (data.measured[name].seen[n:, ..., len(operating.numbers) :] for name in SURVEY)
        self.going = np.any([each.any(axis=tuple(range(1, each.ndim))) for each in to_come], axis=0)
        if not np.any(self.going):
            raise InputError('assessment="index" needs a survey with an index in the last three years.')
        vulnerable, numbers = (mode.catchability[n:, None] * mode.selectivity[n:])[:, None], operating.numbers
        expected = np.asarray(
            survey_index(
                jnp.asarray(numbers), jnp.asarray(operating.mortality), vulnerable, mode.survey_timing[:, None, None]
            )
        )
        expected, numbers = mode.state.spread.by_age(expected), mode.state.spread.by_age(numbers)
        self.shares = expected.sum(axis=1) / expected.sum(axis=(1, 2))[:, None]  # of each survey's index, by age
        per_fish = np.exp(np.log(expected[self.going].sum(axis=2).mean(axis=0) / numbers.sum(axis=1)).mean())
        self.usual = Belief(
            (numbers / numbers.sum(axis=1, keepdims=True)).mean(axis=0) / per_fish,
            operating.usual.selectivity,
            operating.usual.natural_mortality,
        )

    def assess(
        self, column: int, data: Data, forecasts: np.ndarray, memory: Any, batching: Batching, check: bool
    ) -> tuple[Belief, np.ndarray, Any]:
        totals = np.zeros((len(forecasts), len(self.going), column))
        if "index" in data:
            totals += np.nan_to_num(data["index"][..., :column])
        if "index_at_age" in data:  # scaled up for any ages that it lacks
            at_age = data["index_at_age"][..., :column]
            covered = (self.shares[..., None] * ~np.isnan(at_age)).sum(axis=2)
            totals += np.nansum(at_age, axis=2) / np.where(covered > 0, covered, 1.0)
        totals = totals[:, self.going, ::-1]
        index = np.take_along_axis(totals, (totals > 0).argmax(axis=2)[..., None], axis=2).mean(axis=(1, 2))
        numbers, *rates = (np.tile(each, (len(index), 1)) for each in self.usual)
        return Belief(numbers * index[:, None], *rates), np.ones(len(index), bool), None
