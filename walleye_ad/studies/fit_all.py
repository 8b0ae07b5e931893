"""Fit a list of models."""

from collections import defaultdict
from collections.abc import Iterable

import jax

from ..design.design import Design
from ..engine.batch.batching import POOLED, Batching, Method, Pilot, can_pool, fly_pilot, pooled, solve_all, solve_each
from ..engine.programs.program import shape_of
from ..engine.solution import Solution
from ..errors import InputError
from ..io.digest import digest
from ..models.base import AbstractModel
from ..results.estimates import summarised
from ..results.fit import Fit

_FEW = 16  # fewer models alike than this would not repay a pilot, or programs tuned for their shape
_PILOTS = 3  # how many to try


def _pilot(designs: list[Design]) -> Pilot | None:
    """From the first design that converges, in an order set by their data and not by their places in the list."""
    if len(designs) < _FEW:
        return None
    keys = [digest([design.space.start, design.space.information]) for design in designs]
    if len(set(keys)) < len(keys):  # as for a user's model, whose start ignores its data. This is slower.
        keys = [key + digest(jax.tree.leaves(d.problem)) for key, d in zip(keys, designs, strict=True)]
    ranked = [designs[number] for number in sorted(range(len(designs)), key=keys.__getitem__)]
    together = [pooled(ranked[:POOLED])] if can_pool(ranked[0]) else []
    return next(filter(None, map(fly_pilot, [*together, *ranked[:_PILOTS]])), None)


def fit_all(
    models: Iterable[AbstractModel],
    *,
    errors: bool = True,
    method: Method = "auto",
    workers: int | None = None,
    memory_gb: float = 1.0,
) -> list[Fit]:
    """Fit each model, and return the fits in order. Models of one shape are compiled once.

    Each fit has its own status. A model that `fit` would refuse gives a fit that has not converged, and says why.

    Args:
        models: Any models, of one kind or several.
        errors: Whether to form each Hessian and give standard errors.
        method: "threads" keeps a CPU's cores busy, and "vmap" runs many fits at once on every device. "auto"
            takes the first on a CPU and the second on a GPU.
        workers: How many threads; by default enough to keep every core busy.
        memory_gb: How much of each device's memory "vmap" may use.
    """
    batching, given = Batching(method, workers, memory_gb), list(models)
    alike = defaultdict(list)
    for number, model in enumerate(given):
        if not isinstance(model, AbstractModel):
            raise InputError(f"item {number} of models is a {type(model).__name__}, not a model.")
        problem, space = model.definition.design.problem, model.definition.design.space
        slots = [cells.slot for cells in problem.parameters.cells.values()]
        alike[
            shape_of(problem),
            digest([jax.tree.leaves(slots), space.phase, space.lower, space.upper, space.free, space.integrated]),
        ].append(number)

    solutions: dict[int, Solution] = {}
    for numbers in alike.values():
        if batching.vectorised or len(numbers) >= _FEW:
            designs = [given[number].definition.design for number in numbers]
            solutions |= zip(numbers, solve_all(designs, _pilot(designs), errors, batching), strict=True)
    rest = [number for number in range(len(given)) if number not in solutions]
    solutions |= zip(
        rest, solve_each([given[number].definition.design for number in rest], errors, batching), strict=True
    )
    return [summarised(Fit, model, solutions[number], errors) for number, model in enumerate(given)]
