"""How managers learn of the stock: by refitting the assessment to all the data so far, or from the survey alone."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...design.design import Design
from ...engine.batch.batching import Batching
from ...engine.curvature.derivative_check import check_derivatives
from ...engine.direct import Tuned
from ...engine.flow import Values
from ...engine.padding import Axis
from ...engine.problem import Problem, Vector
from ...engine.programs.options import Tier
from ...engine.programs.program import Given, on_device, program
from ...engine.search.bfgs import BFGS, HISTORY
from ...engine.search.minimise import Point, Search, minimise
from ...engine.solve import GRADIENT_LIMIT, MAX_STEPS, solve
from ...engine.threads import plain_blas
from ...errors import InputError
from ...models.sca.biology import natural_of
from ...models.sca.kernel import TIMELESS, CatchKernel
from ...models.sca.model import SCA
from ...models.sca.series import SURVEY
from ...observation import survey_index
from ...results.starts import start_from
from ..uncertainty import take
from .operating import Conditioning

_STAGE = 15  # years
_TRIES = 4  # of a quick refit, each of which starts afresh from where the last got to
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
    problem: Problem, search: Search, moved: Array, column: Array, start: Array, *data: Array
) -> tuple[Point, Belief]:
    """The search is over the parameters that are `moved`. The data are by source, and may have further years."""
    observed = {
        name: each[..., : old.shape[-1]]
        for (name, old), each in zip(sorted(problem.observed.items()), data, strict=True)
    }
    so_far, place = _until(problem, observed, column), jnp.full(len(start), -1).at[moved].set(jnp.arange(len(moved)))

    def whole(part: Any, rest: Any = start) -> Any:
        return jnp.where(place < 0, rest, part[place])

    def value_and_gradient(part: Any, mode: None) -> tuple[Any, Any, None]:
        value, gradient, _ = so_far.value_and_gradient(whole(part), mode)
        return value, gradient[moved], mode

    optimiser = BFGS(search.inverse_hessian, search.longest, search.rescale)
    point = minimise(value_and_gradient, search._replace(start=cast(Any, start[moved])), optimiser)
    point = point._replace(theta=whole(point.theta), gradient=whole(point.gradient, 0.0))
    return point, _belief.function(so_far, point.theta, column)


def _shortened(problem: Problem, years: Axis) -> Problem:
    """Without its last years. It keeps their parameters, which then bear on nothing."""
    cells = years.cells(problem.parameters.cells, but=TIMELESS)
    kernel = cast(CatchKernel, problem.kernel).over(years)
    return Problem(replace(problem.parameters, cells=cells), kernel, years(problem.observed))


def _inverse_hessian(objective: Tuned, theta: np.ndarray) -> np.ndarray | None:
    """Of the free parameters, damped a little. None unless it is positive definite."""
    from scipy.linalg import lapack  # only now, as it is slow to import

    hessian = objective.hessian(theta, free := objective.space.free)
    hessian[np.diag_indices_from(hessian)] += 1 / objective.magnitude(theta)[free] ** 2
    with plain_blas():
        factor, failed = lapack.dpotrf(hessian.T, overwrite_a=True)
        half = lapack.dpotri(factor, overwrite_c=True)[0].astype(np.float32)
    half[np.diag_indices_from(half)] /= 2
    return None if failed or not np.isfinite(half).all() else half + half.T


class CatchAtAge:
    """Every year's assessment is one design, as long as the last, with the years to come unobserved and held.

    A long loop leaves out most of those, in a few stages, as each length has a program of its own.
    The first replicate to reach a year has its inverse Hessian worked out, which then guides every other.
    """

    def __init__(self, model: SCA, first: SCA) -> None:
        """`model` has every year, and `first` only those before the loop."""
        design, self.refits = model.definition.design, dict[int, Given]()
        if design.space.integrated.any():
            raise InputError("an assessment with random effects is too slow for a closed loop. Give a model without.")
        self.design, self.space = replace(design, problem=on_device(design.problem)), design.space
        design.structure.begin_compiling(Tuned(self.design).evaluator, self.space.start)
        self.recruit = np.broadcast_to(
            np.asarray(self.space.cells("recruitment").slot, object), len(model.definition.years())
        )
        later = self.recruit[len(first.definition.years()) :]
        if len(set(later)) < len(later) or None in later or (later < 0).any():
            raise InputError("the assessment must estimate each new year's recruitment.")
        if not (fit := first.fit(errors=False)).converged:
            raise InputError(f"on the data before the loop, the assessment has {fit.status}")
        self.start, self.born = start_from(self.space, fit), self.space.first_level("year")
        ends = np.linspace(len(self.recruit) - len(later), len(self.recruit), max(round(len(later) / _STAGE), 1) + 1)
        lengths = np.ceil(ends[1:]).astype(int).tolist()
        self.stages = {n: on_device(_shortened(design.problem, Axis(len(self.recruit), n))) for n in lengths}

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
        """Last year's optimum is near enough to this year's for its Hessian to serve, if that curves upwards."""
        objective, free = Tuned(design), design.space.free
        inverse = _inverse_hessian(objective, start)
        if inverse is None and (theta := self._thorough(design, start)) is not None:
            inverse = _inverse_hessian(objective, theta)
        length = min(length for length in self.stages if length > column)
        moved = np.append(np.flatnonzero(free), np.flatnonzero(self.space.free & ~free & (self.born < length)))
        narrow, count = np.zeros((len(moved), len(moved)), np.float32), free.sum()
        narrow[:count, :count] = objective.first_inverse_hessian[np.ix_(free, free)] if inverse is None else inverse
        search = Tuned(design, narrow).search(start, free, GRADIENT_LIMIT, HISTORY - 1)
        by_parameter = {name: getattr(search, name) for name in ("start", "free", "longest", "bounds")}
        search = search._replace(**take(by_parameter, moved))
        self.refits[column] = _refit_one.given(self.stages[length], *on_device((search, moved, np.int64(column))))

    def _refit(self, column: int, data: Data, starts: np.ndarray, check: bool, row: int) -> tuple[Values, bool, Belief]:
        """One replicate's estimates, whether they converged, and its belief. `check` is of the first's gradient."""
        own, theta = take(data, row), starts[row]
        for _ in range(_TRIES):
            point, belief = self.refits[column](theta, *(own[name] for name in sorted(own)))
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
        if column not in self.refits:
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
