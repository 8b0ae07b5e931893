"""Many fits of one shape: one after another on every core of a CPU, or all at once on an accelerator."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import jax
import numpy as np

from ...errors import InputError, refuse_unknown
from ...parameters.space import ParameterSpace
from ..curvature.covariance import factorise
from ..fitting import fit_one, objective_of, shape_of_task, tune_for
from ..solution import Solution
from ..solve import GRADIENT_LIMIT, MAX_STEPS, solve
from ..task import Task
from ..threads import cores, plain_blas

Method = Literal["auto", "threads", "vmap"]
_SEVERAL = 3
POOLED = 8  # data sets


@dataclass(frozen=True)
class Batching:
    """How a batch is run. It changes no result by more than the optimiser's tolerance."""

    method: Method = "auto"
    workers: int | None = None
    memory_gb: float = 1.0

    def __post_init__(self) -> None:
        refuse_unknown([self.method], ["auto", "threads", "vmap"], "method")
        if self.workers is not None and not (isinstance(self.workers, int) and self.workers >= 1):
            raise InputError(f"workers must be 1 or more, not {self.workers!r}.")
        if not self.memory_gb > 0:
            raise InputError(f"memory_gb must be above 0, not {self.memory_gb!r}.")

    @property
    def vectorised(self) -> bool:
        return self.method == "vmap" or (self.method == "auto" and jax.default_backend() != "cpu")

    @property
    def threads(self) -> int:
        """By default more than the cores, so that compiled work is waiting while a thread is in Python."""
        return self.workers or (2 * cores() + 4 if cores() > 1 else 1)

    def map(self, function: Callable, *items: Sequence) -> list:
        workers = min(self.threads, len(items[0]))
        if workers <= 1:
            return list(map(function, *items))
        pool = ThreadPoolExecutor(workers)
        try:
            return list(pool.map(function, *items))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)  # so that an interrupt does not wait for the whole batch

    def each(self, function: Callable, items: Sequence, like: Task, errors: bool) -> list:
        """As `map`, for a function that fits tasks like this one. On an accelerator their calls are made together."""
        if not (self.vectorised and len(items)):
            return self.map(function, items)
        from .lockstep import chunk_size, in_lockstep

        width = chunk_size(like, len(items), errors, self.memory_gb * 2**30)
        return in_lockstep([partial(function, item) for item in items], width)


@dataclass(frozen=True, eq=False)
class Pilot:
    """What one fit learnt that speeds up others of the same parameters."""

    shift: np.ndarray  # from the start that its data suggested to its optimum
    inverse_hessian: np.ndarray
    information: np.ndarray  # as its data suggested

    def advice(self, space: ParameterSpace) -> tuple[np.ndarray, np.ndarray]:
        """A start and an inverse Hessian, each adjusted by what another fit's own data suggest."""
        scale = np.sqrt((self.information + 1) / (space.information + 1))
        return space.inside(space.start + self.shift), self.inverse_hessian * scale[:, None] * scale


def can_pool(task: Task) -> bool:
    """Variances would shrink in the mean of several data sets, so a model that estimates them cannot be pooled."""
    parameters = task.problem.parameters
    return task.problem.kernel.is_linear_in_data and parameters.effects is None and parameters.penalties is None


def pooled(tasks: Sequence[Task]) -> Task:
    """One with their mean data. It is nearer to each than they are to each other, and so the better pilot."""
    parts = [(task.problem.observed, task.space.start, task.space.information) for task in tasks]
    observed, start, information = jax.tree.map(lambda *each: np.mean(each, axis=0), *parts)
    first = tasks[0]
    space = replace(first.space, start=np.where(first.space.free, start, first.space.start), information=information)
    return replace(first, problem=replace(first.problem, observed=observed), space=space)


