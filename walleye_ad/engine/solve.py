"""One fit from start to finish: search in phases, settle boundaries, polish, and check."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from ..parameters.space import ParameterSpace
from .curvature.covariance import Curvature, factorise, standard_errors
from .curvature.derivative_check import Verdict, check_derivatives
from .search.bfgs import rounding
from .search.boundary import find_active_set
from .search.minimise import Optimiser, Point
from .search.objective import Objective
from .search.trust_region import trust_region
from .solution import Solution
from .threads import in_batch, plain_blas

GRADIENT_LIMIT = 1e-3  # a converged fit's largest gradient is under this
SAME_OPTIMUM = 0.01  # objectives closer than this are taken as one optimum's
_BEFORE_HESSIAN = 1e-6  # searching on to this costs less than a second Hessian
_SETTLED = 1e-5  # a Newton step too short to change the Hessian by more than this share
_ARRIVED = 1e-4  # a Newton step this short, in standard errors, shows an optimum whatever the parameters' units
_FAR = 12.0  # large changes from its start, by which a parameter that fails has run off
_RESTARTS, _NEARLY = 4, 1e-3
_TRUSTED_STEPS, _MOST_TRUSTED = 200, 300  # the second is of parameters
MAX_STEPS, _ROUNDS, _NEWTON_STEPS = 20_000, 6, 30

_verdicts: dict[Hashable, Verdict | None] = {}  # for fits without errors: one check for each compilation


def stages(space: ParameterSpace, tight: bool) -> list[tuple[np.ndarray, float]]:
    """The free parameters and the tolerance of each phase."""
    early = [(space.free & (space.phase <= phase), GRADIENT_LIMIT) for phase in np.unique(space.phase[space.free])[:-1]]
    return [*early, (space.free, _BEFORE_HESSIAN if tight else GRADIENT_LIMIT)]


class _Fitter:
    def __init__(
        self,
        objective: Objective,
        tolerance: float,
        max_steps: int,
        optimiser: Optimiser,
    ) -> None:
        self.objective, self.optimiser = objective, optimiser
        self.tolerance, self.max_steps = tolerance, max_steps
        self.free, self.steps = objective.space.free, 0
        self.active_bounds = np.zeros(len(self.free), int)

    @property
    def inner(self) -> np.ndarray:
        return self.free & (self.active_bounds == 0)

    def descend(self, theta: np.ndarray, free: np.ndarray, tolerance: float) -> Point:
        point = self.objective.minimise(theta, free, tolerance, max(self.max_steps - self.steps, 0), self.optimiser)
        self.steps += point.steps
        return point

    def search(self, start: np.ndarray, phases: list[tuple[np.ndarray, float]]) -> Point:
        theta = self.objective.space.rebased(start, self.free, np.inf)[0]
        for free, tolerance in phases:
            point = (self._with_hessians if tolerance < GRADIENT_LIMIT else self.descend)(theta, free, tolerance)
            theta = point.theta
        return point

    def _with_hessians(self, theta: np.ndarray, free: np.ndarray, tolerance: float) -> Point:
        """As `descend`, with BFGS begun again from the exact Hessian a few times."""
        objective, first = self.objective, self.objective.inverse_hessian
        for _ in range(_RESTARTS if (steps := objective.steps_between_hessians) else 0):
            point = objective.minimise(theta, free, tolerance, most := min(steps, max(self.max_steps - self.steps, 0)))
            theta, self.steps = point.theta, self.steps + point.steps
            if not (point.max_gradient >= tolerance and point.steps >= most > 0):
                break
            if point.max_gradient < _NEARLY or not np.isfinite(hessian := objective.hessian(theta, free)).all():
                break
            found = factorise(hessian, free, objective.magnitude(theta) ** -2)
            rows = np.vstack(found[:3])
            objective.inverse_hessian = rows.T @ rows
        point = self.descend(theta, free, tolerance)
        objective.inverse_hessian = first
        return point

    def settle(self, point: Point, suspects: np.ndarray) -> Point:
        """Hold the parameters that belong on a boundary, and search on if one was only stuck there."""
        objective = self.objective
        for _ in range(_ROUNDS if self.max_steps and np.isfinite(point.max_gradient) else 0):
            theta, free = objective.space.rebased(point.theta, self.free, beyond=2.0)
            if (free != self.free).any():
                self.free, point = free, self.descend(theta, free, self.tolerance)
            theta, self.active_bounds, escaped = find_active_set(
                objective, point, self.free, suspects | (self.active_bounds != 0)
            )
            if not escaped:
                return self.descend(theta, self.inner, self.tolerance) if self.active_bounds.any() else point
            self.active_bounds, point = (
                np.zeros_like(self.active_bounds),
                self.descend(theta, self.free, self.tolerance),
            )
        return point

    def newton(self, point: Point, step: np.ndarray) -> Point | None:
        """The point that a damped Newton step reaches, or None if it finds nothing better."""
        objective, space = self.objective, self.objective.space
        step = step / max(1.0, np.abs(step[objective.linked]).max(initial=0) / 2)
        for length in 0.25 ** np.arange(8):
            trial = objective.point(np.clip(point.theta + length * step, space.lower, space.upper), self.inner)
            slack = 10 * rounding(point.value)
            if trial.value < point.value - slack or (
                trial.value <= point.value + slack and trial.max_gradient < point.max_gradient
            ):
                return trial if np.isfinite(trial.max_gradient) else None
        return None

    def curvature(self, point: Point, hessian: np.ndarray) -> Curvature:
        """Directions that look flat are kept if the objective rises along each just as the Hessian says."""
        objective = self.objective
        least = np.where(objective.linked, 1.0, 1e-4 / objective.magnitude(point.theta) ** 2)
        found = factorise(hessian, self.inner, least)
        if 0 < len(found.null_space) <= 4 and not objective.linked[np.abs(found.null_space).argmax(axis=1)].any():
            finer = factorise(hessian, self.inner, least, flat=1e-15)
            weakest, lengths = finer.covariance_factor[: len(found.null_space)], np.array([-1, -0.5, 0.5, 1])
            if not (len(finer.null_space) or len(finer.negative_curvature)) and all(
                np.allclose(
                    objective.values(point.theta + np.outer(lengths, row)) - point.value,
                    lengths * (row @ np.where(self.inner, point.gradient, 0.0)) + lengths**2 / 2,
                    atol=0.1,
                )
                for row in weakest
            ):
                return finer
        return found

    def polish(self, point: Point) -> tuple[Point, np.ndarray, Curvature | None, np.ndarray]:
        """Newton steps to the optimum: the point, its Hessian and curvature, and any step still to be taken."""
        objective, space = self.objective, self.objective.space
        examined, was_settled = np.zeros(len(self.free), bool), False
        for remaining in reversed(range(_NEWTON_STEPS)):
            inner, magnitude = self.inner, objective.magnitude(point.theta)
            hessian = objective.hessian(point.theta, inner)
            if not np.isfinite(hessian).all():
                return point, hessian, None, np.zeros(len(inner))
            weak = np.zeros(len(inner), bool)
            weak[inner] = objective.linked[inner] & (np.diag(hessian) < 0.01)
            weak |= inner & ((point.theta <= space.lower) | (point.theta >= space.upper))
            if remaining and (weak & ~examined).any():
                examined |= weak
                before, point = point, self.settle(point, weak)
                if (self.inner != inner).any() or (point.theta != before.theta).any():
                    continue
            curvature = self.curvature(point, hessian)
            step, distance = curvature.newton_step(np.where(inner, point.gradient, 0.0))
            settled = distance < 10 * _SETTLED and np.abs(step / magnitude).max() < _SETTLED
            gave_up = self.steps >= self.max_steps and point.max_gradient >= GRADIENT_LIMIT and distance > 1
            moved = None if gave_up or not remaining else self.newton(point, step)
            # A nearly flat direction shows its true curvature only once the gradient is all but gone.
            if moved is None and len(curvature.negative_curvature) and remaining and not gave_up:
                rising = curvature._replace(negative_curvature=curvature.negative_curvature[:0])
                moved = self.newton(point, rising.newton_step(np.where(inner, point.gradient, 0.0))[0])
            if moved is None or (settled and (curvature.well_conditioned or was_settled)):
                return moved or point, hessian, curvature, step / magnitude * (moved is None and not settled)
            point, was_settled = moved, settled
        raise AssertionError("the last pass always returns")

    def solution(
        self,
        point: Point,
        failure: str = "",
        concerned: np.ndarray | None = None,
        curvature: Curvature | None = None,
        detail: str = "",
    ) -> Solution:
        covariance_factor, null_space = (
            (None, None) if curvature is None else (curvature.covariance_factor, curvature.null_space)
        )
        concerned = np.zeros(0, int) if concerned is None else concerned
        fields = (
            point.theta,
            self.free,
            self.active_bounds,
            point.gradient,
            point.value,
            point.max_gradient,
            self.steps,
        )
        return Solution(*fields, covariance_factor, null_space, failure, concerned, detail)

    def unconverged(self, point: Point, verdict: Verdict | None, curvature: Curvature | None = None) -> Solution | None:
        if verdict:
            return self.solution(point, "derivatives", verdict.entries, detail=verdict.derivative)
        whole = curvature is not None and len(curvature.covariance_factor) == self.inner.sum()
        arrived = whole and curvature and curvature.newton_step(np.where(self.inner, point.gradient, 0.0))[1] < _ARRIVED
        if not (point.max_gradient < GRADIENT_LIMIT or arrived):
            return self.solution(point, "gradient", _leading(np.where(self.inner, point.gradient, 0.0)))
        return None


def _leading(weights: np.ndarray) -> np.ndarray:
    """The entries that are undefined, or else at least a tenth of the largest, largest first."""
    sizes = np.abs(weights)
    if not np.isfinite(sizes).all():
        return np.flatnonzero(~np.isfinite(sizes))
    return np.argsort(-sizes, kind="stable")[: (sizes >= sizes.max() / 10).sum()]


def _gradient_verdict(fitter: _Fitter, *points: Point) -> Verdict | None:
    checks = (check_derivatives(fitter.objective, p, fitter.inner) for p in points if np.isfinite(p.max_gradient))
    return next(filter(None, checks), None)


def _run_off(space: ParameterSpace, start: np.ndarray, solution: Solution) -> np.ndarray:
    moved = np.abs(solution.theta - start) / space.magnitude(start) * (solution.free & (solution.active_bounds == 0))
    return np.flatnonzero(moved > _FAR)


@plain_blas()
def solve(
    objective: Objective,
    start: np.ndarray,
    *,
    errors: bool,
    max_steps: int,
    optimiser: Optimiser,
) -> Solution:
    space, first_mode, phases = objective.space, objective.mode, stages(objective.space, errors and optimiser is None)
    fitter = _Fitter(objective, phases[-1][1], max_steps, optimiser)
    found = _checked(fitter, start, fitter.search(start, phases), errors)
    astray = bool(found.failure) and bool((~space.linked[_run_off(space, start, found)]).any())
    stalled = found.failure in ("gradient", "minimum", "derivatives") or astray
    if not (stalled and optimiser is None and np.isfinite(found.objective) and fitter.steps < max_steps):
        return found
    if space.free.sum() <= _MOST_TRUSTED:
        mode, again = objective.mode, _Fitter(objective, phases[-1][1], max_steps, None)
        objective.mode, again.steps, theta = first_mode, fitter.steps, space.rebased(start, space.free, np.inf)[0]
        for free, _ in phases:
            point = trust_region(objective, theta, free, min(_TRUSTED_STEPS, max_steps - again.steps))
            theta, again.steps = point.theta, again.steps + point.steps
        second = _checked(again, start, point, errors)
        if second.objective < found.objective + SAME_OPTIMUM * (-1 if second.failure else 1) or (
            astray and not second.failure
        ):
            found = second
        else:
            objective.mode = mode
    if found.failure in ("gradient", "minimum", "derivatives") and len(far := _run_off(space, start, found)):
        last, objective.mode = objective.mode, first_mode
        sound = not _gradient_verdict(fitter, objective.point(start, fitter.inner))
        objective.mode, found = last, replace(found, failure="runaway", concerned=far) if sound else found
    return found


def _checked(fitter: _Fitter, start: np.ndarray, point: Point, errors: bool) -> Solution:
    """What becomes of the point that a search reached."""
    objective, max_steps, optimiser = fitter.objective, fitter.max_steps, fitter.optimiser
    point = fitter.settle(point, np.zeros(len(start), bool))
    if not (errors and max_steps and np.isfinite(point.max_gradient)):
        program = objective.programs, optimiser, bool(in_batch.get())
        if program not in _verdicts and np.isfinite(point.max_gradient):
            _verdicts[program] = _gradient_verdict(fitter, objective.point(start, fitter.inner), point)
        failed = fitter.unconverged(point, _verdicts.get(program))
        if failed or not errors:
            return failed or fitter.solution(point)

    point, hessian, curvature, pending = fitter.polish(point)
    if curvature is None:
        undefined = np.flatnonzero(fitter.inner)[~np.isfinite(hessian).all(axis=0)]
        return fitter.solution(point, "derivatives", undefined, detail="Hessian")
    if failed := fitter.unconverged(
        point, check_derivatives(objective, point, fitter.inner, hessian, curvature.covariance_factor), curvature
    ):
        return failed
    if len(curvature.negative_curvature):
        return fitter.solution(
            point,
            "minimum",
            _leading(np.abs(curvature.negative_curvature / objective.magnitude(point.theta)).max(axis=0)),
        )
    undetermined = np.isnan(standard_errors(curvature.covariance_factor, curvature.null_space))
    if undetermined.any():
        return fitter.solution(point, "identified", np.flatnonzero(undetermined), curvature)
    if np.abs(pending).max() > 0.01:  # level ground that still leads somewhere
        return fitter.solution(point, "identified", _leading(pending))
    return fitter.solution(point, curvature=curvature)
