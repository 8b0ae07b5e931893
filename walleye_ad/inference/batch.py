"""Many fits of one shape: one after another on every core of a CPU, or all at once on an accelerator."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import jax
import numpy as np

from ..errors import InputError, refuse_unknown
from .compile import shape_of
from .curvature import examine
from .design import Design
from .laplace import lifted, marginal, searching_from
from .objective import Objective
from .optimise import Point
from .solve import GRADIENT_LIMIT, MAX_STEPS, Solution, solve
from .threads import cores, plain_blas
from .vectorised import search_together

Method = Literal["auto", "threads", "vmap"]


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
            pool.shutdown(cancel_futures=True)  # so that an interrupt does not wait for the whole batch


@dataclass(frozen=True, eq=False)
class Pilot:
    """What one fit learnt that speeds up others of the same parameters."""

    shift: np.ndarray  # from the start that its data suggested to its optimum
    metric: np.ndarray
    information: np.ndarray  # as its data suggested

    def advice(self, design: Design) -> tuple[np.ndarray, np.ndarray]:
        """A start and a metric, each adjusted by what this design's own data suggest."""
        space = design.space
        scale = np.sqrt((self.information + 1) / (space.information + 1))
        return space.inside(space.start + self.shift), self.metric * scale[:, None] * scale


@plain_blas()
def fly_pilot(design: Design) -> Pilot | None:
    """The optimum and the inverse Hessian there, which halve the steps that others take. None if there are none."""
    design = marginal(design)
    objective, space = Objective(design), design.space
    objective.begin_compiling(hessian=True)
    point = objective.minimise(space.start, space.free, GRADIENT_LIMIT, MAX_STEPS)
    if not point.largest < GRADIENT_LIMIT:
        return None
    hessian = np.zeros((len(space.free),) * 2)
    hessian[np.ix_(space.free, space.free)] = objective.hessian(point.theta, space.free)
    # What ran towards a boundary here need not do so elsewhere, so it teaches nothing.
    known = space.free & (point.theta > space.lower) & (point.theta < space.upper)
    known &= ~objective.linked | (np.diag(hessian) > 0.5)
    damped = (hessian + np.diag(0.1 * objective.linked))[np.ix_(known, known)]
    if not np.isfinite(damped).all():
        return None
    curvature = examine(damped, known, 1e-4 / objective.magnitude(point.theta) ** 2)
    if len(curvature.flat) or len(curvature.falling):
        return None
    metric = np.where(np.outer(known, known), curvature.spread.T @ curvature.spread, objective.first_metric)
    return Pilot(np.where(known, point.theta - space.start, 0.0), metric, space.information)


@plain_blas()
def solve_all(designs: Sequence[Design], pilot: Pilot | None, errors: bool, batching: Batching) -> list[Solution]:
    """Solve designs, which must differ only in their data if there is a pilot or they are vectorised.

    One that fails with the pilot's help is tried again without.
    """

    def advice(design: Design) -> tuple[np.ndarray, np.ndarray | None]:
        return pilot.advice(design) if pilot else (design.space.start, None)

    def one(whole: Design, design: Design, found: tuple[Point, np.ndarray | None] | None) -> Solution:
        attempt = partial(solve, errors=errors, max_steps=MAX_STEPS, optimiser=None)
        start, metric = advice(design)
        objective = Objective(design if found is None else replace(design, memory=found[0].memory), metric)
        if found and found[1] is not None:
            objective.remember_hessian(found[0].theta, found[1])
        solution = attempt(objective, start, searched=found and found[0])
        if pilot and solution.failure in ("gradient", "minimum"):
            objective = Objective(design)
            solution = attempt(objective, design.space.start)
        return lifted(whole, objective, solution)

    searched = [marginal(design) for design in designs]
    found: Sequence = [None] * len(designs)
    if batching.vectorised:
        found = search_together(searched, advice, errors, batching.memory_gb * 2**30)
    if pilot or batching.vectorised:
        return batching.map(one, designs, searched, found)
    # The first of each shape goes alone, or every thread would compile the same programs.
    solutions = {}
    for number in {shape_of(each.problem): n for n, each in reversed(list(enumerate(searched)))}.values():
        Objective(searched[number]).begin_compiling(hessian=errors)
        solutions[number] = one(designs[number], searched[number], None)
    rest = [number for number in range(len(designs)) if number not in solutions]
    solutions |= zip(rest, batching.map(lambda n: one(designs[n], searched[n], None), rest), strict=True)
    return [solutions[number] for number in range(len(designs))]


def solve_one(design: Design, start: np.ndarray) -> Solution:
    """Without errors, from a start for the joint vector."""
    objective, theta = searching_from(design, start)
    return lifted(design, objective, solve(objective, theta, errors=False, max_steps=MAX_STEPS, optimiser=None))


@plain_blas()
def solve_from(design: Design, starts: Sequence[np.ndarray], batching: Batching) -> list[Solution]:
    return [solve_one(design, starts[0]), *batching.map(partial(solve_one, design), starts[1:])]
