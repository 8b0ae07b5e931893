"""Empty years after the last, so that assessments of different lengths share a compilation."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ...inference.design import Design
from ...inference.problem import Problem
from ...labels import Layout


def with_spare_years(design: Design, spare: int) -> Design:
    """The year is the last axis of every array that has it. Nothing is observed in the new years, or shown of them."""

    def longer(array: Any, fill: float | None = None) -> Any:
        widths = [(0, 0)] * (array.ndim - 1) + [(0, spare)]
        return np.pad(array, widths, "edge") if fill is None else np.pad(array, widths, constant_values=fill)

    def labelled(layout: Layout) -> Layout:
        positions = {**layout.positions, "year": longer(layout.positions["year"])}
        return Layout(layout.dimensions, positions, longer(layout.present, False))

    problem = design.problem
    kernel: Any = problem.kernel
    cells = {
        name: replace(each, slot=None if each.slot is None else longer(each.slot, -1), fixed=longer(each.fixed, 1.0))
        if "year" in design.space.quantities[name].quantity.layout.dimensions
        else each
        for name, each in problem.parameters.cells.items()
    }
    yearly = jax.tree.map(longer, {name: getattr(kernel, name) for name in ("errors", "oldest")})
    yearly |= jax.tree.map(lambda mask: longer(mask, False), {"spawned": kernel.spawned, "free": kernel.free})
    observed = {name: longer(values, np.nan) for name, values in problem.observed.items()}
    return replace(
        design,
        problem=Problem(design.space.mapping(cells), replace(kernel, **yearly), observed),
        derived={name: replace(each, layout=labelled(each.layout)) for name, each in design.derived.items()},
        sources={
            name: replace(each, layout=labelled(each.layout), rows=longer(each.rows, -1))
            for name, each in design.sources.items()
        },
        by_year=design.by_year and design.by_year._replace(years=design.by_year.years + spare),
    )
