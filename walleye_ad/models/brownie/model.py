"""The Brownie model's arguments, quantities and assembly."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import jax
import numpy as np

from ...errors import InputError, refuse_unknown
from ...inference.compile import jit
from ...inference.design import Design, Source
from ...inference.model import Rules, some
from ...inference.problem import Problem
from ...io.table import TableLike
from ...labels import Dimension, Label, Layout, distinct
from ...likelihood.tag_returns import tally
from ...observation.tags import TagCohorts
from ...parameters.links import Link
from ...parameters.mapping import CellMap
from ...parameters.resolve import Quantity, Resolved, resolve
from ...parameters.rules import Estimate, Fixed, Rule, RulesLike
from ...parameters.space import build_space
from ..builtin import BuiltInModel
from .data import OWN, TagData, read_tags
from .kernel import BrownieKernel
from .start import guesses

_DYNAMICS = ("fishing_mortality", "selectivity", "natural_mortality", "movement")
_RETENTION = ("initial_retention", "shedding")
_WHEN_ABSENT: Rules = {
    "fishing_mortality": (Estimate(by=["year", "region", "fleet"]),),
    "natural_mortality": (Estimate(),),
    "movement": (Estimate(),),
}

_tally = jit(tally)


class Brownie(BuiltInModel):
    """A tag-return model with ages, regions, fleets and movement (Vandergoot 2014, chapters 3 and 4).

    Tables are DataFrames or file names, and quantities take rules. A column with one level may be left out.

    Args:
        releases: year, region, age, `released`. Any further column is a dimension that every quantity may use.
        recoveries: release_year, release_region, release_age, the further columns, year, region, fleet,
            `recovered`. A missing row is zero. Leave it out of a model that is only to simulate.
        reporting: The share of caught tags that are reported. It has no default.
        fishing_mortality: Per year, when fully selected. By default estimated by year, region and fleet.
        natural_mortality: Per year. By default one estimate.
        selectivity: From 0 to 1; by default 1.
        movement: The share of fish that go from `region` to `to_region` at the start of each year, the first
            included. By default estimated.
        initial_retention: The share of tags that survive tagging; by default 1.
        shedding: The instantaneous annual rate of tag loss; by default 0.
        follow_up: How many years a cohort is observed, its release year included.
        last_year: The last year of releases and recoveries; by default that of the data.
        regions: All of the regions, where the tables do not show them all.
        fleets: Likewise the fleets.
        ages: Likewise the ages. The oldest is a plus group.
        integrate: Quantities to integrate out by the Laplace approximation, with no density but the model's own.
        reml: Whether to integrate out every parameter but the variances, or the quantities to treat so.
        title: A name for summaries and reports.
        simulated: Whether the data are simulated, so that every output says so.
        parts: Rules for the parts of random effects and curves, such as `natural_mortality_sd`.
    """

    KEY, TITLE = "brownie", "Brownie tag-return model"
    TABLES = ("releases", "recoveries")
    QUANTITIES = (*_DYNAMICS, "reporting", *_RETENTION)
    HEADLINE = ("natural_mortality", "fishing_mortality")

    def __init__(
        self,
        *,
        releases: TableLike | None = None,
        recoveries: TableLike | None = None,
        reporting: RulesLike = None,
        fishing_mortality: RulesLike = None,
        natural_mortality: RulesLike = None,
        selectivity: RulesLike = None,
        movement: RulesLike = None,
        initial_retention: RulesLike = None,
        shedding: RulesLike = None,
        follow_up: int | None = None,
        last_year: int | None = None,
        regions: Sequence[Label] | None = None,
        fleets: Sequence[Label] | None = None,
        ages: Sequence[int] | None = None,
        integrate: Sequence[str] | None = None,
        reml: bool | Sequence[str] = False,
        title: str | None = None,
        simulated: bool = False,
        **parts: RulesLike,
    ) -> None:
        self._take(locals())

    def _read(self) -> None:
        if "releases" not in self._tables:
            raise InputError("a Brownie model needs a table of releases.")
        if "reporting" not in self._rules:
            raise InputError(
                "a Brownie model needs reporting: the share of caught tags that are reported, or a rule to estimate it."
            )
        self._data = read_tags(self._tables["releases"], self._tables.get("recoveries"), self._settings)

    def _refuse_unfittable(self) -> None:
        if not self._data.returns.any():
            table = self._tables.get("recoveries")
            raise (
                InputError("there is no table of recoveries to fit.")
                if table is None
                else table.fault("it has no returns to fit.")
            )

    def _assemble(self, rules: Rules) -> Design:
        data, rules = self._data, {**_WHEN_ABSENT, **rules}
        named = {
            dimension
            for name in (*_DYNAMICS, "reporting")
            for rule in rules.get(name, ())
            for dimension in rule.dimensions
        }
        marks = [name for name in data.marks if name in named or name not in OWN]
        leaders, cohort_group = _grouped(data, marks)
        resolved = {
            each.name: resolve(each, rules.get(each.name, ()))
            for each in _quantities(data, marks, leaders, cohort_group)
        }
        space = build_space(resolved.values(), guesses(data, resolved, cohort_group), rules, self._room)

        # Cohorts that no rule tells apart share their arithmetic.
        rated, rate_group = _grouped(data, _varying(data, resolved, (*_DYNAMICS, "reporting")))
        tagged, tag = _grouped(data, _varying(data, resolved, _RETENTION))
        lives = len(rated) if _varying(data, resolved, _DYNAMICS) else 1
        fleets, regions, ages, years = len(data.fleet), len(data.region), len(data.age), len(data.year)
        shapes = {
            "fishing_mortality": (fleets, regions, lives, 1, years),
            "selectivity": (fleets, 1, 1, ages, 1),
            "natural_mortality": (regions, lives, ages, years),
            "movement": (regions, 1, ages, 1, regions),
            "reporting": (1, 1, len(rated), 1, 1),
        }
        cells = {
            name: _laid_out(
                space.cells(name), cohort_group[rated], 1 + (name not in ("natural_mortality", "movement")), shape
            )
            for name, shape in shapes.items()
        }
        cells |= {name: _laid_out(space.cells(name), tagged, 0, tagged.shape) for name in _RETENTION}
        cohorts = _cohorts(data, rate_group, tag, (lives, len(rated), len(tagged)))
        problem = Problem(space.mapping(cells), BrownieKernel(cohorts), {"recoveries": _tally(data.returns, cohorts)})
        source = Source(data.layout, "returns", "Tags returned", data.table, data.rows, int(data.released.sum()))
        notes = (*data.notes, *(note for each in resolved.values() for note in each.notes))
        return Design(problem, space, {}, {"recoveries": source}, notes)

    def _ranges(self) -> dict[str, Any]:
        """The settings that keep this model's years, regions and fleets whatever its recoveries show."""
        data = self._data
        levels = {f"{each.name}s": list(each.levels) for each in (data.region, data.fleet) if each.shown}
        return {"last_year": data.year.levels[-1], **levels}

    def _receiving(self, source: Self, drawn: Mapping[str, Any]) -> Self:
        returns = drawn["recoveries"].returns
        recoveries = source._data.layout.only(returns > 0).frame(recovered=returns.astype(np.int64))
        settings = source._ranges() | self._settings | self._rules_within() | {"simulated": True}
        return self.replace(releases=source._tables["releases"], recoveries=recoveries, **settings)

    def _rules_of(self, name: str) -> tuple[Rule, ...]:
        return {**_WHEN_ABSENT, **self._rules}.get(name, ())

    def _years(self) -> Sequence[int]:
        return self._data.year.array.tolist()

    def _peeled(self, year: int) -> Self:
        return self.replace(**self._ranges() | {"last_year": year})

    def _omissible(self) -> list[dict[str, Any]]:
        regions = self._data.marks["release_region"][0].array[np.unique(self._data.of_cohorts("release_region"))]
        return [{"release_region": region} for region in regions.tolist() if len(regions) > 1]

    def _without(self, source: str | None, where: Mapping[str, Sequence]) -> Self:
        """Whole cohorts go. They keep their rows, with no tags, so that rules can still name them."""
        refuse_unknown(where, self._data.marks, "column of releases")
        releases, recoveries = self._tables["releases"], self._tables["recoveries"]
        gone = some(releases.matching({name.removeprefix("release_"): levels for name, levels in where.items()}), where)
        releases = releases.with_column("released", np.where(gone, 0, releases.numbers("released")))
        return self.replace(
            releases=releases, recoveries=recoveries.subset(~recoveries.matching(where)), **self._ranges()
        )


