"""The definition of a built-in model, which is wholly described by its tables, rules and settings."""

import dataclasses
from abc import abstractmethod
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..design.definition import Arguments, Definition, Fitted
from ..design.design import Design, Source
from ..engine.problem import AbstractKernel, Problem
from ..errors import InputError, listing
from ..io.table import Table
from ..notes import Note, caution, cautions_of
from ..parameters.resolve import Quantity, resolve
from ..parameters.rules import Rules, as_written, tables_of, without_labels
from ..parameters.space import Guess
from ..results.estimates import marked

HIGHEST_RATE = 10  # of mortality: more is likely a percentage, or a catch


class Kind(NamedTuple):
    """What a model's class says of it."""

    key: str
    title: str
    tables: tuple[str, ...]
    quantities: tuple[str, ...]


class TabularDefinition(Definition):
    BUILT_IN = True

    def __init__(self, kind: Kind, tables: dict[str, Table], rules: Rules, settings: dict[str, Any]) -> None:
        self.kind, self.tables, self.rules, self.settings = kind, tables, rules, settings
        self.title, self.simulated = str(settings.get("title", kind.title)), settings.get("simulated", False)
        if not isinstance(self.simulated, bool):
            raise InputError(f"simulated must be true or false, not {self.simulated!r}.", word="simulated")
        self.read()
        self.build()

    @abstractmethod
    def read(self) -> None:
        """Check the tables and lay them out as arrays."""

    @property
    def arguments(self) -> Arguments:
        """Those that would make the model again."""
        return {**self.tables, **self.rules, **self.settings}

    def frames(self) -> dict[str, pd.DataFrame]:
        return {name: marked(self.simulated, table.frame()) for name, table in self.tables.items()}

    def rules_within(self) -> dict[str, list]:
        """The rules, for tables that have only the model's years and so no longer show what lay outside them."""
        layouts = [each.quantity.layout for each in self.design.space.quantities.values()]
        cut = {name: dimension.cut for layout in layouts for name, dimension in layout.dimensions.items()}
        if not any(cut.values()):
            return {}
        return {
            name: [kept for rule in rules if (kept := without_labels(rule, cut))] for name, rules in self.rules.items()
        }

    def _inputs(self) -> list[Table]:
        return [*self.tables.values(), *(t for rules in self.rules.values() for rule in rules for t in tables_of(rule))]

    def files(self) -> set[Path]:
        return {path for table in self._inputs() for path in table.paths}

    def checksums(self) -> list[tuple[Path, str]]:
        return [each for table in self._inputs() for each in table.checksums]

    def inherited(self) -> tuple[Note, ...]:
        return cautions_of(*self._inputs())

    def build(self) -> None:
        super().build()
        natural = self.design.space.quantities.get("natural_mortality")
        if natural is not None and (highest := natural.fixed.max()) > HIGHEST_RATE:
            cause = f"natural_mortality is {highest:g}, but is an instantaneous annual rate such as 0.25."
            raise InputError(cause, word="natural_mortality")
        if notes := dict.fromkeys(
            [*self._not_carried_over(), *(note for table in self._inputs() for note in table.notes)]
        ):
            self.design = dataclasses.replace(self.design, notes=(*notes, *self.design.notes))

    def _not_carried_over(self) -> list[Note]:
        left = self.settings.get("not_carried_over", [])
        if not isinstance(left, list) or not all(isinstance(each, str) for each in left):
            raise InputError(f"not_carried_over must be a list of sentences, not {left!r}.", word="not_carried_over")
        remedy = "Put them in by hand, or judge them harmless, and then take them out of not_carried_over."
        return [
            caution(f"these settings were not carried over, and could change the answer. {' '.join(left)}", remedy)
        ] * bool(left)

    def doubts(self, fitted: Fitted) -> list[Note]:
        space, entries = fitted.design.space, fitted.design.space.entries.get("natural_mortality", slice(0))
        held = np.flatnonzero(fitted.solution.active_bounds[entries]) + (entries.start or 0)
        finding = (
            f"{listing(space.names(held))} is at the end of its range, so the data do not determine it, and the "
            "other errors take it as known."
        )
        return [caution(finding, "Give it a value or a prior.")] * bool(len(held))

    def identity(self) -> Any:
        return self.written()

    def written(self) -> dict[str, Any]:
        rules = {name: [as_written(rule) for rule in rules] for name, rules in self.rules.items()}
        return {"model": self.kind.key, **self.frames(), **rules, **self.settings}

    def assembled(
        self,
        quantities: Iterable[Quantity],
        rules: Rules,
        guesses: Mapping[str, Guess],
        kernel: AbstractKernel,
        data: tuple[str, Any, Source],
    ) -> Design:
        """The design of a model with one source of data, whose kernel takes every quantity at its whole shape."""
        resolved = {each.name: resolve(each, rules.get(each.name, ())) for each in quantities}
        space = self.parameter_space(resolved.values(), guesses, rules)
        name, observed, source = data
        cells = {key: space.cells(key).widened(each.quantity.layout.shape) for key, each in resolved.items()}
        notes = tuple(note for each in resolved.values() for note in each.notes)
        return Design(Problem(space.mapping(cells), kernel, {name: observed}), space, {}, {name: source}, notes)
