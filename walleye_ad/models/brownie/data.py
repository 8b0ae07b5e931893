"""Releases and recoveries, checked and laid out by cohort."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...design.definition import some
from ...errors import InputError, counted, suggestion
from ...io.suspicion import counted_twice
from ...io.table import FirstRow, Table
from ...labels import RESERVED, Dimension, Layout, distinct, in_order, spans
from ...notes import caution
from ..settings import ages_setting, levels_setting, span, year_setting

OWN = {
    "release_year": "year",
    "release_region": "region",
    "release_age": "age",
}  # and their names in releases
_RESERVED = {*OWN, *RESERVED, "fleet", "to_region", "recovered"}
_SURELY_SOME = 20  # returns that a year's tags would give at the usual rate
_MOST_CELLS = 200_000_000


@dataclass(frozen=True)
class TagData:
    year: Dimension
    age: Dimension
    region: Dimension
    fleet: Dimension
    marks: Mapping[str, tuple[Dimension, np.ndarray]]  # each cohort's release year, region, age and extra columns
    released: np.ndarray
    returns: np.ndarray  # step, fleet, region, cohort; a step is a year at liberty
    layout: Layout  # of `returns`
    table: Table | None
    rows: np.ndarray  # of `table`, for each cell of `returns`
    notes: tuple[str, ...]

    @property
    def extras(self) -> list[str]:
        return [name for name in self.marks if name not in OWN]

    def calendar(self, group: np.ndarray) -> np.ndarray:
        """For each step and cohort, the flat index of its group, age and year."""
        age = np.minimum(self.of_cohorts("release_age") + np.arange(len(self.returns))[:, None], len(self.age) - 1)
        return (group * len(self.age) + age) * len(self.year) + self.layout.positions["year"][:, 0, 0]

    def of_cohorts(self, name: str) -> np.ndarray:
        return self.marks[name][1]


def _named(name: str, kept: FirstRow, every: FirstRow, given: tuple | None = None) -> Dimension:
    """A dimension with the levels given, or else those in the tables."""
    levels = given or in_order(kept.labels())
    if not levels:
        return Dimension.implied(name)
    return Dimension(name, levels, cut=frozenset(every.labels()) - set(levels), origin=None if given else every)


def _ages(releases: Table, settings: Mapping[str, Any]) -> Dimension:
    stages = levels_setting(settings, "ages")
    if stages and all(isinstance(stage, str) and not stage.endswith("+") for stage in stages):
        return Dimension("age", stages)
    given = ages_setting(settings)
    if "age" in releases and all(str(label)[:1].isalpha() for label in releases.labels("age")[1]):
        raise releases.fault('its ages are names, so list them from the youngest, as in ages = ["young", "adult"].')
    if "age" not in releases:
        return Dimension("age", given) if given else Dimension.implied("age")
    age = Dimension("age", given) if given else span("age", [(releases, "age")])
    releases.refuse(
        releases.plus("age") & (releases.whole("age") != age.levels[-1]),
        f"only the oldest age, {age.levels[-1]}, can be a plus group.",
    )
    return age


def cohort_of(recoveries: Table, releases: Table, marks: Mapping[str, tuple[Dimension, np.ndarray]]) -> np.ndarray:
    """The row of releases that each row of recoveries came from."""
    theirs = [recoveries.find(name, dimension) + 1 for name, (dimension, _) in marks.items()]
    both = [np.concatenate([ours + 1, codes]) for (_, ours), codes in zip(marks.values(), theirs, strict=True)]
    first, member = distinct(both, len(releases) + len(recoveries))
    cohort = first[member[len(releases) :]]

    def cause(row: int) -> str:
        cell = recoveries.describe(row, marks)
        unknown = [
            d.unknown(recoveries.columns[n][row])
            for (n, (d, _)), c in zip(marks.items(), theirs, strict=True)
            if not c[row]
        ]
        return f"a return from no cohort: {releases.name} has no release for {cell}" + (
            f": {unknown[0]}" if unknown else "."
        )

    recoveries.refuse(cohort >= len(releases), cause)
    return cohort


def refuse_excess(
    recoveries: Table, releases: Table, cohort: np.ndarray, recovered: np.ndarray, released: np.ndarray
) -> None:
    total = np.bincount(cohort, recovered, len(released))
    for excess in np.flatnonzero(total > released)[:1]:
        rows = np.flatnonzero(cohort == excess)
        raise recoveries.fault(
            f"more returns than releases: this cohort has {total[excess]:.0f} returns in all, but only "
            f"{released[excess]:.0f} tags were released ({releases.place(excess)}).",
            int(rows[recovered[rows].argmax()]),
        )


def without_cohorts(tables: Mapping[str, Table], where: Mapping[str, Sequence]) -> dict[str, Table]:
    """Whole cohorts go. They keep their rows of releases, with no tags, so that rules can still name them."""
    releases, recoveries = tables["releases"], tables["recoveries"]
    gone = some(releases.matching({OWN.get(name, name): levels for name, levels in where.items()}), where)
    return {
        "releases": releases.with_column("released", np.where(gone, 0, releases.counts("released"))),
        "recoveries": recoveries.subset(~recoveries.matching(where)),
    }


def _check_headers(releases: Table, recoveries: Table | None) -> list[str]:
    """The further columns of releases."""
    releases.expect(["year", "released"], None)
    extras = [name for name in releases.columns if name not in ("year", "region", "age", "released")]
    for name in extras:
        if name in _RESERVED:
            raise releases.fault(f"a column cannot be called {name!r} here, as that name has another meaning.")
        if recoveries is not None and name not in recoveries and len(set(releases.labels(name)[1])) > 1:
            hint = suggestion(name, ["region", "age"]) if suggestion(name, ["region", "age"]).startswith("Did") else ""
            raise releases.fault(
                f"its column {name!r} divides the cohorts, so {recoveries.name} needs it too. {hint}".strip()
            )
    if recoveries is not None:
        recoveries.expect(["year", "recovered"], [*OWN, "region", "fleet", *extras])
    if not len(releases):
        raise releases.fault("it has no rows.")
    return extras


def read_tags(
    releases: Table, recoveries: Table | None, settings: Mapping[str, Any], ending: str = "last_year"
) -> TagData:
    """`ending` is the user's name for the setting `last_year`."""
    extras = _check_headers(releases, recoveries)
    table = recoveries or Table.empty("recoveries", ["year", "recovered", *OWN, "region", "fleet", *extras])
    released, recovered = releases.counts("released"), table.counts("recovered")
    release_year, recovery_year = releases.whole("year"), table.whole("year")
    if "release_year" in table:
        before = table.whole("release_year")
        table.refuse(
            recovery_year < before,
            lambda row: f"a return in {recovery_year[row]}, before its release in {before[row]}.",
        )
    year = span(
        "year",
        [(releases, "year"), (table, "year")],
        int(release_year.min()),
        year_setting(settings, "last_year"),
    )
    first, last = int(year.array[0]), int(year.array[-1])
    released_in, returned_in = release_year <= last, recovery_year <= last
    early_releases, early = releases.subset(released_in), table.subset(returned_in)

    def dimension(name: str, given: tuple | None = None) -> Dimension:
        return _named(
            name,
            FirstRow([(early_releases, name), (early, name)]),
            FirstRow([(releases, name), (table, name)]),
            given,
        )

    region, fleet = (
        dimension("region", levels_setting(settings, "regions")),
        dimension("fleet", levels_setting(settings, "fleets")),
    )
    age = _ages(early_releases, settings)
    if "age" in releases and age.array.dtype != object:
        age = replace(age, cut=frozenset(releases.whole("age").tolist()) - set(age.levels))
    tagging = in_order(early_releases.whole("year").tolist())
    marks = {
        "release_year": (
            Dimension("release_year", tagging, cut=(year.cut | set(year.levels)) - set(tagging)),
            "year",
        ),
        "release_region": (Dimension("release_region", region.levels, region.shown, region.cut), "region"),
        "release_age": (Dimension("release_age", age.levels, age.shown, age.cut), "age"),
    } | {
        name: (_named(name, FirstRow([(early_releases, name)]), FirstRow([(releases, name)])), name) for name in extras
    }
    own = {"year": marks["release_year"][0], "region": region, "age": age}
    cohorts = {name: (d, early_releases.positions(column, own.get(column, d))) for name, (d, column) in marks.items()}
    early_releases.refuse_duplicates([codes for _, codes in cohorts.values()], ["year", "region", "age", *extras])

    # A table may leave out a column on which all of the cohorts agree.
    matched = {name: mark for name, mark in cohorts.items() if name in early or np.ptp(mark[1])}
    cohort, released, counts = (
        cohort_of(early, early_releases, matched),
        released[released_in],
        recovered[returned_in],
    )
    step = recovery_year[returned_in] - release_year[released_in][cohort]
    early.refuse(step < 0, "a return before its release.")
    cell = (step, early.positions("fleet", fleet), early.positions("region", region), cohort)
    early.refuse_duplicates(cell, [name for name in early.columns if name != "recovered"])
    refuse_excess(early, early_releases, cohort, counts, released)

    follow_up = year_setting(settings, "follow_up")
    if follow_up == 0:
        raise InputError("follow_up counts the release year, so it must be 1 or more.", word="follow_up")
    steps = min(follow_up or len(year), len(year))
    shape = (steps, len(fleet), len(region), len(released))
    if np.prod(shape, dtype=float) > _MOST_CELLS:
        raise InputError(
            "{} years x {} fleets x {} regions x {} cohorts is too large. Set follow_up, or pool cohorts.".format(
                *shape
            )
        )
    followed = step < steps
    returns, rows = np.zeros(shape), np.full(shape, -1, np.int32)
    at = tuple(codes[followed] for codes in cell)
    returns[at], rows[at] = counts[followed], np.flatnonzero(followed)

    notes = []
    if not (released_in.all() and returned_in.all()):
        cut = releases.counts("released")[~released_in].sum(), recovered[~returned_in].sum()
        notes.append(f"{ending} = {last} leaves out {counted(cut[0], 'release')} and {counted(cut[1], 'return')}.")
    if late := counts[~followed].sum():
        notes.append(
            f"{counted(late, 'return')} came after the {counted(steps, 'year')} of follow-up, and count as "
            f"never recovered."
        )
    if recovered.any() and (silent := last - int(recovery_year[recovered > 0].max())) > 0:
        notes.append(
            f"No tag is returned in the last {counted(silent, 'year')}, to {last}. If none were collected, "
            f"set {ending}."
        )
    if len(fleet) * len(region) > 2:
        notes += counted_twice(early, "recovered", ["fleet", "region"], ["release_year", "year"])
    tagged, back = (np.bincount(release_year[released_in], each) for each in (released, returns.sum(axis=(0, 1, 2))))
    if (lost := (back == 0) & (tagged * back.sum() > _SURELY_SOME * tagged.sum())).any():
        notes.append(
            caution(
                f"none of the {counted(tagged[lost].sum(), 'tag')} released in "
                f"{spans(np.flatnonzero(lost).tolist())} was returned.",
                "If their recoveries are missing from the table, add them, or take out those releases.",
            )
        )

    calendar = np.arange(steps)[:, None, None, None] + (release_year[released_in] - first)
    grid = Layout.of(Dimension("step", tuple(range(steps))), fleet, region, list(cohorts.values()))
    dimensions = {name: d for name, (d, _) in cohorts.items()} | {
        "year": year,
        "region": region,
        "fleet": fleet,
    }
    positions = {**grid.positions, "year": np.minimum(calendar, len(year) - 1)}
    layout = Layout(dimensions, positions, grid.present & (calendar < len(year)))
    return TagData(
        year,
        age,
        region,
        fleet,
        cohorts,
        released,
        returns,
        layout,
        early if recoveries else None,
        rows,
        tuple(notes),
    )
