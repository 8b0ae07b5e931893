"""What models of one flat table share: any column that is not a count is a dimension for rules."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from ..design.definition import Arguments, Fitted, some
from ..design.misfit import differ
from ..engine.padding import CellMaps, Padding
from ..engine.problem import AbstractKernel, Observed
from ..errors import InputError, listing
from ..io.table import FirstRow, Table
from ..labels import RESERVED, Dimension, as_label, in_order
from ..notes import Note, caution
from .tabular import TabularDefinition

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


class RowKernel(AbstractKernel):
    """A kernel whose arrays, quantities and observations all have the table's rows as their last axis."""

    UNOBSERVED: ClassVar[float] = np.nan  # what a spare row observes

    def padded(self, pad: Padding, cells: CellMaps, observed: Observed) -> tuple[Self, CellMaps, Observed]:
        rows = pad.rows("row", next(iter(observed.values())).shape[-1])
        return rows(self), rows.cells(pad.estimable(cells)), rows(observed, fill=self.UNOBSERVED)


class RowDefinition(TabularDefinition):
    """A model whose data are the first of its tables."""

    @property
    def table(self) -> Table:
        if self.kind.tables[0] not in self.tables:
            raise InputError(f"this model needs a table of {self.kind.tables[0]}.")
        if not len(table := self.tables[self.kind.tables[0]]):
            raise table.fault("it has no rows.")
        return table

    def on_pooling(
        self, fitted: Fitted, quantities: Sequence[str], outcome: Sequence[str] = (), counts: bool = True
    ) -> list[Note]:
        """A Caution if these quantities have no rules, and the one source plainly differs by a column of labels."""
        if self.rules.keys() & set(quantities):
            return []
        ((name, source),) = fitted.design.sources.items()
        residuals = fitted.residuals(name)
        labels = [each for each in source.layout.shown if each not in ("row", "years_at_liberty", *outcome)]
        unlike = [each for each in labels if differ(residuals, [each, *outcome], counts)]
        finding = f"the default {' and '.join(quantities)} cannot vary by {listing(unlike)}, but the data plainly do."
        return [caution(finding, f"Give {quantities[-1]}=wa.Estimate(by={unlike}), or any rule of your own.")] * bool(
            unlike
        )

    def years(self) -> Sequence[int]:
        return np.unique(self.table.whole("year")).tolist() if "year" in self.table else ()

    def peeling(self, year: int) -> Arguments:
        return self.leaving_out(None, {"year": [later for later in self.years() if later > year]})

    def leaving_out(self, source: str | None, where: Mapping[str, Sequence]) -> Arguments:
        return dict(**{self.kind.tables[0]: self.table.subset(~some(self.table.matching(where), where))})

    def taking_counts(self, source: Self, counts: Mapping[str, np.ndarray]) -> Arguments:
        table = source.table
        for name, values in counts.items():
            table = table.with_column(name, np.round(values).astype(np.int64))
        return dict(**{self.kind.tables[0]: table}, simulated=True)

    def taking_draws(self, source: Self, drawn: Mapping[str, Any]) -> Arguments:
        """Each source of data is the column of its name."""
        table = source.table
        for name, values in drawn.items():
            table = table.with_column(name, values)
        return {self.kind.tables[0]: table, "simulated": True}
