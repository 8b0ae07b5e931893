"""Which programs a fit runs: quick ones, until its shape has come back often enough to repay tuned ones."""

import time
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from .curvature.delta import begin_compiling_derived
from .direct import Direct, Tuned
from .evaluator import Evaluator
from .programs.background import in_background, seconds_waited, wait_for_begun
from .programs.options import Tier, chosen_tier
from .programs.program import shape_of
from .search.objective import Objective
from .solve import MAX_STEPS, solve
from .task import Solution, Task

if TYPE_CHECKING:
    from .laplace.objective import Laplace

_OFTEN, _LONG = 4, 1.0  # the fits of one shape, and their seconds apart from compiling, after which it is tuned
_fits, _seconds = Counter[Hashable](), defaultdict[Hashable, float](float)
_tuned: dict[Hashable, bool] = {}  # False while its programs are on their way


def _shape(task: Task) -> Hashable:
    return shape_of(task.problem), task.space.bounded, task.by_year is None


def _is_tuned(task: Task) -> bool:
    if (chosen := chosen_tier()) is not None:
        return chosen is Tier.TUNED
    return bool(_tuned) and _tuned.get(_shape(task), False)


def _laplace(task: Task, metric: np.ndarray | None = None, batched: bool = False) -> "Laplace":
    from .laplace.objective import Laplace  # only now, as SciPy is slow to import

    return Laplace(task, metric, batched=batched)


def objective_of(task: Task, metric: np.ndarray | None = None, *, batched: bool = False) -> Objective:
    """`batched` is for one of many fits of the same shape, or one by an optax optimiser."""
    if task.space.integrated.any():
        return _laplace(task, metric, batched)
    return Tuned(task, metric) if batched or _is_tuned(task) else Direct(task, metric)


def evaluator_of(task: Task, *, batched: bool = False) -> Evaluator:
    """For a model's derived quantities."""
    if batched or _is_tuned(task):
        return Evaluator(task.problem, padded=False, tier=Tier.TUNED)
    return Evaluator(task.problem)


def _count(task: Task, seconds: float) -> None:
    shape = _shape(task)
    _fits[shape] += 1
    _seconds[shape] += seconds
    if _fits[shape] < _OFTEN or _seconds[shape] < _LONG or shape in _tuned:
        return
    _tuned[shape] = False

    def tune() -> None:
        objective = Tuned(task)
        objective.begin_compiling(hessian=True)
        begin_compiling_derived(objective.evaluator, task.space.start)
        wait_for_begun()
        _tuned[shape] = True

    in_background(tune)


def fit_one(
    task: Task,
    start: np.ndarray,
    *,
    errors: bool = False,
    max_steps: int = MAX_STEPS,
    optimiser: Any = None,
    derived: bool = False,
) -> Solution:
    """One fit, from a start for the whole vector. With `derived`, their program is made ready beside the others."""
    objective = objective_of(task, batched=optimiser is not None)
    theta = objective.starting_at(start)
    objective.begin_compiling(hessian=errors)
    if derived:
        begin_compiling_derived(evaluator_of(task), start)
    began = time.perf_counter() - seconds_waited()
    solution = solve(objective, theta, errors=errors, max_steps=max_steps, optimiser=optimiser)
    if type(objective) is Direct and chosen_tier() is None:
        _count(task, time.perf_counter() - seconds_waited() - began)
    return objective.whole_solution(solution)


def conditional_directions(task: Task, solution: Solution, width: int) -> Iterator[np.ndarray]:
    """Blocks of the directions, each a standard error long, that `solution.spread` is too small to hold."""
    return iter(()) if solution.conditional is None else _laplace(task).conditional_directions(solution, width)


def whole_spread(task: Task, solution: Solution) -> np.ndarray | None:
    """Directions, each a standard error long, that make up the whole covariance. None if there are no errors."""
    if solution.spread is None:
        return None
    rest = (np.sqrt(solution.inflation) * block for block in conditional_directions(task, solution, 16))
    return np.vstack([solution.spread, *rest])


def with_drawn_effects(task: Task, solution: Solution, random: np.random.Generator) -> np.ndarray:
    """The estimates, with any effects drawn once from their Laplace distribution given the data."""
    return _laplace(task).with_drawn_effects(solution, random) if task.space.latent.any() else solution.theta
