"""How `wa.Integrated` reads its tables and assembles its design."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ...design.definition import Arguments, Fitted, Lag, some
from ...design.design import Design, Sampling, Source
from ...design.misfit import on_returns
from ...engine.problem import Problem
from ...errors import InputError, amount, listing, refuse_unknown
from ...likelihood.tag_returns import tally
from ...notes import Note
from ...parameters.mapping import CellMap
from ...parameters.resolve import Quantity, Resolved
from ...parameters.rules import Estimate, Fixed, Rules, dimensions_of
from ...parameters.space import ParameterSpace
from ..brownie.data import without_cohorts
from ..brownie.quantities import RETENTION
from ..open_population.tracks import Tracks, ages_of, read_tracks
from ..rows import RowDefinition
from ..sca.base import CatchDefinition
from ..sca.data import read_catches, unsampled
from ..sca.model import SCA
from ..tag_reporting.model import TagReporting
from ..tag_shedding.model import TagShedding
from . import quantities
from .kernel import SIDE, IntegratedKernel
from .places import read_places
from .side import SIDE_TABLES, at_rows, read_prior, read_telemetry, within
from .start import guesses
from .tags import groups_of, place_tags, read_own


class IntegratedDefinition(CatchDefinition):
    def _check_tables(self) -> None:
        tables, settings = self.tables, self.settings
        for name in tables.keys() & {"recoveries", "double_tags", "reward_tags"} if "releases" not in tables else ():
            raise InputError(f"{name} needs a table of releases.", word=name)
        if not self.assessed and ("releases" not in tables or tables.keys() & SCA.TABLES):
            raise InputError("an integrated model needs a table of catch or catch_at_age, or else tags alone.")
        if "releases" in tables and "reporting" not in self.rules and "reward_tags" not in tables:
            raise InputError(
                "tags need reporting: the share of those caught that are reported, or a rule to estimate it."
            )
        if "releases" in tables and "released" in self.rules:
            raise InputError(
                "released cannot go with tags, as the fate of a released fish's tag is not modelled.", word="released"
            )
        if "releases" in tables and not settings["plus_group"]:
            raise InputError("tagged fish have a plus group, so the assessment needs one too.", word="plus_group")
        for name in settings.keys() & (
            {"fleets"} if self.assessed else {"first_year", "tag_ages", "stock_recruitment", "unobserved", "closures"}
        ):
            raise InputError(
                f"{name} is only for a model {'of tags alone' if self.assessed else 'with a catch'}.", word=name
            )

    def read(self) -> None:
        tables, settings = self.tables, self.settings
        self.assessed = bool(tables.keys() & {"catch", "catch_at_age"})
        self._check_biology()
        self._check_forms()
        self._check_tables()
        self.places = places = read_places(tables, settings)
        catches = {name: table for name, table in tables.items() if name in SCA.TABLES}
        for table in (table for name, table in catches.items() if name != "ageing_error"):
            table.positions("region", places.region)
        data = read_catches(catches, settings) if self.assessed else None
        tagging = "releases" in tables and (
            data is None or tables["releases"].whole("year").min(initial=9999) <= data.year.array[-1]
        )
        own = read_own(tables, settings, places, data) if tagging else None
        self.data = data = data or unsampled(own.year, own.age, own.fleet, places.region)  # type: ignore[union-attr]
        regions = data.series.region.array[data.series.positions[:, 1]].tolist()
        self._homes = np.array([max(places.region.find(label), 0) for label in regions])
        self.tags = place_tags(own, tables["releases"], settings, places, data, self._homes) if own else None
        self._side, self._unused = within({name: tables[name] for name in SIDE_TABLES if name in tables}, data, places)
        self._unused += [f"No tags were released by {data.year.array[-1]}, so their tables went unused."] * (
            "releases" in tables and not own
        )
        self.tracks = self._tracks() if "histories" in tables else None
        self.studies: dict[str, RowDefinition] = {}
        if own and "double_tags" in self._side:
            self.studies["double_tags"] = TagShedding(recaptures=self._side["double_tags"]).definition
        if own and "reward_tags" in self._side:
            self.studies["reward_tags"] = TagReporting(returns=self._side["reward_tags"]).definition

    def _tracks(self) -> Tracks:
        data = self.data
        own, notes = read_tracks(self.tables["histories"], data.year, self.places.region)
        group = groups_of(own.table, own.caught[np.arange(len(own.first)), own.first], self.places)
        return Tracks.of(own, notes, data.year, group, ages_of(own, data.age), len(data.age))

    def refuse_unfittable(self) -> None:
        if self.tags and "recoveries" not in self.tables:
            raise InputError("there is no table of recoveries to fit.")

    def _when_absent(self) -> Rules:
        found = dict.fromkeys(RETENTION, (Estimate(),)) if "double_tags" in self.tables and self.tags else {}
        if self.tags and (rewards := self.tables.get("reward_tags")):
            found["reporting"] = (Estimate(by=["fleet"] * ("fleet" in rewards)),)
        return found

    def _of_studies(self) -> list[Quantity]:
        """The quantities that only double tags and reward tags have."""
        found = []
        if double := self.studies.get("double_tags"):
            for each in (double.design.space.quantities[name].quantity for name in RETENTION):
                if each.layout.shape[0] > 1:
                    rows = each.layout.collapse(each.layout.dimensions.keys() - {"tag"})
                    found.append(replace(each, name=f"second_{each.name}", layout=rows, default=Estimate()))
        if reward := self.studies.get("reward_tags"):
            found.append(replace(reward.design.space.quantities["reward_reporting"].quantity, default=Fixed(1.0)))
        return found

    def _side_cells(self, space: ParameterSpace, cells: Mapping[str, CellMap]) -> dict[str, CellMap]:
        found = {}
        for name in RETENTION if "double_tags" in self.studies else ():
            first = at_rows(space, name, self._side["double_tags"])
            both = [first.widened((1, 1)), *([cells[f"second_{name}"]] if f"second_{name}" in cells else [])]
            slots = [np.full(each.fixed.shape, -1, np.int32) if each.slot is None else each.slot for each in both]
            found[f"{name}{SIDE}double_tags"] = CellMap(
                np.vstack(slots), np.vstack([each.fixed for each in both]), False
            )
        if "reward_tags" in self.studies:
            found[f"reporting{SIDE}reward_tags"] = at_rows(space, "reporting", self._side["reward_tags"])
            found[f"reward_reporting{SIDE}reward_tags"] = cells["reward_reporting"]
        return found

    def _unwatched(self, movement: Resolved) -> list[str]:
        """A note on any movement that neither tags, telemetry nor a prior start from."""
        origin, tags = self.places.origin, self.tags
        watched = [
            table.positions(origin.name, origin)
            for name, table in self._side.items()
            if name in ("telemetry", "movement_prior")
        ]
        if self.tracks and not self.places.stock:
            watched.append(np.unique(self.tracks.histories.released))
        elif self.tracks:
            watched.append(np.ravel(self.tracks.tracked.group) // self.places.counts[1])
        if tags:
            cohorts = (
                tags.group // self.places.counts[1] if self.places.stock else tags.own.of_cohorts("release_region")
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

    def assemble(self, rules: Rules) -> Design:
        data, places, tags, tables, settings = self.data, self.places, self.tags, self.tables, self.settings
        rules, curve = {**self._when_absent(), **rules}, settings.get("stock_recruitment")
        wanted = quantities.of_fish(data, places, rules, self.assessed, settings)
        if tags:
            reported, kind = tags.by_year(data, {name for rule in rules["reporting"] for name in dimensions_of(rule)})
            wanted += [*quantities.of_tags(data, tags, reported, rules), *self._of_studies()]
        resolved = self._resolved([*wanted, *([self.tracks.quantity()] if self.tracks else [])], rules)
        space = self.parameter_space(
            resolved.values(),
            guesses(data, places, self._homes, tags, resolved, curve)
            | ({"detection": self.tracks.guess()} if self.tracks else {}),
            rules,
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
        for name, study in self.studies.items():
            (observed[name],), (sources[name],) = (
                study.design.problem.observed.values(),
                study.design.sources.values(),
            )
            notes += study.design.notes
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
        if self.tracks:
            observed["histories"], sources["histories"] = self.tracks.observed(), self.tracks.source()
            notes += self.tracks.notes
        if "movement_prior" in self._side:
            moves, constant = read_prior(self._side["movement_prior"], places)
            prior = moves.amounts, np.float64(constant)
            cells[f"movement{SIDE}movement_prior"] = at_rows(space, "movement", moves.starts)
        weights = self._weights(sources)
        notes += [f"The log-likelihood of {name} is multiplied by {weight:g}." for name, weight in weights.items()]
        studies = {name: study.design.problem.kernel for name, study in self.studies.items()}
        arrays: Any = (
            catches,
            tagged,
            studies,
            prior,
            weights,
            tuple(self._homes.tolist()),
            places.counts[1],
            self.tracks and self.tracks.tracked,
        )
        return Design(
            Problem(space.mapping(cells), IntegratedKernel(*arrays), observed),
            space,
            {each.name: each for each in quantities.derived(data, places, rules, self.assessed)},
            sources,
            tuple(notes),
            inputs=weights,
            penalties=self.penalties | ({"movement_prior": "movement"} if prior else {}),
            hidden=tuple(name for name, each in resolved.items() if not each.layout.present.any()),
        )

    def _weights(self, sources: Mapping[str, Source]) -> dict[str, Any]:
        if not isinstance(given := self.settings.get("source_weights", {}), Mapping):
            raise InputError("source_weights must name each source, as in { recoveries = 0.5 }.", word="source_weights")
        refuse_unknown(
            given, [*sources, *self.tables.keys() - {"releases", "movement_prior"}], "source of data", "source_weights"
        )
        return {
            name: np.float64(amount(each, f"the weight of {name}")) for name, each in given.items() if name in sources
        }

    def ranges(self) -> dict[str, Any]:
        found = super().ranges() if self.assessed else {"last_year": self.years()[-1]}
        found |= {"regions": list(self.places.region.levels)} if self.places.region.shown else {}
        if tags := self.tags:
            found["last_return_year"] = self.settings.get("last_return_year", tags.own.year.levels[-1])
            found |= {"fleets": list(tags.own.fleet.levels)} if not self.assessed and tags.own.fleet.shown else {}
        return found

    def received(self, source: CatchDefinition, drawn: Mapping[str, Any]) -> dict[str, Any]:
        tables = super().received(source, drawn)
        for name in self.design.sources.keys() - SCA.TABLES - drawn.keys():
            raise InputError(f"the generating model has no {name} to simulate.")
        if not isinstance(source, IntegratedDefinition):
            return tables
        if self.tags and source.tags:
            returns = drawn["recoveries"].returns
            tables["recoveries"] = source.tags.layout.only(returns > 0).frame(
                recovered=returns.round().astype(np.int64)
            )
            tables |= {"releases": source.tables["releases"], "last_return_year": source.tags.own.year.levels[-1]}
        if self.tracks and source.tracks:
            tables["histories"] = source.tracks.redrawn(drawn)
        for name, study in self.studies.items():
            theirs = source.studies[name]
            arguments = study.taking_draws(theirs, dict.fromkeys(theirs.design.sources, drawn[name]))
            tables[name] = arguments[study.kind.tables[0]]
        if "telemetry" in self._side:
            tables["telemetry"] = source.design.sources["telemetry"].layout.frame(
                fish=drawn["telemetry"].round().astype(np.int64)
            )
        return tables

    def lagging(self) -> list[Lag]:
        last = self.tags.own.year.array[-1] if self.tags and self.assessed else self.years()[-1]
        return super().lagging() + [Lag("recoveries", {}, int(last))] * bool(last < self.years()[-1])

    def cutting_back(self, lag: Lag, year: int) -> Arguments:
        return {"last_return_year": year} if lag.source == "recoveries" else super().cutting_back(lag, year)

    def doubts(self, fitted: Fitted) -> list[Note]:
        weighed = "recoveries" in self.settings.get("source_weights", {})
        remedy = "Give source_weights={'recoveries': 1 / that}, with the factor from wa.diagnostics.goodness_of_fit."
        return super().doubts(fitted) + (on_returns(fitted, remedy) if self.tags and not weighed else [])

    def omissible(self) -> list[dict[str, Any]]:
        return [*super().omissible(), *({"source": name} for name in self.design.sources if name not in SCA.TABLES)]

    def leaving_out(self, source: str | None, where: Mapping[str, Sequence]) -> Arguments:
        if source is not None and source not in SCA.TABLES and not where:
            return {"source_weights": {**self.settings.get("source_weights", {}), source: 0}}
        if source in (*SIDE_TABLES, "histories"):
            table = self.tables[source]
            return dict(**{source: table.subset(~some(table.matching(where), where))})
        if self.tags and (source == "recoveries" or (source is None and where.keys() & self.tags.own.marks)):
            refuse_unknown(where, self.tags.own.marks, "column of releases")
            return dict(**without_cohorts(self.tables, where), **self.ranges())
        return super().leaving_out(source, where)
