"""A catch-at-age model's tables, checked and laid out by series and year."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import InputError, counted, listing
from ...io.suspicion import counted_twice, nearly_zero, weights_of_fish
from ...io.table import Table
from ...labels import Dimension, spans
from ...notes import Note, caution
from ..settings import ages_setting, span, year_setting
from .ageing import read_misreading
from .composition import Composition, read_composition
from .discards import read_parents
from .gaps import on_closures, stated_closures
from .series import Series, read_series

_KEYS = ["year", "fleet", "region", "age"]
AT_AGE = "_at_age"
_MOST_CELLS = 5_000_000
_LARGE_SD = 1.0


@dataclass(frozen=True)
class Measured:
    """A number for each series and year, and perhaps age, with its error. All are NaN where it was not observed."""

    value: np.ndarray
    sd: np.ndarray  # or, where `weighted`, the multiple of sigma
    weighted: np.ndarray
    table: Table | None
    rows: np.ndarray

    @property
    def seen(self) -> np.ndarray:
        return ~np.isnan(self.value)

    @property
    def exact(self) -> np.ndarray:
        """Only effort can be."""
        return self.seen & (self.sd == 0)

    @property
    def plus(self) -> np.ndarray:
        """Of a table by age: the cells that hold all older fish too, where the model has older ones."""
        found = self.seen & (self.table.plus("age")[self.rows] if self.table else False)
        found[:, -1] = False
        return found


@dataclass(frozen=True)
class CatchData:
    year: Dimension
    age: Dimension
    series: Series
    measured: Mapping[str, Measured]  # every table but age_composition, each over all of the series
    composition: Composition | None
    driven: np.ndarray  # the fisheries whose F follows from their effort
    active: np.ndarray  # the years in which each series fished or was sampled
    notes: tuple[str, ...]
    unobserved: np.ndarray  # the years in which each fishery fished, with no data to set its F
    stated: np.ndarray  # and those in which the user has said that it was closed
    parents: np.ndarray  # for each fishery, the one whose dead discards it counts, or else itself
    misread: np.ndarray | None = None  # by series, read age, true age and year

    @property
    def fishes(self) -> np.ndarray:
        """For each series, as a column: False for one of discards."""
        return (
            np.append(self.parents == np.arange(len(self.parents)), [True] * (len(self.series) - len(self.parents)))[
                :, None
            ]
            > 0
        )

    @property
    def free(self) -> np.ndarray:
        """By fishery and year, where F is a quantity of its own."""
        return (~self.driven[:, None] & (self.active & self.fishes)[: len(self.driven)]) | self.unobserved


def _check_header(name: str, table: Table) -> None:
    if name == "age_composition":
        table.expect(["year", "age"], ["fleet", "region", "count", "proportion", "sample_size"])
        if ("count" in table) == ("proportion" in table):
            raise table.fault("it needs either a column 'count' or a column 'proportion'.")
    else:
        if "age" in table and name in ("catch", "index"):
            raise table.fault(f"it has a column 'age'. Give it as {name}{AT_AGE}, or give totals and age_composition.")
        columns = ["age", name.removesuffix(AT_AGE)] if name.endswith(AT_AGE) else [name]
        table.expect(["year", *columns], ["fleet", "region", "sd", "weight"])
        if "sd" not in table and "weight" not in table:
            unit = "in years" if name == "mean_age" else "of the logs, so about a CV"
            raise table.fault(
                f"it needs a column 'sd' for a known error ({unit}), 'cv' or 'se', or 'weight' (an inverse "
                "variance) for one that "
                "is estimated." + " Effort without error has an sd of 0." * (name == "effort"),
                column="sd",
            )
    if not len(table):
        raise table.fault("it has no rows.")


def _measured(name: str, table: Table | None, cell: tuple[np.ndarray, ...], shape: tuple[int, ...]) -> Measured:
    found = Measured(np.full(shape, np.nan), np.full(shape, np.nan), np.zeros(shape, bool), table, np.full(shape, -1))
    if table is not None:
        table.refuse_duplicates(cell, _KEYS)
        value, sd, weight = table.numbers(name), table.numbers("sd"), table.numbers("weight")
        used = value >= 0 if name == "mean_age" else value > 0
        table.refuse(used & ~np.isnan(sd) & ~np.isnan(weight), "it has both an sd and a weight. Give one.")
        table.refuse(
            used & ~(sd > 0) & ~(weight > 0) & ~((sd == 0) & (name == "effort")),
            f"{name} needs an sd or a weight above 0. To leave it out, empty its cell.",
        )
        found.value[cell], found.rows[cell] = value, np.arange(len(table))
        found.weighted[cell] = used & (weight > 0)
        found.sd[cell] = np.where(weight > 0, np.where(weight > 0, weight, 1.0) ** -0.5, sd)
    return found


def _doubtful_errors(measured: Measured) -> list[str]:
    """A caution if most of a series' errors look to be in the units of the data, not of their logs."""
    known = (measured.seen & ~measured.weighted).reshape(len(measured.sd), -1)
    large = known & (measured.sd.reshape(known.shape) > _LARGE_SD)
    if measured.table is None or not (2 * large.sum(axis=1) > known.sum(axis=1)).any():
        return []
    return [
        caution(
            f"{measured.table.name}: sd is over {_LARGE_SD:g} in {counted(large.sum(), 'row')}, which so count "
            "for little.",
            "Give the sd of the logs: about a standard error divided by its estimate.",
        )
    ]


