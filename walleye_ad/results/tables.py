"""A fit's estimates and residuals under the user's labels."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ..design.definition import Defined, Definition, lengthened
from ..design.design import Design
from ..design.outcome import Outcome
from ..engine.curvature.covariance import standard_errors
from ..engine.curvature.delta import OWN_VARIANCE, directions_at_once
from ..engine.fitting import evaluator_of
from ..engine.problem import Vector
from ..engine.programs.program import Program
from ..engine.solution import Solution
from ..errors import InputError
from ..labels import Layout
from ..notes import Note, as_notes
from ..parameters.links import Link
from ..parameters.mapping import ParameterMap
from .basis import basis
from .delta import Cells, at_limits, cells_with_errors, changes_along, changes_in_derived, derived_cells, ruled_cells
from .status import SIDES, remarks

_DERIVED = "the derived quantity"


@dataclass(frozen=True)
class Entry:
    """What a fit's index says of a table."""

    caption: str
    kind: str  # "estimated", "known" or "derived" for a quantity; a source's own kind for data
    link: Link = Link.IDENTITY
    floor: Any = None  # as for a Quantity, by row


def _log_priors(design: Design, solution: Solution) -> np.ndarray:
    with np.errstate(all="ignore"):
        return design.problem.parameters.log_prior(solution.theta, np)


def components_of(design: Design, solution: Solution, outcome: Outcome) -> pd.DataFrame:
    """The log density of each source of data, prior and penalty."""
    likelihoods, prior = outcome.log_likelihoods, _log_priors(design, solution)
    space, sources = design.space, design.sources
    rows = [
        (
            name,
            "penalty" if name in design.penalties else "data",
            int(sources[name].layout.present.sum()) if name in sources else 0,
            likelihoods[name],
        )
        for name in dict.fromkeys([*sources, *likelihoods])
    ]
    for name, entries in space.entries.items():
        if count := sum(rule.prior is not None for rule in space.quantities[name].rules):
            rows.append((name, "prior", count, float(prior[entries].sum())))
    if space.penalties is not None:
        penalty, drawn = (
            design.problem.parameters.log_penalty(solution.theta, np),
            np.asarray(space.penalties.like.drawn),
        )
        rows += [
            (name, "penalty", int(drawn[at].sum()), float(penalty[at].sum()))
            for name, at in space.entries.items()
            if drawn[at].any()
        ]
    if space.integrated.any():  # the effects' own density, and the volume about their mode
        rest = -solution.objective - sum(row[3] for row in rows)
        rows.append(("integration", "effects", int(space.integrated.sum()), rest))
    table = pd.DataFrame(rows, columns=["component", "kind", "n", "log_density"])
    return table.assign(share=table["log_density"] / (-solution.objective or np.nan))


