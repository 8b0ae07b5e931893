"""Tag cohorts, placed in the assessment's years, ages, groups and series."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...errors import InputError, listing
from ...io.table import Table
from ...labels import Dimension, Layout, distinct, spans
from ...observation.tags import TagCohorts
from ...parameters.resolve import Resolved
from ..brownie.data import OWN, TagData, read_tags
from ..sca.data import CatchData
from ..settings import levels_setting, year_setting
from .kernel import Tagged
from .places import Places

_ENDING = "last_return_year"


def read_own(
    tables: Mapping[str, Table], settings: Mapping[str, Any], places: Places, data: CatchData | None
) -> TagData:
    """The tag tables as a Brownie model reads them, in the assessment's regions and fleets if there is one."""
    releases, recoveries = tables["releases"], tables.get("recoveries")
    latest = max(int(table.whole("year").max(initial=0)) for table in (releases, recoveries or releases))
    ends = year_setting(settings, _ENDING) or latest, year_setting(settings, "last_year")
    own = {
        "follow_up": settings.get("follow_up"),
        "regions": list(places.region.levels) if places.region.shown else None,
    }
    if data is None:
        return read_tags(releases, recoveries, {**settings, **own, "last_year": min(filter(None, ends))}, _ENDING)
    first, last = data.year.array[[0, -1]]
    releases.refuse(releases.whole("year") < first, f"this release is before the assessment's first year, {first}.")
    fleets = data.series.fleet.array[np.unique(data.series.positions[: data.series.fisheries, 0])]
    own |= {"fleets": fleets.tolist() if data.series.fleet.shown else None, "last_year": min(ends[0], last)}
    found = read_tags(releases, recoveries, own, _ENDING)
    others = {*data.year.levels, *data.year.cut} - set(found.year.levels)
    return replace(found, year=replace(found.year, cut=found.year.cut | others))


def _classes(own: TagData, releases: Table, age: Dimension, given: tuple | None) -> tuple[np.ndarray, np.ndarray]:
    """For each cohort, the positions of its youngest age and of the age after its oldest."""
    if not own.age.shown:
        if given and len(given) > 1:
            raise releases.fault("it needs a column 'age', as tag_ages has several classes.")
        youngest = age.positions(given, "tag_ages")[0] if given else 0
        return np.full(len(own.released), youngest), np.full(len(own.released), len(age))
    if own.age.levels == age.levels and given is None:
        return own.of_cohorts("release_age"), own.of_cohorts("release_age") + 1
    if own.age.array.dtype == object or age.array.dtype == object:
        raise InputError("the ages of tags must be whole numbers, to be placed among the assessment's.")
    ages, (youngest, oldest) = own.age.array[own.of_cohorts("release_age")], age.array[[0, -1]]
    releases.refuse(releases.whole("age") < youngest, f"these fish are younger than the first age, {youngest}.")
    top = releases.whole("age").max()  # of every year, so that a peel has the same classes
    if given is None and top < oldest and not releases.plus("age").any():
        raise releases.fault(
            f"its oldest age is {top}, and the assessment's {oldest}. If it includes older fish, write "
            f"{top}+. Or give tag_ages, the first age of each class."
        )
    starts = (
        np.arange(youngest, min(top, oldest) + 1)
        if given is None
        else np.sort(age.array[age.positions(given, "tag_ages")])
    )
    releases.refuse(
        ~np.isin(np.minimum(releases.whole("age"), oldest), starts) & (releases.whole("year") <= own.year.array[-1]),
        f"each age must be the first of a class of tag_ages: {spans(starts.tolist())}.",
    )
    releases.refuse(
        releases.plus("age") & (releases.whole("age") < starts[-1]),
        f"only the last class, from age {starts[-1]}, can be a plus group.",
    )
    member = np.searchsorted(starts, np.minimum(ages, oldest))
    return starts[member] - youngest, np.append(starts, oldest + 1)[member + 1] - youngest


def groups_of(kept: Table, region: np.ndarray, places: Places) -> np.ndarray:
    """Of each row of releases in these regions. With no column for it, its stock is the one whose home that is."""
    stock = np.zeros(len(kept), int)
    if places.stock:
        at_home = region[:, None] == places.homes
        if "stock" in kept:
            at_home &= kept.positions("stock", places.stock)[:, None] == np.arange(len(places.stock))
        kept.refuse(~at_home.any(axis=1), "tags are released in spring, so in their stock's home, which this is not.")
        kept.refuse(at_home.sum(axis=1) > 1, "several stocks have this home, so the table needs a column 'stock'.")
        stock = at_home.argmax(axis=1)
    return stock * places.counts[1] + (kept.positions("sex", places.sex) if places.sex else 0)