def _suspicions(table: Table, column: str) -> list[Note]:
    if column == "mean_age":
        return []
    found = [*nearly_zero(table, column, ["fleet", "region", "age"]), *weights_of_fish(table, column)]
    return found + ([] if column == "effort" else counted_twice(table, column, ["fleet", "region"], ["year", "age"]))


def refuse_cells(table: Table | None, rows: np.ndarray, bad: np.ndarray, cause: str) -> None:
    """Raise for the first row of `table` that fills a cell where `bad` holds."""
    if table is not None and bad.any():
        table.refuse(np.isin(np.arange(len(table)), rows[bad]), lambda row: f"{cause} ({table.describe(row, _KEYS)}).")


def _ages(tables: Mapping[str, Table], settings: Mapping[str, Any]) -> Dimension:
    if given := ages_setting(settings):
        age = Dimension("age", given)
    elif aged := [(table, "age") for table in tables.values() if "age" in table]:
        age = span("age", aged)
    else:
        raise InputError("with no age_composition to show them, the model needs its ages, such as ages = [2, 3, 4, 5].")
    if len(age) < 2:
        raise InputError("a catch-at-age model needs at least two ages: the recruits, and a plus group.", word="ages")
    return age


def _at_age(name: str, table: Table | None, cell: tuple[np.ndarray, ...], age: Dimension, total: Measured) -> Measured:
    """Catch or an index at each age, which must not repeat the `total`."""
    shape = (len(total.value), len(age), total.value.shape[1])
    if table is None:
        return _measured(name, None, (), shape)
    ages = table.whole("age")
    table.refuse(
        ~np.isin(ages, age.array),
        lambda row: f"age {ages[row]} is outside the model's ages, {spans(age.levels)}. Pool it, or remove it.",
    )
    found = _measured(name, table, (cell[0], ages - age.array[0], cell[1]), shape)
    beyond = found.seen & (np.cumsum(found.plus, axis=1) - found.plus > 0)
    refuse_cells(table, found.rows, beyond, "a younger age of this year is a plus group, which holds these fish too")
    twice = found.seen & total.seen[:, None]
    refuse_cells(table, found.rows, twice, f"{name} has this year's total too, which would count the same fish twice")
    return found


