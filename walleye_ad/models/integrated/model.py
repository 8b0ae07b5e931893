"""The integrated model's arguments and assembly."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import jax
import numpy as np

from ...engine.problem import Problem
from ...errors import InputError, amount, listing, refuse_unknown
from ...inference.design import Design, Sampling, Source
from ...inference.model import Rules, some
from ...io.table import TableLike
from ...labels import Label
from ...likelihood.tag_returns import tally
from ...parameters.mapping import CellMap
from ...parameters.resolve import Quantity, Resolved
from ...parameters.rules import Estimate, Fixed, RulesLike
from ...parameters.space import ParameterSpace, build_space
from ..brownie.data import without_cohorts
from ..brownie.quantities import RETENTION
from ..reporting import TagReporting
from ..rows import RowModel
from ..sca.base import CatchModel
from ..sca.data import read_catches, unsampled
from ..sca.model import SCA
from ..shedding import TagShedding
from . import quantities
from .kernel import SIDE, IntegratedKernel
from .places import read_places
from .side import SIDE_TABLES, at_rows, read_prior, read_telemetry, within
from .start import guesses
from .tags import place_tags, read_own

_OF_TAGS = ("reporting", *RETENTION, "mixing", "reward_reporting", *(f"second_{name}" for name in RETENTION))


class Integrated(CatchModel):
    """A catch-at-age assessment by region, fitted together with tag returns, double tags, reward tags and telemetry.

    It takes the tables and quantities of `wa.SCA`, whose series now see only their own region. Natural mortality,
    selectivity and the biology may vary by region, stock and sex. Tags meet the same rates.

    Args:
        releases: As for `wa.Brownie`, with `sex` if there are sexes.
        recoveries: Likewise. Its fleets and regions are those of the catch.
        double_tags: As `recaptures` for `wa.TagShedding`. The first of its two tags is the kind that was released.
        reward_tags: As `returns` for `wa.TagReporting`, of tags that are not in `releases`.
        telemetry: `region` (or `stock`) at the start of a year, `to_region`, and the number of `fish`. It needs
            `age`, `sex` and `year` if movement varies by those.
        movement_prior: Likewise, but with the `share` expected and the `size` of a sample that it is worth.
        movement: The share of fish that go from `region` (or of `stock`) to `to_region` at the start of each year.
        recruitment_share: The share of recruits in each region (or stock) before they move. By default estimated.
        sex_ratio: The share of recruits of each sex; by default a half.
        initial_abundance: Fish of the older ages in the first year. By default estimated by region (or stock) and age.
        reporting: The share of caught tags that are reported. With `reward_tags`, by default estimated by fleet.
        initial_retention: The share of tags that survive tagging: by default 1, or with `double_tags` estimated.
        shedding: The instantaneous annual rate of tag loss: by default 0, or likewise estimated.
        mixing: Fishing mortality in the year of release, as a multiple of that on other fish; by default 1.
        second_initial_retention: Of the other kind of tag in `double_tags`. By default estimated.
        second_shedding: Likewise.
        reward_reporting: Of the high-reward tags in `reward_tags`; by default 1.
        regions: All of them; by default those of the tables.
        stocks: The home region of each spawning stock, to which all of its fish return every spring.
        sexes: Two names. The catch and surveys are of both together.
        tag_ages: The first age of each class in `releases`, if they are coarser than the assessment's ages.
        follow_up: How many years a cohort is observed, its release year included.
        last_return_year: The last in which returns were collected; by default the last in the tag tables.
        fleets: With tags alone, all of the fleets, where the recoveries do not show them.
        source_weights: A multiple of each source's log-likelihood, as in `{"recoveries": 0.5}`. 0 leaves it out.
    """

    KEY, TITLE = "integrated", "Integrated assessment"
    TABLES = (*SCA.TABLES, "releases", "recoveries", *SIDE_TABLES)
    QUANTITIES = (*SCA.QUANTITIES, "movement", "recruitment_share", "sex_ratio", *_OF_TAGS)
    HEADLINE = ("total_abundance", "regional_abundance", "natural_mortality", "spawning_biomass", "recruitment")

    def __init__(
        self,
        *,
        catch: TableLike | None = None,
        effort: TableLike | None = None,
        index: TableLike | None = None,
        age_composition: TableLike | None = None,
        mean_age: TableLike | None = None,
        catch_at_age: TableLike | None = None,
        index_at_age: TableLike | None = None,
        releases: TableLike | None = None,
        recoveries: TableLike | None = None,
        double_tags: TableLike | None = None,
        reward_tags: TableLike | None = None,
        telemetry: TableLike | None = None,
        movement_prior: TableLike | None = None,
        natural_mortality: RulesLike = None,
        movement: RulesLike = None,
        recruitment: RulesLike = None,
        recruitment_share: RulesLike = None,
        sex_ratio: RulesLike = None,
        initial_abundance: RulesLike = None,
        catchability: RulesLike = None,
        full_fishing_mortality: RulesLike = None,
        selectivity: RulesLike = None,
        survey_timing: RulesLike = None,
        sigma: RulesLike = None,
        composition: str = "multinomial",
        composition_dispersion: RulesLike = None,
        reporting: RulesLike = None,
        initial_retention: RulesLike = None,
        shedding: RulesLike = None,
        mixing: RulesLike = None,
        second_initial_retention: RulesLike = None,
        second_shedding: RulesLike = None,
        reward_reporting: RulesLike = None,
        weight_at_age: RulesLike = None,
        catch_weight: RulesLike = None,
        index_weight: RulesLike = None,
        maturity: RulesLike = None,
        spawning_weight: RulesLike = None,
        spawning_timing: RulesLike = None,
        stock_recruitment: str | None = None,
        sr_alpha: RulesLike = None,
        sr_beta: RulesLike = None,
        sr_sd: RulesLike = None,
        plus_group: bool = True,
        regions: Sequence[Label] | None = None,
        stocks: Mapping[Label, Label] | None = None,
        sexes: Sequence[Label] | None = None,
        fleets: Sequence[Label] | None = None,
        first_year: int | None = None,
        last_year: int | None = None,
        ages: Sequence[int] | None = None,
        tag_ages: Sequence[int] | None = None,
        follow_up: int | None = None,
        last_return_year: int | None = None,
        source_weights: Mapping[str, float] | None = None,
        integrate: Sequence[str] | None = None,
        reml: bool | Sequence[str] = False,
        title: str | None = None,
        simulated: bool = False,
        **parts: RulesLike,
    ) -> None:
        self._take(locals())

    def _check_tables(self) -> None:
        tables, settings = self._tables, self._settings
        for name in tables.keys() & {"recoveries", "double_tags", "reward_tags"} if "releases" not in tables else ():
            raise InputError(f"{name} needs a table of releases.", word=name)
        if not self._assessed and ("releases" not in tables or tables.keys() & SCA.TABLES):
            raise InputError("an integrated model needs a table of catch or catch_at_age, or else tags alone.")
        if "releases" in tables and "reporting" not in self._rules and "reward_tags" not in tables:
            raise InputError(
                "tags need reporting: the share of those caught that are reported, or a rule to estimate it."
            )
        if "releases" in tables and not settings["plus_group"]:
            raise InputError("tagged fish have a plus group, so the assessment needs one too.", word="plus_group")
        for name in settings.keys() & (
            {"fleets"} if self._assessed else {"first_year", "tag_ages", "stock_recruitment"}
        ):
            raise InputError(
                f"{name} is only for a model {'of tags alone' if self._assessed else 'with a catch'}.", word=name
            )

    def _read(self) -> None:
        tables, settings = self._tables, self._settings
        self._assessed = bool(tables.keys() & {"catch", "catch_at_age"})
        self._check_biology()
        self._check_forms()
        self._check_tables()
        self._places = places = read_places(tables, settings)
        catches = {name: table for name, table in tables.items() if name in SCA.TABLES}
        for table in catches.values():
            table.positions("region", places.region)
        data = read_catches(catches, settings) if self._assessed else None
        tagging = "releases" in tables and (
            data is None or tables["releases"].whole("year").min(initial=9999) <= data.year.array[-1]
        )
        own = read_own(tables, settings, places, data) if tagging else None
        self._data = data = data or unsampled(own.year, own.age, own.fleet, places.region)  # type: ignore[union-attr]
        regions = data.series.region.array[data.series.positions[:, 1]].tolist()
        self._homes = np.array([max(places.region.find(label), 0) for label in regions])
        self._tags = place_tags(own, tables["releases"], settings, places, data, self._homes) if own else None
        self._side, self._unused = within({name: tables[name] for name in SIDE_TABLES if name in tables}, data, places)
        self._unused += [f"No tags were released by {data.year.array[-1]}, so their tables went unused."] * (
            "releases" in tables and not own
        )
        self._studies: dict[str, RowModel] = {}
        if own and "double_tags" in self._side:
            self._studies["double_tags"] = TagShedding(recaptures=self._side["double_tags"])
        if own and "reward_tags" in self._side:
            self._studies["reward_tags"] = TagReporting(returns=self._side["reward_tags"])

    def _refuse_unfittable(self) -> None:
        if self._tags and "recoveries" not in self._tables:
            raise InputError("there is no table of recoveries to fit.")

    def _when_absent(self) -> Rules:
        found = dict.fromkeys(RETENTION, (Estimate(),)) if "double_tags" in self._tables and self._tags else {}
        if self._tags and (rewards := self._tables.get("reward_tags")):
            found["reporting"] = (Estimate(by=["fleet"] * ("fleet" in rewards)),)
        return found

    def _of_studies(self) -> list[Quantity]:
        """The quantities that only double tags and reward tags have."""
        found = []
        if double := self._studies.get("double_tags"):
            for each in (double._design.space.quantities[name].quantity for name in RETENTION):
                if each.layout.shape[0] > 1:
                    rows = each.layout.collapse(each.layout.dimensions.keys() - {"tag"})
                    found.append(replace(each, name=f"second_{each.name}", layout=rows, default=Estimate()))
        if reward := self._studies.get("reward_tags"):
            found.append(replace(reward._design.space.quantities["reward_reporting"].quantity, default=Fixed(1.0)))
        return found

    def _side_cells(self, space: ParameterSpace, cells: Mapping[str, CellMap]) -> dict[str, CellMap]:
        found = {}
        for name in RETENTION if "double_tags" in self._studies else ():
            first = at_rows(space, name, self._side["double_tags"])
            both = [first.widened((1, 1)), *([cells[f"second_{name}"]] if f"second_{name}" in cells else [])]
            slots = [np.full(each.fixed.shape, -1, np.int32) if each.slot is None else each.slot for each in both]
            found[f"{name}{SIDE}double_tags"] = CellMap(
                np.vstack(slots), np.vstack([each.fixed for each in both]), False
            )
        if "reward_tags" in self._studies:
            found[f"reporting{SIDE}reward_tags"] = at_rows(space, "reporting", self._side["reward_tags"])
            found[f"reward_reporting{SIDE}reward_tags"] = cells["reward_reporting"]
        return found

    def _unwatched(self, movement: Resolved) -> list[str]:
        """A note on any movement that neither tags, telemetry nor a prior start from."""
        origin, tags = self._places.origin, self._tags
        watched = [
            table.positions(origin.name, origin)
            for name, table in self._side.items()
            if name in ("telemetry", "movement_prior")
        ]
        if tags:
            cohorts = (
                tags.group // self._places.counts[1] if self._places.stock else tags.own.of_cohorts("release_region")
            )
            watched.append(cohorts[tags.own.released > 0])
        seen = np.isin(movement.layout.positions[origin.name], np.concatenate([[], *watched]))
        slots = np.setdiff1d(movement.slot[(movement.slot >= 0) & ~seen], movement.slot[(movement.slot >= 0) & seen])
        blind = origin.array[np.unique(movement.layout.at(origin.name, np.flatnonzero(np.isin(movement.slot, slots))))]
        note = (
            f"No tags or telemetry start from {origin.name} {listing(blind.tolist())}, so little can determine "
            f"{listing((movement.names[slot] for slot in slots), 5)}. Fix that movement, or give it a prior."
        )
        return [note] * bool(len(slots))

    def _assemble(self, rules: Rules) -> Design:
        data, places, tags, tables, settings = self._data, self._places, self._tags, self._tables, self._settings
        rules, curve = {**self._when_absent(), **rules}, settings.get("stock_recruitment")
        wanted = quantities.of_fish(
            data, places, rules, self._assessed, settings["composition"] != "multinomial", curve
        )
        if tags:
            reported, kind = tags.by_year(data, {name for rule in rules["reporting"] for name in rule._dimensions})
            wanted += [*quantities.of_tags(data, tags, reported, rules), *self._of_studies()]
        resolved = self._resolved(wanted, rules)
        space = build_space(
            resolved.values(), guesses(data, places, self._homes, tags, resolved, curve), rules, self._room
        )
        cells = {name: space.cells(name).widened(each.quantity.layout.shape) for name, each in resolved.items()}
        cells["movement"] = space.cells("movement").widened((1, 1, len(data.age), 1, 1))
        catches, observed, sources, notes = self._catches(resolved, rules)
        notes += [*self._unused, *self._unwatched(resolved["movement"])]
        cells |= self._side_cells(space, cells)
        tagged, prior = None, None
        if tags:
            tagged, rated, retained = tags.arranged(resolved, kind, len(data.age))
            cells["reporting"] = jax.tree.map(lambda array: array[:, kind[rated]], cells["reporting"])
            cells |= jax.tree.map(lambda array: array[retained], {name: cells[name] for name in RETENTION})
            observed["recoveries"], released = tally(tags.returns, tagged.cohorts, np), tags.own.released
            sampling = Sampling(np.arange(len(released)), True, released)
            sources["recoveries"] = Source(
                tags.layout,
                "returns",
                "Tags returned",
                tags.own.table,
                tags.rows,
                int(released.sum()),
                sampling=sampling,
            )
            notes += tags.own.notes
        for name, study in self._studies.items():
            (observed[name],), (sources[name],) = (
                study._design.problem.observed.values(),
                study._design.sources.values(),
            )
            notes += study._design.notes
        if "second_shedding" in resolved:
            notes.append(
                f"{tables['double_tags'].name}: its first single tag, in the column "
                f"{sources['double_tags'].layout.dimensions['tags'].levels[1]}, is "
                "taken for the kind released."
            )
        if "telemetry" in self._side:
            moves = read_telemetry(self._side["telemetry"], places)
            observed["telemetry"], sources["telemetry"] = moves.amounts, moves.source
            cells[f"movement{SIDE}telemetry"] = at_rows(space, "movement", moves.starts)
        if "movement_prior" in self._side:
            moves, constant = read_prior(self._side["movement_prior"], places)
            prior = moves.amounts, np.float64(constant)
            cells[f"movement{SIDE}movement_prior"] = at_rows(space, "movement", moves.starts)
        weights = self._weights(sources)
        notes += [f"The log-likelihood of {name} is multiplied by {weight:g}." for name, weight in weights.items()]
        studies = {name: study._design.problem.kernel for name, study in self._studies.items()}
        arrays: Any = catches, tagged, studies, prior, weights, tuple(self._homes.tolist()), places.counts[1]
        return Design(
            Problem(space.mapping(cells), IntegratedKernel(*arrays), observed),
            space,
            {each.name: each for each in quantities.derived(data, places, rules, self._assessed)},
            sources,
            tuple(notes),
            inputs=weights,
            penalties=({"stock_recruitment": "recruitment"} if curve else {})
            | ({"movement_prior": "movement"} if prior else {}),
            hidden=tuple(name for name, each in resolved.items() if not each.layout.present.any()),
        )

    def _weights(self, sources: Mapping[str, Source]) -> dict[str, Any]:
        if not isinstance(given := self._settings.get("source_weights", {}), Mapping):
            raise InputError("source_weights must name each source, as in { recoveries = 0.5 }.", word="source_weights")
        refuse_unknown(
            given, [*sources, *self._tables.keys() - {"releases", "movement_prior"}], "source of data", "source_weights"
        )
        return {
            name: np.float64(amount(each, f"the weight of {name}")) for name, each in given.items() if name in sources
        }

    def _ranges(self) -> dict[str, Any]:
        found = super()._ranges() if self._assessed else {"last_year": self._years()[-1]}
        found |= {"regions": list(self._places.region.levels)} if self._places.region.shown else {}
        if tags := self._tags:
            found["last_return_year"] = self._settings.get("last_return_year", tags.own.year.levels[-1])
            found |= {"fleets": list(tags.own.fleet.levels)} if not self._assessed and tags.own.fleet.shown else {}
        return found

    def _received(self, source: CatchModel, drawn: Mapping[str, Any]) -> dict[str, Any]:
        tables = super()._received(source, drawn)
        for name in self._design.sources.keys() - SCA.TABLES - drawn.keys():
            raise InputError(f"the generating model has no {name} to simulate.")
        if not isinstance(source, Integrated):
            return tables
        if self._tags and source._tags:
            returns = drawn["recoveries"].returns
            tables["recoveries"] = source._tags.layout.only(returns > 0).frame(
                recovered=returns.round().astype(np.int64)
            )
            tables |= {"releases": source._tables["releases"], "last_return_year": source._tags.own.year.levels[-1]}
        for name, study in self._studies.items():
            theirs = source._studies[name]
            tables[name] = study._receiving(theirs, dict.fromkeys(theirs._design.sources, drawn[name]))._table
        if "telemetry" in self._side:
            tables["telemetry"] = source._design.sources["telemetry"].layout.frame(
                fish=drawn["telemetry"].round().astype(np.int64)
            )
        return tables

    def _omissible(self) -> list[dict[str, Any]]:
        return [*super()._omissible(), *({"source": name} for name in self._design.sources if name not in SCA.TABLES)]

    def _without(self, source: str | None, where: Mapping[str, Sequence]) -> Self:
        if source is not None and source not in SCA.TABLES and not where:
            return self.replace(source_weights={**self._settings.get("source_weights", {}), source: 0})
        if source in SIDE_TABLES:
            table = self._tables[source]
            return self.replace(**{source: table.subset(~some(table.matching(where), where))})
        if self._tags and (source == "recoveries" or (source is None and where.keys() & self._tags.own.marks)):
            refuse_unknown(where, self._tags.own.marks, "column of releases")
            return self.replace(**without_cohorts(self._tables, where), **self._ranges())
        return super()._without(source, where)
