"""Which quantities a Brownie model has, given its options, and how they are laid out for its kernel."""

from collections.abc import Iterable, Mapping

import jax
import numpy as np

from ...io.table import Table
from ...labels import Dimension, Layout, distinct
from ...observation.tags import TagCohorts
from ...parameters.links import Link
from ...parameters.mapping import CellMap
from ...parameters.resolve import Quantity, Resolved, resolve
from ...parameters.rules import Estimate, Fixed, Rules, dimensions_of
from ...parameters.space import ParameterSpace
from .data import OWN, TagData

CLASSICAL = ("survival", "recovery_rate")
INSTANTANEOUS = (
    "fishing_mortality",
    "catchability",
    "selectivity",
    "natural_mortality",
    "reporting",
    "catch_mortality",
    "release_timing",
    "mixing",
)
RETENTION = ("initial_retention", "shedding")
_CAPTURE = ("reporting", "recovery_rate")  # these leave the paths of fish alone
_LIFE = tuple(name for name in (*CLASSICAL, *INSTANTANEOUS, "movement") if name not in _CAPTURE)


def _grouped(data: TagData, marks: Iterable[str]) -> tuple[np.ndarray, np.ndarray]:
    """The first cohort of each group that agrees in these columns, and each cohort's group."""
    return distinct([data.of_cohorts(name) for name in marks], len(data.released))


def _laid_out(cells: CellMap, groups: np.ndarray, axis: int, shape: tuple[int, ...]) -> CellMap:
    """A quantity's map with these groups along `axis`, and at least this shape whatever its rules name."""
    taken = jax.tree.map(lambda array: array.take(groups, axis) if array.shape[axis] > 1 else array, cells)
    return taken.widened(shape)