@dataclass(frozen=True)
class Tags:
    own: TagData
    returns: np.ndarray  # step, 1, fishery, cohort
    rows: np.ndarray
    layout: Layout
    group: np.ndarray  # of each cohort
    ages: np.ndarray  # 2 x cohort, as from `_classes`
    first_year: int  # a position among the assessment's

    @property
    def marks(self) -> Layout:
        return Layout.of(list(self.own.marks.values()))

    def by_year(self, data: CatchData, named: set[str]) -> tuple[Layout, np.ndarray]:
        """Cells by fishery, kind of cohort and year, and each cohort's kind. Kinds differ in the `named` columns."""
        own, fisheries = self.own, slice(data.series.fisheries)
        marks = [name for name in own.marks if name in named or name not in OWN]
        leaders, kind = distinct([own.of_cohorts(name) for name in marks], len(own.released))
        axis = [(own.marks[name][0], own.of_cohorts(name)[leaders]) for name in marks]
        fished = data.active[fisheries, None, self.first_year :][..., : len(own.year)]
        return Layout.of(data.series.axis(fisheries), axis, own.year, order=[*marks, "year"]).only(fished), kind

    def arranged(
        self, resolved: Mapping[str, Resolved], kind: np.ndarray, ages: int
    ) -> tuple[Tagged, np.ndarray, np.ndarray]:
        """For the kernel; with the first cohort of each set that shares its reporting, and its retention."""
        own, count = self.own, len(self.group)
        rated, rate = distinct([self.group, kind * (resolved["reporting"].slot.shape[1] > 1)], count)
        varying = [name for each in ("initial_retention", "shedding") for name in resolved[each].layout.dimensions]
        tagged, tag = distinct([own.of_cohorts(name) for name in varying], count)
        leaders, member = distinct([self.ages[0]], count)
        members = [np.arange(*ends) for ends in self.ages.T[leaders]]
        regions, region = np.unique(own.of_cohorts("release_region"), return_inverse=True)
        year, step = own.layout.positions["year"][0, 0, 0], np.arange(len(self.returns))[:, None]
        arrays: list[Any] = [
            own.released,
            *(codes.astype(np.int32) for codes in (rate, member, region, year, tag)),
            np.eye(len(own.region))[:, regions],
            np.zeros((len(step), len(members)), np.int32),
            np.arange(year.max() + 1) + step < len(own.year),
            (len(rated) if self.group.any() else 1, len(rated), len(tagged)),
            (1, len(own.year)),
        ]
        arrays = [
            TagCohorts(*arrays),
            np.minimum(np.concatenate(members) + step, ages - 1).astype(np.int32),
            self.group[rated[: arrays[-2][0]]].astype(np.int32),
            tuple(map(len, members)),
            self.first_year,
        ]
        return Tagged(*arrays), rated, tagged


def place_tags(
    own: TagData, releases: Table, settings: Mapping[str, Any], places: Places, data: CatchData, homes: np.ndarray
) -> Tags:
    """`homes` has the region of each series."""
    series, first = data.series, int(own.year.array[0] - data.year.array[0])
    fleets = series.fleet.array[series.positions[: series.fisheries, 0]]
    fleet = np.array([max(own.fleet.find(label), 0) for label in fleets.tolist()])
    cell = np.s_[:, None, fleet, homes[: series.fisheries]]
    year = own.layout.positions["year"]
    fished = np.zeros(own.returns.shape, bool)
    fished[cell] = np.moveaxis(data.active[: series.fisheries, first + year[:, :, 0]], 0, 2)
    if own.table is not None and (stray := own.rows[(own.returns > 0) & ~fished]).size:
        table = own.table
        table.refuse(
            np.isin(np.arange(len(table)), stray),
            lambda row: (
                "a return from no fishery: the assessment has none for "
                f"{table.describe(row, ['year', 'fleet', 'region'])}. "
                f"It has {listing(map(series.name, range(series.fisheries)))}. If a catch is unknown, give its row an "
                "empty cell."
            ),
        )
    by_series = {name: at.reshape(1, 1, -1, 1) for name, at in (("fleet", fleet), ("region", cell[3]))}
    present = own.layout.present[cell] & fished[cell]
    layout = Layout(own.layout.dimensions, {**own.layout.positions, **by_series}, present)
    ages = np.array(_classes(own, releases, data.age, levels_setting(settings, "tag_ages")))
    kept = releases.subset(releases.whole("year") <= own.year.array[-1])
    group = groups_of(kept, own.of_cohorts("release_region"), places)
    return Tags(own, own.returns[cell], own.rows[cell], layout, group, ages, first)