@plain_blas()
def fly_pilot(task: Task) -> Pilot | None:
    """The optimum and the inverse Hessian there, which halve the steps that others take. None if there are none."""
    objective = objective_of(task, batched=True)
    space = objective.space
    objective.begin_compiling(hessian=True)
    point = objective.minimise(space.start, space.free, GRADIENT_LIMIT, MAX_STEPS)
    if not point.max_gradient < GRADIENT_LIMIT:
        return None
    hessian = np.zeros((len(space.free),) * 2)
    hessian[np.ix_(space.free, space.free)] = objective.hessian(point.theta, space.free)
    # What ran towards a boundary here need not do so elsewhere, so it teaches nothing.
    known = space.free & (point.theta > space.lower) & (point.theta < space.upper)
    known &= ~objective.linked | (np.diag(hessian) > 0.5)
    damped = (hessian + np.diag(0.1 * objective.linked))[np.ix_(known, known)]
    if not np.isfinite(damped).all():
        return None
    curvature = factorise(damped, known, 1e-4 / objective.magnitude(point.theta) ** 2)
    if len(curvature.null_space) or len(curvature.negative_curvature):
        return None
    inverse_hessian = np.where(
        np.outer(known, known),
        curvature.covariance_factor.T @ curvature.covariance_factor,
        objective.first_inverse_hessian,
    )
    return Pilot(np.where(known, point.theta - space.start, 0.0), inverse_hessian, space.information)


def solve_guided(pilot: Pilot | None, errors: bool, task: Task) -> Solution:
    """One of many tasks that differ only in their data. If it fails with the pilot's help, it is tried without."""
    attempt = partial(solve, errors=errors, max_steps=MAX_STEPS, optimiser=None)
    objective = objective_of(task, batched=True)
    start = objective.space.start
    if pilot:
        start, objective.inverse_hessian = pilot.advice(objective.space)
    solution = attempt(objective, start)
    if pilot and solution.failure in ("gradient", "minimum"):
        objective = objective_of(task, batched=True)
        solution = attempt(objective, objective.space.start)
    return objective.whole_solution(solution)


@plain_blas()
def solve_all(tasks: Sequence[Task], pilot: Pilot | None, errors: bool, batching: Batching) -> list[Solution]:
    return batching.each(partial(solve_guided, pilot, errors), tasks, tasks[0], errors)


def _single_fits(
    tasks: Sequence[Task], starts: Sequence[np.ndarray], errors: bool, batching: Batching
) -> list[Solution]:
    """Of several that share a new shape, the first may go alone, so that its time shows whether to tune."""

    def one(number: int) -> Solution:
        return fit_one(tasks[number], starts[number], errors=errors)

    alike, found = defaultdict[Hashable, list[int]](list), {}
    for number, task in enumerate(tasks):
        alike[shape_of_task(task)].append(number)
    for first, *others in alike.values():
        if len(others) >= _SEVERAL and not tune_for(tasks[first], 1 + len(others)):
            found[first] = one(first)
            tune_for(tasks[first], len(others))
    # A single fit with random effects makes many short calls from Python, which threads would only contend for.
    if batching.workers is None and any(task.space.integrated.any() for task in tasks):
        batching = replace(batching, workers=1)
    rest = [number for number in range(len(tasks)) if number not in found]
    found |= zip(rest, batching.map(one, rest), strict=True)
    return [found[number] for number in range(len(tasks))]


@plain_blas()
def solve_each(tasks: Sequence[Task], errors: bool, batching: Batching) -> list[Solution]:
    """Solve tasks of any kinds as single fits, side by side."""
    return _single_fits(tasks, [task.space.start for task in tasks], errors, batching)


@plain_blas()
def solve_from(task: Task, starts: Sequence[np.ndarray], batching: Batching) -> list[Solution]:
    """Solve one task from each start, without errors."""
    return _single_fits([task] * len(starts), starts, False, batching)


def solve_near(task: Task, known: np.ndarray, estimates: np.ndarray, covariance: np.ndarray) -> Solution:
    """A task with random effects, from another fit's estimates of some parameters. If that fails it starts afresh.

    `known` are their places in `task.space.outer`. Their covariance is the search's first inverse Hessian.
    """
    objective = objective_of(task)
    start, guess = objective.starting_at(task.space.start), objective.first_inverse_hessian.copy()
    start[known], guess[np.ix_(known, known)] = estimates, covariance
    objective.inverse_hessian = guess
    objective.begin_compiling(hessian=True)
    solution = solve(objective, objective.space.inside(start), errors=True, max_steps=MAX_STEPS, optimiser=None)
    solution = objective.whole_solution(solution)
    return fit_one(task, task.space.start, errors=True) if solution.failure else solution