class Rates:
    """A model's resolved quantities. Cohorts that no rule tells apart share their arithmetic."""

    def __init__(self, data: TagData, rules: Rules, effort: Table | None, likelihood: str, moves_first: bool) -> None:
        self._data, self._rules = data, rules
        named = {
            name for quantity in (*_LIFE, *_CAPTURE) for rule in rules.get(quantity, ()) for name in dimensions_of(rule)
        }
        self._marks = [name for name in data.marks if name in named or name not in OWN]
        leaders, self.group = _grouped(data, self._marks)
        self._fished = self._layout(self._marks, leaders, [data.fleet])
        self._stock, self._tags = self._layout(self._marks, leaders), Layout.of(list(data.marks.values()))
        followed, calendar = data.layout.present[:, 0, 0], data.calendar(self.group)
        # The groups, ages and years that have tags at large, in their first year, and with a year to come.
        self._at_large, self._new, self._continuing = np.zeros((3, len(leaders), len(data.age), len(data.year)), bool)
        self._at_large.flat[calendar[followed]] = self._new.flat[calendar[0]] = True
        self._continuing.flat[calendar[:-1][followed[1:]]] = True
        self.resolved: dict[str, Resolved] = {}
        if effort is not None:
            self._add_effort(effort)
        quantities = self._classical() if "survival" in rules else self._instantaneous()
        to_region = Dimension("to_region", data.region.levels, data.region.shown, data.region.cut)
        moving = self._layout(self._marks, leaders, after=[to_region])
        reached = (self._at_large if moves_first else self._continuing)[..., None]
        quantities += [
            Quantity("movement", "Share moving each year", moving, Link.SHARE, None, ("region", "to_region"), reached),
            Quantity("initial_retention", "Share of tags retained at first", self._tags, Link.LOGIT, Fixed(1.0)),
            Quantity("shedding", "Tag shedding (per year)", self._tags, Link.LOG, Fixed(0.0)),
        ]
        if likelihood == "dirichlet_multinomial":
            quantities.append(
                Quantity("dispersion", "Dispersion of returns", self._tags, Link.LOG, Estimate(), variance=True)
            )
        self.resolved |= {each.name: resolve(each, rules.get(each.name, ())) for each in quantities}
        self._rated, self._rate_group = _grouped(data, self._varying((*_LIFE, *_CAPTURE)))
        self._tagged, self._tag = _grouped(data, self._varying((*RETENTION, "release_timing")))
        self._lives = len(self._rated) if self._varying(_LIFE) else 1

    def _layout(
        self, marks: list[str], leaders: np.ndarray, before: Iterable[Dimension] = (), after: Iterable[Dimension] = ()
    ) -> Layout:
        data = self._data
        group = [(data.marks[name][0], data.of_cohorts(name)[leaders]) for name in marks]
        order = [*marks, "year", "age", "region", "to_region", "fleet"]
        grid = Layout.of(*before, data.region, group, data.age, data.year, *after, order=order)
        if "release_year" not in marks:
            return grid
        since = (
            data.year.array[grid.positions["year"]]
            - data.marks["release_year"][0].array[grid.positions["release_year"]]
        )
        return grid.only((since >= 0) & (since < len(data.returns)))

    def _varying(self, names: Iterable[str]) -> list[str]:
        """The columns of releases over which any of these quantities varies."""
        layouts = [self.resolved[name].layout for name in names if name in self.resolved]
        return [mark for mark in self._data.marks if any(mark in layout.dimensions for layout in layouts)]

    def _add_effort(self, table: Table) -> None:
        """A region and fleet with no rows is unfished. Any other needs a row for every year with tags at large."""
        data = self._data
        table.expect(["year", "effort"], ["region", "fleet"])
        table.numbers("effort", empty=False)
        listed = np.zeros((len(data.fleet), len(data.region)), bool)
        listed[table.positions("fleet", data.fleet), table.positions("region", data.region)] = True
        unfished = Layout.of(data.fleet, data.region).only(~listed).frame(value=np.zeros(()))
        known = Table(
            table.name, {"value" if name == "effort" else name: c for name, c in table.columns.items()}, table.rows
        )
        rules = [Fixed(known), *([Fixed(unfished)] if len(unfished) else [])]
        self.resolved["effort"] = resolve(
            Quantity("effort", "Effort", self._fished, Link.LOG, reached=self._at_large), rules
        )

    def _classical(self) -> list[Quantity]:
        return [
            Quantity("survival", "Annual survival", self._stock, Link.LOGIT, reached=self._continuing),
            Quantity("recovery_rate", "Share caught and reported", self._fished, Link.LOGIT, reached=self._at_large),
        ]

    def _instantaneous(self) -> list[Quantity]:
        fished, at_large = self._fished, self._at_large
        fishing = Quantity("fishing_mortality", "Fishing mortality (per year)", fished, Link.LOG, reached=at_large)
        if effort := self.resolved.get("effort"):
            fishing = Quantity("catchability", "Catchability", fished, Link.LOG, reached=at_large & (effort.fixed > 0))
        found = [
            fishing,
            Quantity("natural_mortality", "Natural mortality (per year)", self._stock, Link.LOG, reached=at_large),
            Quantity("selectivity", "Selectivity", fished, Link.LOGIT, Fixed(1.0), reached=at_large),
            Quantity("reporting", "Share of caught tags reported", fished, Link.LOGIT, reached=at_large),
        ]
        if "catch_mortality" in self._rules:
            found.append(
                Quantity(
                    "catch_mortality", "Share of caught fish that die", fished, Link.LOGIT, Fixed(1.0), reached=at_large
                )
            )
        if self._rules.keys() & {"release_timing", "mixing"}:
            found += [
                Quantity("release_timing", "Share of the year gone at release", self._tags, Link.LOGIT, Fixed(0.0)),
                Quantity(
                    "mixing", "Fishing on new tags, relative to others", fished, Link.LOG, Fixed(1.0), reached=self._new
                ),
            ]
        return found

    def cells(self, space: ParameterSpace) -> dict[str, CellMap]:
        data, lives, rated, tagged = self._data, self._lives, self._rated, self._tagged
        fleets, regions, ages, years = len(data.fleet), len(data.region), len(data.age), len(data.year)
        shapes = {
            **dict.fromkeys(("fishing_mortality", "catchability"), (fleets, regions, lives, 1, years)),
            **dict.fromkeys(("natural_mortality", "survival"), (regions, lives, ages, years)),
            **dict.fromkeys(("effort", "catch_mortality", "mixing"), (1,) * 5),
            "selectivity": (fleets, 1, 1, ages, 1),
            "movement": (regions, 1, ages, 1, regions),
            "reporting": (1, 1, len(rated), 1, 1),
            "recovery_rate": (fleets, regions, len(rated), ages, years),
        }
        cells = {}
        for name in self.resolved:
            if name in shapes:
                axis = 1 + ("fleet" in self.resolved[name].quantity.layout.dimensions)
                cells[name] = _laid_out(space.cells(name), self.group[rated], axis, shapes[name])
            else:
                cohorts = np.arange(len(data.released)) if name == "dispersion" else tagged
                cells["tag_timing" if name == "release_timing" else name] = _laid_out(
                    space.cells(name), cohorts, 0, cohorts.shape
                )
        if "release_timing" in self.resolved:
            timing = _laid_out(space.cells("release_timing"), rated[:lives], 0, (lives,))
            cells["release_timing"] = jax.tree.map(lambda array: array.reshape(1, lives, 1, 1), timing)
        return cells

    def derived(self, cells: Mapping[str, CellMap]) -> dict[str, Quantity]:
        marks = self._varying((*_LIFE, *_CAPTURE)) if self._lives > 1 else []
        leaders, found = self._rated[: self._lives], []
        at_large = np.asarray(self._at_large.any(axis=0, keepdims=True))
        if "effort" in cells:
            layout = self._layout(marks, leaders, [self._data.fleet]).only(at_large)
            names = [name for name in layout.dimensions if name != "age" or cells["catchability"].fixed.shape[3] > 1]
            found.append(
                Quantity("fishing_mortality", "Fishing mortality (per year)", layout.collapse(names), Link.LOG)
            )
        if "catch_mortality" in cells:
            layout = self._layout(marks, leaders).only(at_large)
            found.append(Quantity("total_mortality", "Total mortality of fish (per year)", layout, Link.LOG))
        return {each.name: each for each in found}

    def life_of(self, cohorts: np.ndarray) -> np.ndarray:
        """Their positions along the group axis of the rates that fish meet."""
        return np.minimum(self._rate_group[cohorts], self._lives - 1)

    def cohorts(self) -> TagCohorts:
        data = self._data
        year = data.marks["release_year"][0].array[data.of_cohorts("release_year")] - data.year.array[0]
        ages, age = np.unique(data.of_cohorts("release_age"), return_inverse=True)
        regions, region = np.unique(data.of_cohorts("release_region"), return_inverse=True)
        step = np.arange(len(data.returns))[:, None]
        arrays: list = [
            data.released,
            *(codes.astype(np.int32) for codes in (self._rate_group, age, region, year, self._tag)),
            np.eye(len(data.region))[:, regions],
            np.minimum(ages + step, len(data.age) - 1).astype(np.int32),
            np.arange(year.max() + 1) + step < len(data.year),
            (self._lives, len(self._rated), len(self._tagged)),
            (len(data.age), len(data.year)),
            "mixing" in self.resolved,
        ]
        return TagCohorts(*arrays)