class Results:
    """What diagnostics, studies and advice may ask of a fit. Each table is worked out when it is first asked for."""

    def __init__(self, model: Defined, solution: Solution) -> None:
        self._model, self.solution = model, solution

    @cached_property
    def model(self) -> Defined:
        return self._model

    @property
    def definition(self) -> Definition:
        return self.model.definition

    @cached_property
    def design(self) -> Design:
        """That which was fitted. The solution's arrays are over its parameter vector."""
        return self.definition.design

    def of_solution(self, solution: Solution) -> "Results":
        """Those of another solution of the same design."""
        return Results(lengthened(self.model, len(self.design.space.start)), solution)

    def written(self) -> dict[str, Any]:
        """The model, for a saved fit."""
        return self.definition.written()

    @property
    def files(self) -> set[Path]:
        """Those that the model was read from."""
        return self.definition.files()

    @property
    def checksums(self) -> Sequence[tuple[Path, str]]:
        """Of those files."""
        return self.definition.checksums()

    @property
    def settings(self) -> Mapping[str, Any]:
        return self.definition.settings

    @property
    def is_built_in(self) -> bool:
        """Whether the names of its quantities are the library's own."""
        return self.definition.BUILT_IN

    @property
    def inherited(self) -> tuple[Note, ...]:
        """The Cautions that the model's tables came with."""
        return self.definition.inherited()

    @cached_property
    def plain_notes(self) -> tuple[Note, ...]:
        """Those that need no residuals."""
        return as_notes([*self.design.notes, *remarks(self.solution, self.design.space)])

    def notes(self) -> tuple[Note, ...]:
        return as_notes([*self.plain_notes, *([] if self.solution.failure else self.definition.doubts(self))])

    @cached_property
    def quantities(self) -> dict[str, Entry]:
        ruled = {
            name: Entry(each.quantity.caption, "estimated" if each.size else "known", each.quantity.link)
            for name, each in self.design.space.quantities.items()
            if name not in self.design.hidden
        }
        return ruled | {
            name: Entry(each.caption, "derived", each.link, each.floor) for name, each in self.design.derived.items()
        }

    @cached_property
    def sources(self) -> dict[str, Entry]:
        return {name: Entry(source.caption, source.kind) for name, source in self.design.sources.items()}

    @cached_property
    def derived(self) -> dict[str, Cells]:
        """Each derived quantity as an array, with its errors."""
        return derived_cells(self.design, self.solution)

    def layout(self, name: str, full: bool) -> Layout:
        """The labels of a quantity's table."""
        if name in self.design.derived:
            return self.design.derived[name].layout
        resolved = self.design.space.quantities[name]
        return resolved.quantity.layout if full else resolved.layout

    def table(self, name: str, full: bool) -> pd.DataFrame:
        """The labels, `estimate` and `se`."""
        cells = (
            self.derived[name] if name in self.design.derived else ruled_cells(name, self.design.space, self.solution)
        )
        return self.layout(name, full).frame(**cells._asdict())

    def changes(self, name: str, directions: np.ndarray, full: bool) -> np.ndarray:
        """By direction and row of the table."""
        layout, moved = self.layout(name, full), changes_along(name, self.design, self.solution.theta, directions)
        return np.array([np.broadcast_to(each, layout.shape).ravel()[layout.rows] for each in moved]).reshape(
            -1, len(layout.rows)
        )

    @cached_property
    def outcome(self) -> Outcome:
        return Outcome.at(self.design, self.solution.theta)

    def residuals(self, name: str) -> pd.DataFrame:
        observed, expected, residual = self.outcome.compared[name]
        source = self.design.sources[name]
        columns = {**source.beside, "observed": observed, "expected": expected, "residual": residual}
        return source.layout.frame(**columns)

    @property
    def log_likelihood(self) -> float:
        return -self.solution.objective - float(_log_priors(self.design, self.solution).sum())

    def components(self) -> pd.DataFrame:
        return components_of(self.design, self.solution, self.outcome)

    def parameters(self) -> pd.DataFrame:
        space, solution = self.design.space, self.solution
        entries = np.flatnonzero(solution.free)
        se = np.full(len(solution.theta), np.nan)
        if solution.covariance_factor is not None and solution.null_space is not None:
            se = np.where(
                solution.active_bounds == 0, standard_errors(solution.covariance_factor, solution.null_space), np.nan
            )
        scales = {Link.SHARE: "log ratio", Link.CORRELATION: "atanh", Link.LINEAR: "identity"}
        return pd.DataFrame({
            "parameter": space.names(entries),
            "scale": [scales.get(Link(link), Link(link).name.lower()) for link in space.link[entries]],
            "estimate": at_limits(space, solution)[entries],
            "se": se[entries],
            "gradient": solution.gradient[entries],
            "boundary": [SIDES[side] for side in solution.active_bounds[entries]],
        })  # fmt: skip

    def derive(self, function: Callable[[Mapping[str, Any]], Any]) -> Cells:
        """The model's own program gives its changes, so only the user's function is traced."""
        evaluate, design, evaluator = self.evaluator(function), self.design, evaluator_of(self.design)

        def carried_through(parameters: ParameterMap, point: tuple, changes: tuple) -> Any:
            along = partial(jax.jvp, partial(evaluate, parameters), point)
            return jax.vmap(along, out_axes=(None, 0))(changes)

        program = Program(carried_through)

        def changes(theta: np.ndarray, directions: np.ndarray) -> Any:
            values, moves = changes_in_derived(design, evaluator, theta, directions)
            return program(design.space.mapping({}), (theta, values), (directions, moves))

        (cells,) = cells_with_errors(changes, directions_at_once(evaluator), design, self.solution).values()
        return cells

    def evaluator(self, function: Callable[[Mapping[str, Any]], Any]) -> Callable[..., dict[str, Any]]:
        """A user's function of the quantities, each with an axis for every label column of its table."""
        space = self.design.space
        grids = {name: self.layout(name, False).grid() for name in self.quantities}

        def applied(cells: dict[str, Any]) -> Any:
            arrays = {name: jnp.where(grid < 0, jnp.nan, jnp.ravel(cells[name])[grid]) for name, grid in grids.items()}
            try:
                return jnp.asarray(function(arrays), float)
            except KeyError as error:
                raise InputError(f"there is no quantity {error}. The choices are {', '.join(arrays)}.") from error

        def evaluate(parameters: ParameterMap, theta: Vector, derived: dict[str, Any]) -> dict[str, Any]:
            natural = parameters.natural(theta)
            cells = {name: space.cells(name).values(natural) for name in space.quantities}
            cells |= derived
            value, own = applied(cells), {name: cells[name] for name in grids if name + OWN_VARIANCE in cells}
            if not own:
                return {_DERIVED: value}
            slopes = jax.jacfwd(lambda moved: applied(cells | moved))(own)
            parts = (jnp.tensordot(slopes[name] ** 2, cells[name + OWN_VARIANCE], own[name].ndim) for name in own)
            return {_DERIVED: value, _DERIVED + OWN_VARIANCE: sum(parts)}

        return evaluate

    @cached_property
    def basis(self) -> dict[str, Any]:
        """What another fit must share with this one, for their likelihoods to be compared."""
        return basis(self.design, self.outcome.measures)
