"""How a model meets its data at one point, and why it cannot if it cannot."""

from typing import NamedTuple

import numpy as np

from ..engine.curvature.delta import begin_compiling_derived
from ..engine.evaluator import Evaluator, outcome
from ..engine.fitting import evaluator_of
from ..engine.padding import cropped
from ..engine.solution import Solution
from ..errors import InputError, listing
from .definition import Definition
from .design import Design


def begin_compiling_tables(design: Design) -> None:
    """Compile the programs for residuals and derived quantities on a spare core, ahead of a fit."""
    Evaluator(design.problem).begin(outcome, design.space.start)
    if design.derived:
        begin_compiling_derived(evaluator_of(design), design.space.start)


class Outcome(NamedTuple):
    """How a model meets its data at one point."""

    log_likelihoods: dict[str, float]  # of each component
    compared: dict[str, list[np.ndarray]]  # each source's observations, their expectations and their residuals
    measures: dict[str, str]  # what each source's log density is the log of

    @classmethod
    def at(cls, design: Design, theta: np.ndarray) -> "Outcome":
        found, compared, measures = Evaluator(design.problem).run(outcome, theta), {}, {}
        for name, source in design.sources.items():
            ((measures[name], arrays),) = found["compared"][name].items()
            compared[name] = [cropped(each, source.layout.shape) for each in arrays]
        return cls({name: float(value) for name, value in found["log_likelihoods"].items()}, compared, measures)


def refuse_undefined(definition: Definition, solution: Solution) -> None:
    """Raise if the input was at fault, saying why the objective was undefined before the fit had begun."""
    definition.refuse_unfittable()
    if np.isfinite(solution.objective):
        return
    found = Outcome.at(definition.design, solution.theta)
    broken = [name for name, value in found.log_likelihoods.items() if not np.isfinite(value)]
    if solution.failure == "effects" and not broken:
        return
    for name in broken:
        if source := definition.design.sources.get(name):
            observed, expected, residual = (each.ravel() for each in found.compared[name])
            for cell in np.flatnonzero(source.layout.present.ravel() & ~np.isfinite(residual))[:1]:
                cause = (
                    f"{observed[cell]:g} is observed at {source.layout.describe(cell) or 'its one cell'}, "
                    f"where the model expects {expected[cell]:g} and allows no such value. Check the row, and "
                    "any rate or standard deviation that is fixed at 0."
                )
                if np.isnan(expected[cell]):
                    cause = (
                        f"the model can expect nothing at {source.layout.describe(cell) or 'its one cell'}. Check "
                        "the known and starting values: one may be in the wrong unit, or take more fish "
                        "than there are."
                    )
                if source.table is not None and source.rows is not None and source.rows.flat[cell] >= 0:
                    raise source.table.fault(cause, source.rows.flat[cell])
                raise InputError(f"{name}: {cause}")
    raise InputError(
        f"{listing(broken) or 'a prior'}: the objective is undefined at the starting values. "
        "Check the data and the known values, or give the rules a start."
    )
