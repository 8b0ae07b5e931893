"""What models of one flat table share: any column that is not a count is a dimension for rules."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from ..engine.problem import AbstractKernel, Problem
from ..errors import InputError
from ..inference.design import Design, Source
from ..inference.model import Rules, some
from ..io.table import FirstRow, Table
from ..labels import RESERVED, Dimension, as_label, in_order
from ..parameters.resolve import Quantity, resolve
from ..parameters.space import Guess, build_space
from .builtin import BuiltInModel

Axis = list[tuple[Dimension, np.ndarray]]


def label_axis(table: Table, columns: Iterable[str], reserved: Iterable[str] = ()) -> Axis:
    """Each column as a dimension, with every row's position along it."""
    axis = []
    for name in columns:
        if name in (*RESERVED, *reserved):
            raise table.fault(f"a column cannot be called {name!r} here, as that name has another meaning.")
        origin, (codes, labels) = FirstRow([(table, name)]), table.labels(name)
        levels = in_order(origin.labels())
        if table.numeric(name)[0].all():
            levels = tuple(sorted(levels, key=lambda level: float(level)))
        dimension = Dimension(name, levels, origin=origin)
        axis.append((dimension, np.array([dimension.find(label) for label in labels])[codes]))
    return axis


def row_axis(table: Table) -> Axis:
    """The rows by the names that messages give them, unless those repeat."""
    labels = tuple(map(as_label, table.rows.tolist()))
    return [
        (
            Dimension("row", labels if len(set(labels)) == len(labels) else tuple(range(len(labels)))),
            np.arange(len(labels)),
        )
    ]


class RowModel(BuiltInModel):
    """A model whose data are the first of its `TABLES`."""

    @property
    def _table(self) -> Table:
        if self.TABLES[0] not in self._tables:
            raise InputError(f"this model needs a table of {self.TABLES[0]}.")
        if not len(table := self._tables[self.TABLES[0]]):
            raise table.fault("it has no rows.")
        return table

    def _years(self) -> Sequence[int]:
        return np.unique(self._table.whole("year")).tolist() if "year" in self._table else ()

    def _peeled(self, year: int) -> Self:
        return self._without(None, {"year": [later for later in self._years() if later > year]})

    def _without(self, source: str | None, where: Mapping[str, Sequence]) -> Self:
        return self.replace(**{self.TABLES[0]: self._table.subset(~some(self._table.matching(where), where))})

    def _with_counts(self, source: Self, counts: Mapping[str, np.ndarray]) -> Self:
        table = source._table
        for name, values in counts.items():
            table = table.with_column(name, np.round(values).astype(np.int64))
        return self.replace(**{self.TABLES[0]: table}, simulated=True)


def assembled(
    quantities: Iterable[Quantity],
    rules: Rules,
    guesses: Mapping[str, Guess],
    room: int,
    kernel: AbstractKernel,
    data: tuple[str, Any, Source],
) -> Design:
    """The design of a model with one source of data, whose kernel takes every quantity at its whole shape."""
    resolved = {each.name: resolve(each, rules.get(each.name, ())) for each in quantities}
    space, (name, observed, source) = build_space(resolved.values(), guesses, rules, room), data
    cells = {key: space.cells(key).widened(each.quantity.layout.shape) for key, each in resolved.items()}
    notes = tuple(note for each in resolved.values() for note in each.notes)
    return Design(Problem(space.mapping(cells), kernel, {name: observed}), space, {}, {name: source}, notes)
