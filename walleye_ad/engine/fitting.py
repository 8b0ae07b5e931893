"""Which programs a fit runs: quick ones, until its shape has come back often enough to repay tuned ones."""

import sys
import time
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from .curvature.delta import begin_compiling_derived
from .curvature.dense import Dense
from .direct import Direct, Tuned
from .evaluator import Evaluator
from .programs.background import in_background, seconds_waited, wait_for_begun
from .programs.options import Tier, chosen_tier
from .programs.program import shape_of
from .search.minimise import Optimiser
from .search.objective import Objective
from .solution import Solution
from .solve import MAX_STEPS, solve
from .task import Task

if TYPE_CHECKING:
    from .laplace.conditional import Conditional
    from .laplace.objective import Laplace

# A shape is tuned after this many fits and this many seconds, apart from compiling. Random effects take longer to tune.
_OFTEN, _LONG, _LONG_WITH_EFFECTS = 3, 0.5, 2.0
_REPAID, _REPAID_WITH_EFFECTS = 5.0, 20.0  # the seconds of quick fits still to come that are worth a wait for tuning
_BEFORE_EFFECTS = 500  # steps
_MANY = 16  # or the number of fits, of a shape that has not yet been timed
_fits, _seconds = Counter[Hashable](), defaultdict[Hashable, float](float)
_tuned: dict[Hashable, Hashable] = {}  # each shape's tuned programs, or None while they are on their way


def shape_of_task(task: Task) -> Hashable:
    """Equal for tasks that can share tuned programs."""
    return (
        shape_of(task.problem),
        task.space.bounded,
        isinstance(task.structure, Dense),
        int(task.space.integrated.sum()),
    )


def _tuned_programs(task: Task) -> Hashable:
    return _tuned.get(shape_of_task(task)) if _tuned and chosen_tier() is None else None


def _laplace(task: Task, batched: bool = False) -> "Laplace":
    from .laplace.objective import Laplace  # only now, as SciPy is slow to import

    return Laplace(task, batched=batched)


def _objective(task: Task, tuned: bool) -> Objective:
    return _laplace(task, tuned) if task.space.integrated.any() else (Tuned if tuned else Direct)(task)


def objective_of(task: Task, *, batched: bool = False) -> Objective:
    """`batched` is for one of many fits of the same shape, or one by an optax optimiser."""
    if batched or chosen_tier() is Tier.TUNED:
        return _objective(task, True)
    # Data of one shape can still give random effects another pattern.
    if (ready := _tuned_programs(task)) and (tuned := _objective(task, True)).programs == ready:
        return tuned
    return _objective(task, False)


def evaluator_of(task: Task, *, batched: bool = False) -> Evaluator:
    """For a model's derived quantities."""
    if batched or chosen_tier() is Tier.TUNED or _tuned_programs(task):
        return Evaluator(task.problem, padded=False, tier=Tier.TUNED)
    return Evaluator(task.problem)


def _count(task: Task, seconds: float) -> None:
    shape, long = shape_of_task(task), _LONG_WITH_EFFECTS if task.space.integrated.any() else _LONG
    _fits[shape] += 1
    _seconds[shape] += seconds
    # At a prompt or in a notebook, tuning is done while the user thinks. A script may have to wait for it to exit.
    at_leisure = hasattr(sys, "ps1") and _fits[shape] > 1
    if shape in _tuned or not (at_leisure or (_fits[shape] >= _OFTEN and _seconds[shape] >= long)):
        return
    _tuned[shape] = None
    in_background(partial(_tune, task))


def _tune(task: Task) -> None:
    objective = _objective(task, True)
    objective.begin_compiling(hessian=True)
    begin_compiling_derived(evaluator_of(task, batched=True), task.space.start)
    wait_for_begun()
    _tuned[shape_of_task(task)] = objective.programs


def tune_for(task: Task, count: int) -> bool:
    """Tune now if this many more fits of a shape would repay the wait. False if it takes a first fit to tell."""
    shape, effects = shape_of_task(task), task.space.integrated.any()
    if chosen_tier() is not None or _tuned.get(shape):
        return True
    if _fits[shape]:
        repaid = count * _seconds[shape] / _fits[shape] > (_REPAID_WITH_EFFECTS if effects else _REPAID)
    elif not (repaid := count >= _MANY and not effects):
        return False
    if repaid:
        _tuned[shape] = None
        _tune(task)
    return True


def _before_effects(task: Task, start: np.ndarray, max_steps: int) -> np.ndarray:
    """The start, after the phases in which every effect is still held."""
    space = task.space
    early = space.free & ~space.integrated & (space.phase < space.phase[space.integrated].min())
    if not (early.any() and max_steps):
        return start
    none = np.zeros(len(early), bool)
    held = replace(task, space=replace(space, free=early, latent=none, restricted=none))
    found = fit_one(held, start, max_steps=min(max_steps, _BEFORE_EFFECTS))
    return start if found.failure or found.active_bounds.any() else found.theta


def fit_one(
    task: Task,
    start: np.ndarray,
    *,
    errors: bool = False,
    max_steps: int = MAX_STEPS,
    optimiser: Optimiser = None,
    derived: bool = False,
) -> Solution:
    """One fit, from a start for the whole vector. With `derived`, their program is made ready beside the others."""
    objective = objective_of(task, batched=optimiser is not None)
    theta = objective.starting_at(_before_effects(task, start, max_steps) if task.space.integrated.any() else start)
    if optimiser is None and (ready := _tuned_programs(task)) and ready == objective.programs:  # nothing to prepare
        return objective.whole_solution(solve(objective, theta, errors=errors, max_steps=max_steps, optimiser=None))
    objective.begin_compiling(hessian=errors)
    if derived:
        begin_compiling_derived(evaluator_of(task), start)
    began = time.perf_counter() - seconds_waited()
    solution = solve(objective, theta, errors=errors, max_steps=max_steps, optimiser=optimiser)
    if optimiser is None and chosen_tier() is None:
        _count(task, time.perf_counter() - seconds_waited() - began)
    return objective.whole_solution(solution)


def conditional_directions(task: Task, solution: Solution, width: int) -> Iterator[np.ndarray]:
    """Blocks of the directions, each a standard error long, that `solution.covariance_factor` is too small to hold."""
    return iter(()) if solution.conditional_se is None else _laplace(task).conditional_directions(solution, width)


def whole_covariance_factor(task: Task, solution: Solution) -> np.ndarray | None:
    """Directions, each a standard error long, that make up the whole covariance. None if there are no errors."""
    if solution.covariance_factor is None:
        return None
    rest = (np.sqrt(solution.inflation) * block for block in conditional_directions(task, solution, 16))
    return np.vstack([solution.covariance_factor, *rest])


def with_drawn_effects(task: Task, solution: Solution, random: np.random.Generator) -> np.ndarray:
    """The estimates, with any effects drawn once from their Laplace distribution given the data."""
    return _laplace(task).with_drawn_effects(solution, random) if task.space.latent.any() else solution.theta


def conditional(task: Task, theta: np.ndarray) -> "Conditional":
    return _laplace(task).conditional(theta)


def marginal_gradient(task: Task, theta: np.ndarray) -> np.ndarray:
    """Of the Laplace approximation, over the whole vector."""
    return _laplace(task).whole_gradient(theta)
