"""Sheets that are laid out for the eye: with footnotes under them, or with a header of two rows."""

import re
from typing import Any

from ..errors import listing
from .cells import number, plain
from .grids import Grid
from .headers import label_in, measure_in
from .table import column_name

MOST_TITLES = 50
_FOOTNOTE = re.compile(
    r"[*\u2020\u2021\u00a7\u00b9\u00b2\u00b3]+\s*\w|(data )?(sources?|notes?|footnotes?|n\.?b\.?)\s*(:|$)", re.I
)


def without_footnotes(grid: Grid, top: int) -> Grid:
    """Less the last rows, where each is one piece of text under a column of numbers, or opens as a footnote does."""
    end = len(grid.records)

    def is_footnote(record: list[Any]) -> bool:
        places = [place for place, cell in enumerate(record) if plain(cell)]
        if not places or number(text := plain(record[places[0]])) is not None:
            return False
        if _FOOTNOTE.match(text) and (len(places) == 1 or len(record) != len(grid.records[top]) or " " in text):
            return True
        above = [each[places[0]] if places[0] < len(each) else "" for each in grid.records[top + 1 : top + 4]]
        return len(places) == 1 and " " in text and all(number(cell) is not None for cell in above)

    while (
        end > top + 2
        and sum(bool(plain(cell)) for cell in grid.records[top]) > 1
        and is_footnote(grid.records[end - 1])
    ):
        end -= 1
    if end == len(grid.records):
        return grid
    note = f"{grid.name}: row {listing(grid.rows[end:])} went unused, as a footnote."
    return grid._replace(records=grid.records[:end], rows=grid.rows[:end], notes=[*grid.notes, note])


def _paired(upper: list[Any], lower: list[Any]) -> tuple[dict[int, str], dict[int, tuple[str, str]]] | None:
    """The columns that all share, and each other one's series and name, if the upper row heads groups of the lower."""
    width = max(len(upper), len(lower))
    above, below = ([plain(cell) for cell in row] + [""] * (width - len(row)) for row in (upper, lower))
    shared, grouped, group = dict[int, str](), dict[int, tuple[str, str]](), ""
    for place, (high, low) in enumerate(zip(above, below, strict=True)):
        if (high or low) and not group and (not high or not low or high == low or label_in(column_name(low))):
            shared[place] = low or high
        elif high and not low:
            shared[place] = high
        elif low:
            grouped[place] = (group := high or group), low
    groups, names = ({pair[side] for pair in grouped.values()} for side in (0, 1))
    spanning = any(not above[place] for place in grouped)
    if not spanning or len(set(grouped.values())) < len(grouped) or any(number(each) is not None for each in groups):
        return None
    if not any(label_in(column_name(name)) for name in shared.values()):
        return None
    measures = [any(measure_in(column_name(each)) for each in side) for side in (groups, names)]
    if measures == [True, False] and all(number(each) is None for each in names):  # the fleets are underneath
        return shared, {place: pair[::-1] for place, pair in grouped.items()}
    return (shared, grouped) if len(groups) > 1 and len(names) < len(grouped) else None


def with_one_header(grid: Grid, stated: list[str]) -> Grid:
    """A header of fleets over their columns becomes a column `fleet`. `stated` are the columns that the user adds."""
    for top in range(min(len(grid.records) - 2, MOST_TITLES)):
        if sum(number(cell) is not None and bool(plain(cell)) for cell in grid.records[top]) > 1:
            break
        if not (found := _paired(*grid.records[top : top + 2])):
            continue
        shared, grouped = found
        known = {label_in(column_name(name)) for name in (*shared.values(), *stated)}
        dimension = "region" if "fleet" in known else "fleet"
        series, names = ([*dict.fromkeys(pair[side] for pair in grouped.values())] for side in (0, 1))
        places = {pair: place for place, pair in grouped.items()}
        records, rows = [[*shared.values(), dimension, *names]], [grid.rows[top + 1]]
        grid = without_footnotes(grid, top + 1)
        for each in series:
            own = [places.get((each, name), -1) for name in names]
            for record, row in zip(grid.records[top + 2 :], grid.rows[top + 2 :], strict=True):
                cells = [*record, *[""] * (max([*shared, *grouped]) + 1 - len(record)), ""]
                if any(plain(cells[place]) for place in (*own, *shared)):
                    records.append([*(cells[place] for place in shared), each, *(cells[place] for place in own)])
                    rows.append(row)
        note = (
            f"{grid.name}: rows {grid.rows[top]} and {rows[0]} are its header, which gives the {dimension} as "
            f"{listing(series)}."
        )
        return grid._replace(
            records=grid.records[:top] + records, rows=grid.rows[:top] + rows, notes=[*grid.notes, note]
        )
    return grid
