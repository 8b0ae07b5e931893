"""Releases, effort and returns, checked and laid out by tag group, season, month, fleet and region."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import InputError, counted
from ...io.table import FirstRow, Table
from ...labels import Dimension, Layout, in_order, spans
from ..brownie.data import cohort_of, refuse_excess
from ..rows import Axis, label_axis
from ..settings import levels_setting, span, year_setting

_PLACE = ["year", "month", "region", "fleet"]
_MOST_CELLS = 50_000_000


@dataclass(frozen=True)
class MonthlyData:
    """Arrays have the axes group, season, month, fleet, region. A season is a calendar year at liberty."""

    groups: Axis
    year: Dimension
    month: Dimension
    fleet: Dimension
    region: Dimension
    years: np.ndarray  # group, season: the position of its year, which may be after the last
    released: np.ndarray
    effort: np.ndarray
    returns: np.ndarray  # NaN where there is no effort
    table: Table | None
    rows: np.ndarray
    notes: tuple[str, ...]

    def layout(self, *last: Any) -> Layout:
        """With these axes after the month."""
        grid = Layout.of(self.groups, Dimension("season", tuple(range(self.years.shape[1]))), self.month, *last)
        years = self.years.reshape(*self.years.shape, *[1] * (1 + len(last)))
        dimensions = {**grid.dimensions, "year": self.year}
        order = [*(each.name for each, _ in self.groups), *_PLACE]
        positions = {**grid.positions, "year": np.minimum(years, len(self.year) - 1)}
        return Layout(
            {name: dimensions[name] for name in order if name in dimensions},
            positions,
            grid.present & (years < len(self.year)),
        )


def _months(table: Table) -> np.ndarray:
    months = table.whole("month")
    table.refuse((months < 1) | (months > 12), lambda row: f"month is {months[row]}, but must be from 1 to 12.")
    return months


def _named(name: str, effort: Table, settings: Mapping[str, Any]) -> Dimension:
    origin = FirstRow([(effort, name)])
    levels = levels_setting(settings, f"{name}s") or in_order(origin.labels())
    return Dimension(name, levels, origin=origin) if levels else Dimension.implied(name)


def _effort(table: Table, dimensions: list[Dimension], notes: list[str]) -> np.ndarray:
    year, month = dimensions[:2]
    amounts = table.numbers("effort", empty=False)
    inside = np.isin(table.whole("year"), year.array) & np.isin(_months(table), month.array)
    if not inside.all():
        notes.append(
            f"{table.name}: {counted((~inside).sum(), 'row')} outside the model's years and months went unused."
        )
    table = table.subset(inside)
    cell = tuple(table.positions(each.name, each) for each in dimensions)
    table.refuse_duplicates(cell, _PLACE)
    effort = np.full([len(each) for each in dimensions], np.nan)
    effort[cell] = amounts[inside]
    if (gaps := np.isnan(effort) & ~np.isnan(effort).all(axis=(0, 1))).any():
        first = Layout.of(*dimensions).describe(int(gaps.argmax()))
        notes.append(
            f"{table.name}: taken as closed, with no row, are {counted(gaps.sum(), 'month')} of fisheries that "
            f"have others. The first is {first}."
        )
    return np.nan_to_num(effort)


def read_monthly(tables: Mapping[str, Table], settings: Mapping[str, Any]) -> MonthlyData:
    releases, effort, notes = tables["releases"], tables["effort"], list[str]()
    releases.expect(["year", "released"], None)
    effort.expect(["year", "month", "effort"], ["region", "fleet"])
    extras = [name for name in releases.columns if name not in ("year", "released")]
    table = tables.get("recoveries") or Table.empty("recoveries", ["release_year", *extras, *_PLACE, "recovered"])
    table.expect(["year", "month", "recovered"], ["release_year", *extras, "region", "fleet"])
    for each in (releases, effort):
        if not len(each):
            raise each.fault("it has no rows.")
    months = levels_setting(settings, "months") or tuple(np.unique(_months(effort)).tolist())
    if not set(months) <= set(range(1, 13)) or list(months) != sorted(months):
        raise InputError(f"months must be numbers from 1 to 12, in order, not {list(months)}.", word="months")
    last = year_setting(settings, "last_year") or int(effort.whole("year").max())
    year = span("year", [(releases, "year"), (effort, "year")], int(releases.whole("year").min()), last)
    if "last_year" not in settings:
        releases.refuse(releases.whole("year") > last, f"a release after the last year of effort, {last}.")
    elif (later := releases.whole("year") > last).any() or (table.whole("year") > last).any():
        notes.append(f"last_year = {last} leaves out later releases and returns.")
        releases, table = releases.subset(~later), table.subset(table.whole("year") <= last)
    month, fleet, region = (
        Dimension("month", months),
        _named("fleet", effort, settings),
        _named("region", effort, settings),
    )
    tagged, begun = releases.whole("year"), in_order(releases.whole("year").tolist())
    release_year = Dimension("release_year", begun, cut=(year.cut | set(year.levels)) - set(begun))
    groups = [
        (release_year, np.searchsorted(begun, tagged)),
        *label_axis(releases, extras, [*_PLACE, "release_year", "season"]),
    ]
    releases.refuse_duplicates([positions for _, positions in groups], ["year", *extras])

    released, recovered = releases.counts("released"), table.counts("recovered")
    group = cohort_of(
        table, releases, {each.name: (each, at) for each, at in groups if each.name in table or np.ptp(at)}
    )
    season = table.whole("year") - tagged[group]
    table.refuse(season < 0, "a return before its release.")
    refuse_excess(table, releases, group, recovered, released)
    place = table.positions("fleet", fleet), table.positions("region", region)
    table.refuse_duplicates(
        [group, season, _months(table), *place], [name for name in table.columns if name != "recovered"]
    )
    if (follow_up := year_setting(settings, "follow_up")) == 0:
        raise InputError("follow_up counts the release year, so it must be 1 or more.", word="follow_up")
    seasons = min(follow_up or len(year), len(year))
    shape = len(released), seasons, len(month), len(fleet), len(region)
    if np.prod(shape, dtype=float) > _MOST_CELLS:
        raise InputError(
            "{} groups x {} years x {} months x {} fleets x {} regions is too large. Set follow_up.".format(*shape)
        )
    used = (season < (follow_up or np.inf)) & np.isin(_months(table), months)
    if left := recovered[~used].sum():
        notes.append(
            f"{counted(left, 'return')} came outside months {spans(months)} or after the follow-up, and went unused."
        )
    table.refuse(
        used & (recovered > 0) & (table.whole("year") > last), f"a return after the last year of effort, {last}."
    )
    used &= table.whole("year") <= last
    years = (tagged - year.levels[0])[:, None] + np.arange(seasons)
    fishing = _effort(effort, [year, month, fleet, region], notes)
    fishing = fishing[np.minimum(years, len(year) - 1)] * (years < len(year))[..., None, None, None]
    at = tuple(codes[used] for codes in (group, season, np.searchsorted(months, _months(table)), *place))
    returns, rows = np.zeros(shape), np.full(shape, -1)
    returns[at], rows[at] = recovered[used], np.flatnonzero(used)
    unfished = np.isin(np.arange(len(table)), rows[(returns > 0) & (fishing == 0)])
    table.refuse(unfished, lambda row: f"a return where {effort.name} has no effort ({table.describe(row, _PLACE)}).")
    returns[fishing == 0] = np.nan
    return MonthlyData(groups, year, month, fleet, region, years, released, fishing, returns, table, rows, tuple(notes))