def _grouped(data: TagData, marks: Iterable[str]) -> tuple[np.ndarray, np.ndarray]:
    """The first cohort of each group that agrees in these columns, and each cohort's group."""
    return distinct([data.of_cohorts(name) for name in marks], len(data.released))


def _varying(data: TagData, resolved: Mapping[str, Resolved], names: Iterable[str]) -> list[str]:
    """The columns of releases over which any of these quantities varies."""
    return [mark for mark in data.marks if any(mark in resolved[name].layout.dimensions for name in names)]


def _quantities(data: TagData, marks: list[str], leaders: np.ndarray, cohort_group: np.ndarray) -> list[Quantity]:
    group = [(data.marks[name][0], data.of_cohorts(name)[leaders]) for name in marks]
    to_region = Dimension("to_region", data.region.levels, data.region.shown, data.region.cut)
    order = [*marks, "year", "age", "region", "to_region", "fleet"]

    def layout(before: list[Dimension], after: list[Dimension]) -> Layout:
        grid = Layout.of(*before, data.region, group, data.age, data.year, *after, order=order)
        if "release_year" not in marks:
            return grid
        since = (
            data.year.array[grid.positions["year"]]
            - data.marks["release_year"][0].array[grid.positions["release_year"]]
        )
        return grid.only((since >= 0) & (since < len(data.returns)))

    at_large = np.zeros((len(leaders), len(data.age), len(data.year)), bool)
    at_large.flat[data.calendar(cohort_group)[data.layout.present[:, 0, 0]]] = True
    fished, tags = layout([data.fleet], []), Layout.of(list(data.marks.values()))
    return [
        Quantity("fishing_mortality", "Fishing mortality (per year)", fished, Link.LOG, reached=at_large),
        Quantity("natural_mortality", "Natural mortality (per year)", layout([], []), Link.LOG, reached=at_large),
        Quantity("selectivity", "Selectivity", fished, Link.LOGIT, Fixed(1.0), reached=at_large),
        Quantity("reporting", "Share of caught tags reported", fished, Link.LOGIT, reached=at_large),
        Quantity(
            "movement",
            "Share moving each year",
            layout([], [to_region]),
            Link.SHARE,
            None,
            ("region", "to_region"),
            at_large[..., None],
        ),
        Quantity("initial_retention", "Share of tags retained at first", tags, Link.LOGIT, Fixed(1.0)),
        Quantity("shedding", "Tag shedding (per year)", tags, Link.LOG, Fixed(0.0)),
    ]


def _laid_out(cells: CellMap, groups: np.ndarray, axis: int, shape: tuple[int, ...]) -> CellMap:
    """A quantity's map with these groups along `axis`, and at least this shape whatever its rules name."""
    return jax.tree.map(lambda array: array.take(groups, axis) if array.shape[axis] > 1 else array, cells).widened(
        shape
    )


def _cohorts(data: TagData, group: np.ndarray, tag: np.ndarray, sizes: tuple[int, int, int]) -> TagCohorts:
    year = data.marks["release_year"][0].array[data.of_cohorts("release_year")] - data.year.array[0]
    ages, age = np.unique(data.of_cohorts("release_age"), return_inverse=True)
    regions, region = np.unique(data.of_cohorts("release_region"), return_inverse=True)
    step = np.arange(len(data.returns))[:, None]
    arrays: list[Any] = [
        data.released,
        *(codes.astype(np.int32) for codes in (group, age, region, year, tag)),
        np.eye(len(data.region))[:, regions],
        np.minimum(ages + step, len(data.age) - 1).astype(np.int32),
        np.arange(year.max() + 1) + step < len(data.year),
    ]
    return TagCohorts(*arrays, sizes=sizes, calendar=(len(data.age), len(data.year)))  # type: ignore[misc]