def read_catches(tables: Mapping[str, Table], settings: Mapping[str, Any], closures: bool = True) -> CatchData:
    """Without `closures`, every fishery fishes in every year."""
    ageing, tables = tables.get("ageing_error"), {name: each for name, each in tables.items() if name != "ageing_error"}
    for name, table in tables.items():
        _check_header(name, table)
    first, last = year_setting(settings, "first_year"), year_setting(settings, "last_year")
    year = span("year", [(table, "year") for table in tables.values()], first, last)
    every, notes = read_series(tables), []
    kept = {}
    for name, table in tables.items():
        inside = np.isin(table.whole("year"), year.array)
        if not inside.all():
            notes.append(f"{table.name}: {counted((~inside).sum(), 'row')} outside {spans(year.levels)} went unused.")
        if inside.any():
            kept[name] = table.subset(inside)
    catches = tables.get("catch") or tables["catch" + AT_AGE]
    if not kept.keys() & {"catch", "catch" + AT_AGE}:
        raise catches.fault(f"it has no rows in {spans(year.levels)}.")
    series = read_series(kept).within(every) if notes else every
    age, shape = _ages(kept, settings), (len(series), len(year))
    if len(series) * len(year) * len(age) > _MOST_CELLS:
        raise catches.fault(
            f"{len(series):,} series x {len(year)} years x {len(age)} ages is over the limit of {_MOST_CELLS:,} cells. "
            "Check the columns fleet and region."
        )
    cells = {name: (series.of_rows[name], table.whole("year") - year.array[0]) for name, table in kept.items()}
    measured = {
        name: _measured(name, kept.get(name), cells.get(name, ()), shape)
        for name in ("catch", "effort", "index", "mean_age")
    }
    catch, effort, index, mean_age = measured.values()

    for name in ("catch", "index"):
        key = name + AT_AGE
        measured[key] = _at_age(name, kept.get(key), cells.get(key, ()), age, measured[name])
    catch_at_age, index_at_age = measured["catch" + AT_AGE], measured["index" + AT_AGE]
    for each in (catch, index, catch_at_age, index_at_age):
        notes += _doubtful_errors(each)
    for name in (name for name in kept if name != "age_composition"):
        notes += _suspicions(kept[name], name.removesuffix(AT_AGE))

    parents = read_parents(settings.get("discards"), series)
    owner = np.append(parents, np.arange(series.fisheries, len(series)))
    fishery = (np.arange(len(series)) < series.fisheries) & (owner == np.arange(len(series)))
    refuse_cells(
        effort.table, effort.rows, (effort.rows >= 0) & ~fishery[:, None], "discards have no effort of their own"
    )
    driven = np.asarray((effort.rows >= 0).any(axis=1))
    landed = ((catch.rows >= 0) & (catch.value != 0)) | ((catch_at_age.rows >= 0) & (catch_at_age.value != 0)).any(
        axis=1
    )
    fished = np.where(driven[:, None], effort.value > 0, fishery[:, None] & (landed | (not closures)))
    caught = (catch.value > 0) | (catch_at_age.value > 0).any(axis=1)
    zeros = (effort.value == 0) | (((catch.value == 0) | (catch_at_age.value == 0).any(axis=1)) & ~caught)
    stated = fishery[:, None] & ~fished & ~caught & (zeros | stated_closures(settings.get("closures"), series, year))
    unobserved = fishery[:, None] & np.where(driven[:, None], ~fished, ~caught) & ~stated & ("unobserved" in settings)
    for number in np.flatnonzero(unobserved.any(axis=1)).tolist():
        if not (fished[number] & ~unobserved[number]).any():
            raise InputError(f"{series.name(number)} has no year with data, so nothing can show its unobserved years.")
        years = spans(year.array[unobserved[number]].tolist())
        notes.append(
            f"Fished but unobserved, with F from the series' {settings['unobserved']}: {series.name(number)} in "
            f"{years}."
        )
    fished = (fished | unobserved)[owner]
    if (free := np.flatnonzero(fishery & ~driven).tolist()) and driven.any():
        idle = "this series has effort but no catch, and another has catch but no effort. Check their names"
        refuse_cells(effort.table, effort.rows, (effort.rows >= 0) & ~landed.any(axis=1, keepdims=True), idle)
        notes.append(f"With no effort, F is free in each year for {listing(map(series.name, free))}.")
    unclear = (effort.rows >= 0) & ~effort.seen & (catch.value != 0)
    unclear |= (catch.rows >= 0) & ~catch.seen & (effort.rows < 0) & ~fished
    no_log = "is 0, which has no log."
    for each, open_ in ((catch, fished), (catch_at_age, fished[:, None])):
        small = "Empty the cell to leave it out, or give a small value"
        lacking = "catch without effort: the effort table has none for this row, and unobserved is not given"
        refuse_cells(each.table, each.rows, (each.value > 0) & ~open_, lacking)
        refuse_cells(
            each.table, each.rows, (each.value == 0) & open_, f"there was fishing, but the catch {no_log} {small}"
        )
        np.copyto(each.value, np.nan, where=~open_)
    for each in (index, index_at_age):
        refuse_cells(
            each.table, each.rows, each.value == 0, f"the index {no_log} Give zeros='omit', 'half' or a number"
        )
    effort.value[~fished | unobserved] = np.nan
    outside = (mean_age.value < age.array[0]) | (mean_age.value > age.array[-1])
    refuse_cells(
        mean_age.table,
        mean_age.rows,
        outside,
        f"the mean age is outside the model's ages, {spans(age.levels)}",
    )

    closed = ~fished & fishery[:, None]
    shut = "a sample from a fishery in a year when it has no effort, or no catch"
    refuse_cells(mean_age.table, mean_age.rows, closed & mean_age.seen, shut)
    by_age = (catch_at_age.seen | index_at_age.seen).any(axis=1)
    active, composition = fished | index.seen | mean_age.seen | by_age, None
    if aged := kept.get("age_composition"):
        composition = read_composition(aged, cells["age_composition"], age, shape, notes, settings.get("empty_ages"))
        refuse_cells(aged, composition.rows, closed & ~np.isnan(composition.counts), shut)
        twice = "these ages are in catch_at_age or index_at_age too, which would count the same fish twice"
        refuse_cells(aged, composition.rows, by_age & ~np.isnan(composition.counts), twice)
        active |= ~np.isnan(composition.counts).all(axis=0)
    for number in np.flatnonzero(closed.any(axis=1)).tolist():
        empty = " Their cells are empty, not 0." if unclear[number].any() else ""
        years = spans(year.array[closed[number]].tolist())
        notes.append(f"Closed, with no catch or effort and so F = 0: {series.name(number)} in {years}.{empty}")
    notes += on_closures(closed, stated, fished, series, year)
    if not (catch.seen.any() or catch_at_age.seen.any()):
        raise catches.fault("it has no catch above 0.")
    sampled = by_age | mean_age.seen | (~np.isnan(composition.counts).all(axis=0) if composition else False)
    misread, n = (
        None if ageing is None else read_misreading(ageing, series, age, year, sampled, notes),
        series.fisheries,
    )
    rest = tuple(notes), unobserved[:n], stated[:n], parents, misread
    return CatchData(year, age, series, measured, composition, driven[:n], active, *rest)


def unsampled(year: Dimension, age: Dimension, fleet: Dimension, region: Dimension) -> CatchData:
    """Every fleet fishing in every region and year, with nothing observed."""
    positions = np.indices((len(fleet), len(region))).reshape(2, -1).T
    shape = len(positions), len(year)
    measured = {name: _measured(name, None, (), shape) for name in ("catch", "effort", "index", "mean_age")}
    series = Series(fleet, region, positions, len(positions), {})
    none = np.zeros(shape, bool)
    return CatchData(year, age, series, measured, None, none[:, 0], ~none, (), none, none, np.arange(len(series)))
