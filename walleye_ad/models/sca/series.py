"""Which fleets and regions a catch-at-age model has. A series is one fleet in one region."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...errors import listing, suggestion
from ...io.table import FirstRow, Table
from ...labels import Dimension, Label, in_order

FISHERY, SURVEY = ("catch", "catch_at_age", "effort"), ("index", "index_at_age")
SAMPLES = ("age_composition", "mean_age")


@dataclass(frozen=True)
class Series:
    """The fisheries come first, then the surveys."""

    fleet: Dimension
    region: Dimension
    positions: np.ndarray  # series x (fleet, region)
    fisheries: int
    of_rows: Mapping[str, np.ndarray]  # for each table, the series of each row

    def __len__(self) -> int:
        return len(self.positions)

    def axis(self, part: slice = slice(None)) -> list[tuple[Dimension, np.ndarray]]:
        return [(self.fleet, self.positions[part, 0]), (self.region, self.positions[part, 1])]

    def within(self, every: "Series") -> "Series":
        """With the labels that only the years outside the model have, so that rules may still name them."""
        fleet, region = (
            replace(ours, cut=frozenset(theirs.levels) - set(ours.levels))
            for ours, theirs in ((self.fleet, every.fleet), (self.region, every.region))
        )
        return replace(self, fleet=fleet, region=region)

    def name(self, number: int) -> str:
        fleet, region = (
            self.fleet.levels[self.positions[number, 0]],
            self.region.levels[self.positions[number, 1]],
        )
        return f"{fleet} in region {region}" if self.region.shown else str(fleet)


def _only(table: Table, column: str, choices: set[Label]) -> Label:
    if len(choices) > 1:
        raise table.fault(f"it needs a column {column!r}, as there are several: {listing(in_order(choices))}.")
    return next(iter(choices))


def _fleets(tables: Mapping[str, Table]) -> tuple[set[Label], set[Label]]:
    """The fisheries and the surveys. One that no table names takes the one spare name, or a plain one."""

    def named(kinds: tuple[str, ...]) -> set[Label]:
        return FirstRow([(tables[kind], "fleet") for kind in kinds if kind in tables]).labels()

    fisheries, surveys = named(FISHERY), named(SURVEY)
    spare = named(SAMPLES) - fisheries - surveys
    lacking = [not fisheries, bool(tables.keys() & SURVEY) and not surveys]
    for found, lacks, plain in zip((fisheries, surveys), lacking, ("fishery", "survey"), strict=True):
        if lacks:
            found.update(spare if len(spare) == 1 and sum(lacking) == 1 else [plain])
    return fisheries, surveys


def read_series(tables: Mapping[str, Table]) -> Series:
    fleet_rows, region_rows = (
        FirstRow([(table, column) for table in tables.values()]) for column in ("fleet", "region")
    )
    named = bool(fleet_rows.labels())
    fisheries, surveys = _fleets(tables)
    fleet = Dimension("fleet", in_order(fisheries | surveys), named or bool(surveys), origin=fleet_rows)
    fleets = {}
    for kind, table in tables.items():
        choices = fisheries if kind in FISHERY else surveys if kind in SURVEY else fisheries | surveys
        if "fleet" not in table:
            fleets[kind] = np.full(len(table), fleet.find(_only(table, "fleet", choices)))
        else:
            fleets[kind] = table.positions("fleet", fleet)
    for kind in tables.keys() & SURVEY:
        tables[kind].refuse(
            np.isin(fleets[kind], [fleet.find(label) for label in fisheries & surveys]),
            "this fleet has catch or effort too. A fleet with an index is a survey, so give it its own name.",
        )

    # A table without regions takes each fleet's one region from the other tables.
    everywhere = region_rows.labels()
    homes: dict[int, set[Label]] = {}
    for kind, table in tables.items():
        if "region" in table:
            codes, labels = table.labels("region")
            for position, code in set(zip(fleets[kind].tolist(), codes.tolist(), strict=True)):
                homes.setdefault(position, set()).add(labels[code])
    for position in range(len(fleet)):
        homes.setdefault(position, everywhere if len(everywhere) == 1 else {"all"})
    region = Dimension("region", in_order(set().union(*homes.values())), bool(everywhere), origin=region_rows)
    cells = {}
    for kind, table in tables.items():
        if "region" in table:
            regions = table.positions("region", region)
        else:
            home = {
                position: region.find(_only(table, "region", homes[position]))
                for position in set(fleets[kind].tolist())
            }
            regions = np.array([home[position] for position in fleets[kind].tolist()], int)
        cells[kind] = fleets[kind] * len(region) + regions

    fished, surveyed = (
        np.unique(np.concatenate([cells.get(kind, np.zeros(0, int)) for kind in kinds])) for kinds in (FISHERY, SURVEY)
    )
    order = np.concatenate([fished, surveyed])
    number = np.full(len(fleet) * len(region), -1)
    number[order] = np.arange(len(order))
    for kind in set(SAMPLES) & set(tables):
        table, cell = tables[kind], cells[kind]

        def cause(row: int, table: Table = table, cell: np.ndarray = cell) -> str:
            regions = region.array[order[order // len(region) == cell[row] // len(region)] % len(region)]
            hint = suggestion(region.levels[cell[row] % len(region)], regions)
            return (
                f"unknown region for this fleet: {table.describe(row, ['fleet', 'region'])} has no catch, effort "
                f"or index. {hint}"
            )

        table.refuse(number[cell] < 0, cause)
    return Series(
        fleet,
        region,
        np.column_stack(np.divmod(order, len(region))),
        len(fished),
        {k: number[c] for k, c in cells.items()},
    )
