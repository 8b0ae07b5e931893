"""Tables that bear on a few rates alone: double tags, reward tags, telemetry and a prior on movement."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import jax
import numpy as np

from ...design.design import Source
from ...errors import counted
from ...io.table import Table
from ...labels import Layout, distinct
from ...parameters.mapping import CellMap
from ...parameters.space import ParameterSpace
from ..rows import label_axis
from ..sca.data import CatchData
from .places import Places

SIDE_TABLES = ("double_tags", "reward_tags", "telemetry", "movement_prior")


def within(tables: Mapping[str, Table], data: CatchData, places: Places) -> tuple[dict[str, Table], list[str]]:
    """The tables without any rows after the model's last year, and notes of those."""
    kept, notes, last = dict[str, Table](), [], data.year.array[-1]
    for name, table in tables.items():
        if not len(table):
            raise table.fault("it has no rows.")
        for dimension in (data.age, places.origin, places.sex) if "to_region" in table else ():
            if dimension and dimension.name in table:
                table.positions(dimension.name, dimension)
        later = table.whole("year") > last if "year" in table else np.zeros(len(table), bool)
        note = (
            f"{table.name}: {counted(later.sum(), 'row')} after {last} went unused. Without the column year, all count."
        )
        notes += [note] * bool(later.any())
        kept |= {} if later.all() else {name: table.subset(~later)}
    return kept, notes


def at_rows(space: ParameterSpace, name: str, table: Table) -> CellMap:
    """A quantity's map with a cell for each row of a table, or for shares a whole set of them."""
    layout, shares = space.quantities[name].layout, space.quantities[name].quantity.share_axes
    columns = [column for column in layout.shown if column not in shares[-1:] and len(layout.dimensions[column]) > 1]
    for column in (column for column in columns if column not in table):
        raise table.fault(f"{name} varies by {column}, so it needs a column {column!r}.")
    if "reward" in columns and "reward_released" in table:
        raise table.fault(
            "its column 'reward' holds counts, so reporting cannot vary by a column of releases of that name too."
        )
    cells = np.flatnonzero(layout.present)
    both = [np.r_[layout.at(column, cells), table.positions(column, layout.dimensions[column])] for column in columns]
    first, member = distinct(both, len(cells) + len(table))
    found = first[member[len(cells) :]]
    table.refuse(found >= len(cells), lambda row: f"the model has no {name} for {table.describe(row, columns)}.")
    width = layout.shape[-1] if shares else 1
    shape = (-1, width) if shares else (-1,)
    return jax.tree.map(lambda array: array.reshape(shape)[cells[found] // width], space.cells(name))


@dataclass(frozen=True)
class Moves:
    """Amounts by where fish started, and by where they went. A missing row is 0."""

    table: Table
    starts: Table  # a row for each start
    amounts: np.ndarray  # start, to_region
    rows: np.ndarray
    layout: Layout

    @property
    def source(self) -> Source:
        size = int(self.amounts.sum())
        return Source(self.layout, "other", "moves", self.table, self.rows, size)


def _moves(table: Table, amounts: np.ndarray, places: Places) -> Moves:
    columns = [column for column in table.columns if column in ("year", "stock", "sex", "age", "region")]
    axis, to = label_axis(table, columns), table.positions("to_region", places.to_region)
    first, start = distinct([at for _, at in axis], len(table))
    table.refuse_duplicates([start, to], [*columns, "to_region"])
    found, rows = np.zeros((len(first), len(places.region))), np.full((len(first), len(places.region)), -1)
    found[start, to], rows[start, to] = amounts, np.arange(len(table))
    return Moves(
        table, table.taken(first), found, rows, Layout.of([(d, at[first]) for d, at in axis], places.to_region)
    )


def _expect(table: Table, places: Places, *columns: str) -> None:
    table.expect([places.origin.name, "to_region", *columns], ["year", "age", *["sex"] * bool(places.sex)])


def read_telemetry(table: Table, places: Places) -> Moves:
    _expect(table, places, "fish")
    return _moves(table, table.counts("fish"), places)


def read_prior(table: Table, places: Places) -> tuple[Moves, float]:
    """Dirichlet's parameters, and the log of its constant."""
    _expect(table, places, "share", "size")
    share, size = (table.numbers(column, empty=False) for column in ("share", "size"))
    shares, found = _moves(table, share, places), _moves(table, share * size, places)
    sums = shares.amounts.sum(axis=1)
    shares.starts.refuse(np.abs(sums - 1) > 0.015, lambda row: f"the shares from here sum to {sums[row]:.3g}, not 1.")
    sizes = np.where(found.rows < 0, np.nan, size[found.rows])
    found.starts.refuse(
        ~(np.nanmin(sizes, 1) > 0) | (np.nanmin(sizes, 1) < np.nanmax(sizes, 1)),
        "the rows from here need one size, above 0.",
    )
    gammaln = np.vectorize(math.lgamma, otypes=[float])
    return found, float(gammaln(found.amounts.sum(axis=1)).sum() - gammaln(found.amounts[found.amounts > 0]).sum())
