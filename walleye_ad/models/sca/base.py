"""What the catch-at-age models share: their tables, and how those are simulated, peeled and left out."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...design.definition import Arguments, Definition, Fitted, Lag, some
from ...design.design import Design, Source
from ...errors import InputError, counted, refuse_unknown
from ...io.table import Table
from ...labels import Layout
from ...notes import Note, caution
from ...parameters.forecast import Processes, processes_of, stepped
from ...parameters.resolve import Quantity, Resolved, covered_cells, resolve
from ...parameters.rules import Estimate, Fixed, Rules
from ...population.recruitment import RECRUITMENT_CURVES
from ..settings import levels_setting
from ..tabular import TabularDefinition
from .data import AT_AGE, CatchData
from .doubts import on_outliers, on_sample_sizes, on_sigma
from .gaps import FILLS, ties
from .kernel import COMPOSITIONS, CatchKernel
from .options import check_parts, linking_of, reading_of
from .quantities import BIOLOGY, COLUMNS, STEEPNESS, UNITS, part_of
from .reading import Error
from .series import FISHERY, SAMPLES, SURVEY

_CAPTIONS = {
    "catch": "Catch (fish)",
    "catch_at_age": "Catch (fish)",
    "index_at_age": "Survey index",
    "effort": "Effort",
    "index": "Survey index",
    "mean_age": "Mean age (years)",
}

_NEEDS = {
    "sigma": "weights",
    "survey_timing": "survey",
    "composition_dispersion": "overdispersed age samples",
    "spawning_timing": "maturity",
    "full_fishing_mortality": "fishery without effort",
    "index_weight": "survey",
    "unobserved_sd": "unobserved years",
    "egg_timing": "fecundity",
    "catchability_power": "survey",
    **dict.fromkeys(("error_correlation", "outlier_share"), "catch_at_age or index_at_age"),
    **dict.fromkeys(("sr_alpha", "sr_beta", "sr_sd", "sr_mean", *STEEPNESS), "such stock_recruitment"),
}
_PULLED = "median_penalty is no part of any likelihood. It pulls the estimates of recruits down, as in ASAP3."
_NOT_GIVEN = {
    "selectivity": caution(
        "selectivity was not given, so it is 1 at every age. If young fish are in truth harder to catch, the abundance "
        "can be several times too high.",
        "Estimate it at the young ages, or give selectivity=1.",
    ),
    "survey_timing": "survey_timing was not given, so it is 0, the start of the year.",
}


def _in_fish(weights: Resolved, rules: Rules) -> np.ndarray:
    """The cells that no rule gives a weight."""
    quantity = weights.quantity
    other = resolve(replace(quantity, default=Fixed(2.0)), rules[quantity.name])
    return quantity.layout.present & (other.fixed != weights.fixed)


class CatchDefinition(TabularDefinition):
    data: CatchData

    def _check_biology(self) -> None:
        if "natural_mortality" not in self.rules:
            raise InputError("a catch-at-age model needs natural_mortality: an annual rate, or a rule to estimate it.")
        for name in (*BIOLOGY, *UNITS, "spawning_timing", "egg_timing", "unobserved_sd"):
            if any(isinstance(rule, Estimate) for rule in self.rules.get(name, ())):
                raise InputError(f"{name} must be known, as no data bear on it.", word=name)
        given = self.rules.keys() | self.settings
        spawned = given - {"stock_recruitment"} if self.settings.get("stock_recruitment") == "mean" else given
        for name in (
            sorted(spawned & {"stock_recruitment", "spawning_surveys", *BIOLOGY} - {"weight_at_age"})
            if "maturity" not in given
            else ()
        ):
            raise InputError(f"{name} needs maturity, to tell the spawning biomass.", word=name)
        if "maturity" in given and not given & {"weight_at_age", "spawning_weight"}:
            raise InputError("maturity needs weight_at_age or spawning_weight, which may be 1.", word="maturity")
        if not isinstance(plus := self.settings["plus_group"], bool):
            raise InputError(f"plus_group must be true or false, not {plus!r}.", word="plus_group")

    def _check_forms(self) -> None:
        refuse_unknown(
            [self.settings.get("stock_recruitment", "ricker")], [*RECRUITMENT_CURVES, "mean"], "stock_recruitment"
        )
        refuse_unknown([self.settings.get("composition", "multinomial")], COMPOSITIONS, "composition")
        check_parts(self.rules.keys() | self.settings.keys(), self.settings)
        refuse_unknown([self.settings.get("unobserved", "mean")], FILLS, "way to fill unobserved years")
        refuse_unknown([self.settings.get("empty_ages", "zero")], ["zero", "unobserved"], "meaning of empty_ages")

    def _resolved(self, quantities: Iterable[Quantity], rules: Rules) -> dict[str, Resolved]:
        resolved = {each.name: resolve(each, rules.get(each.name, ())) for each in quantities}
        for name in resolved.keys() & UNITS:  # a gap would count one year's total in fish, and the next in weight
            layout, lacking = resolved[name].quantity.layout, _in_fish(resolved[name], rules)
            for cell in np.flatnonzero(lacking & (layout.present & ~lacking).any(axis=(1, 2), keepdims=True))[:1]:
                raise InputError(f"{name} covers part of a series, but not {layout.describe(cell)}.", word=name)
        self._refuse_weights_as_fish(resolved, rules)
        return resolved

    def _refuse_weights_as_fish(self, resolved: Mapping[str, Resolved], rules: Rules) -> None:
        """Where a table's header says that it is in weight, the model must have the weights."""
        for name, table in self.tables.items():
            key = f"{name}_weight"
            for fleet in table.in_weight if "spawning_surveys" not in self.settings else ():
                if key not in resolved:
                    lacking = True
                else:
                    layout = resolved[key].quantity.layout
                    own = covered_cells(Estimate(where={"fleet": fleet} if fleet else None), layout, key)
                    lacking = bool((own & _in_fish(resolved[key], rules)).any())
                if lacking:
                    remedy = f"Give {key}, the mean weight at age in that unit." if key in UNITS else "Give numbers."
                    raise table.fault(f"its header says that it is in weight, but it would count as fish. {remedy}")

    def all_in_weight(self) -> bool:
        weights = self.design.space.quantities.get("catch_weight")
        return weights is not None and not _in_fish(weights, self.rules).any()

    def report_weights(self) -> np.ndarray | None:
        """Each age's weight in the mean fishing mortality."""
        if (ages := levels_setting(self.settings, "report_ages")) is None:
            return None
        positions = self.data.age.positions(ages, "report_ages")
        if np.ptp(positions) >= len(ages):
            cause = f"report_ages must list every age of its range, such as [2, 3, 4], not {list(ages)}."
            raise InputError(cause, word="report_ages")
        return np.bincount(positions, minlength=len(self.data.age)) / len(ages)

    def _measurements(self) -> tuple[dict[str, Any], dict[str, Error], dict[str, Source]]:
        """Every table but the age samples: its cells, their errors, and their labels."""
        data = self.data
        observed, errors, sources = {}, {}, {}
        for name, each in data.measured.items():
            part = part_of(data, name)
            if (seen := each.seen & ~each.exact).any():
                observed[name] = np.where(seen, each.value, np.nan)[part]
                errors[name] = Error(np.where(seen, each.sd, 1.0)[part], each.weighted[part])  # type: ignore[arg-type]
                axes = [data.age, data.year] if name.endswith(AT_AGE) else [data.year]
                layout = Layout.of(data.series.axis(part), *axes, order=COLUMNS).only(seen[part])
                sources[name] = Source(
                    layout,
                    "at_age" if name.endswith(AT_AGE) else "series",
                    "Catch (weight, where it has weights)"
                    if name == "catch" and "catch_weight" in self.rules
                    else _CAPTIONS[name],
                    each.table,
                    each.rows[part],
                    prior="effort_deviation" * (name == "effort"),
                )
        return observed, errors, sources

    def _idle(self, resolved: Mapping[str, Resolved], rules: Rules) -> list[str]:
        return [
            f"{name} has no effect, as the model has no {_NEEDS.get(name, 'data that it bears on')}."
            for name in self.kind.quantities
            if name in rules and name not in resolved
        ]

    @property
    def lag(self) -> int:
        """The years from spawning to recruitment."""
        first = self.data.age.levels[0]
        return int(self.settings.get("recruitment_lag", first if isinstance(first, int) else 0))

    def _catches(
        self, resolved: Mapping[str, Resolved], rules: Rules
    ) -> tuple[CatchKernel, dict[str, Any], dict[str, Source], list[str]]:
        """The kernel for every table of catch, effort and surveys, with their cells, their labels and any notes."""
        data, settings, oldest = self.data, self.settings, None
        observed, errors, sources = self._measurements()
        notes = [*data.notes, *(note for each in resolved.values() for note in each.notes)]
        if aged := data.composition:
            observed["age_composition"] = aged.counts
            oldest = aged.oldest if (aged.oldest < len(data.age) - 1).any() else None
            layout = Layout.of(data.age, data.series.axis(), data.year, order=COLUMNS).only(~np.isnan(aged.counts))
            size = int(layout.present.sum() - layout.present.any(axis=0).sum())
            sources["age_composition"] = Source(
                layout, "composition", "Share of the sample", aged.table, aged.rows, size
            )
            if settings["composition"] == "logistic_normal" and (zeros := (aged.counts == 0).sum()):
                notes.append(
                    f"{aged.table.name}: a count of 0 has no log, so {counted(zeros, 'such cell')} went unused."
                )
        notes += self._idle(resolved, rules)
        notes += [note for name, note in _NOT_GIVEN.items() if name in resolved and name not in rules]
        ages = data.age.array.astype(float) if data.age.array.dtype != object else np.arange(len(data.age), dtype=float)
        free, tied = None if data.driven.all() and not data.unobserved.any() else data.free, None
        if data.unobserved.any():
            tied = ties(data.unobserved, data.active[: len(data.driven)], settings["unobserved"])
        effort, constant = data.measured["effort"], settings.get("composition_constant")
        exact = np.where(effort.exact, effort.value, np.nan)[: len(data.driven)] if effort.exact.any() else None
        linking = linking_of(data, settings, self.lag, "initial_sd" in resolved)
        notes += [_PULLED] * bool(linking and linking.pulls)
        arrays: list[Any] = [
            ages,
            errors,
            oldest,
            linking,
            free,
            self.report_weights(),
            tied,
            reading_of(data, settings),
        ]
        arrays += [exact, None if not constant else np.float64(constant), data.series.fisheries]
        arrays += [settings["composition"], settings["plus_group"], tuple(data.parents.tolist())]
        return CatchKernel(*arrays), observed, sources, notes

    @property
    def penalties(self) -> dict[str, str]:
        """The kernel's terms that stand as priors, and for which quantity."""
        found = {"stock_recruitment": "recruitment"} if "stock_recruitment" in self.settings else {}
        found |= {"initial_equilibrium": "initial_abundance"} if "initial_sd" in self.rules else {}
        found |= {"median_penalty": "recruitment"} if self.settings.get("median_penalty") else {}
        return found | ({"unobserved_fishing": "full_fishing_mortality"} if self.data.unobserved.any() else {})

    def build(self) -> None:
        super().build()
        self.design = replace(self.design, notes=(*self.design.notes, *on_sigma(self.data, self.design.space)))

    def doubts(self, fitted: Fitted) -> list[Note]:
        aged, found = self.data.composition, super().doubts(fitted)
        totals = [name for name in ("catch", "effort", "index") if name in fitted.design.sources]
        found += [] if "outlier_share" in self.rules else on_outliers({name: fitted.residuals(name) for name in totals})
        if aged is None or "sample_size" in aged.table or self.settings["composition"] != "multinomial":
            return found
        return found + on_sample_sizes(fitted.residuals("age_composition"))

    def identity(self) -> Any:
        """Stating a closure changes no number, unless other years are unobserved. Release 1.0.0 stated none."""
        return {key: each for key, each in self.written().items() if key != "closures" or "unobserved" in self.settings}

    def a_year_on(self, design: Design, thetas: np.ndarray, random: np.random.Generator | None) -> np.ndarray:
        """Rows of parameters whose last year has the next one's values, by every fitted process."""
        return stepped(design.space, thetas, random)

    def processes(self, design: Design) -> Processes:
        return processes_of(design.space)

    def survival_sd(self, design: Design, thetas: np.ndarray) -> np.ndarray | None:
        """By row and age, that of the log of any error in the fish that survive to each age."""
        return None

    @property
    def sampled(self) -> dict[str, Source]:
        """The sources that are tables of catch, effort and surveys."""
        return {name: each for name, each in self.design.sources.items() if name in (*FISHERY, *SURVEY, *SAMPLES)}

    def truth_by_default(self) -> Rules:
        return {"effort_deviation": (Fixed(0.0),)}

    def takes_data_of(self, source: Definition) -> bool:
        return isinstance(source, CatchDefinition)

    def _taken_from(self, source: "CatchDefinition", name: str, drawn: Mapping[str, Any]) -> np.ndarray:
        """Another model's draws for the cells that this one observes. Older ages join each sample's oldest."""
        if name not in drawn:
            raise InputError(f"the generating model has no {name} to simulate.")
        layout = self.design.sources[name].layout
        ours = layout.numbered("cell")
        theirs = source.design.sources[name].layout.frame(value=drawn[name])
        if set(layout.shown) != set(theirs.columns[:-1]):
            raise InputError(f"the two models' {name} tables must have the same columns of labels.")
        if name == "age_composition":
            sample = [column for column in layout.shown if column != "age"]
            theirs = theirs.merge(ours.groupby(sample, as_index=False).agg(oldest=("age", "max")))
            theirs = (
                theirs.assign(age=theirs[["age", "oldest"]].min(axis=1))
                .groupby(layout.shown, as_index=False)[["value"]]
                .sum()
            )
        both, values = ours.merge(theirs, how="left", on=layout.shown), np.full(layout.shape, np.nan)
        for cell in both.loc[both["value"].isna(), "cell"].head(1):
            raise InputError(f"the generating model has no {name} to simulate for {layout.describe(cell)}.")
        values.flat[both["cell"].to_numpy()] = both["value"].to_numpy()
        return values

    def received(self, source: "CatchDefinition", drawn: Mapping[str, Any]) -> dict[str, Any]:
        """The arguments that hold the draws. The errors and sample sizes stay this model's own."""
        data, tables = self.data, dict[str, pd.DataFrame]()
        for name, each_source in self.sampled.items():
            layout = each_source.layout
            values = drawn[name] if source is self else self._taken_from(source, name, drawn)
            if name in data.measured:
                each, part = data.measured[name], part_of(data, name)
                sd, weighted = each.sd[part], each.weighted[part]
                errors = {
                    "sd": np.where(weighted, np.nan, sd),
                    "weight": np.where(weighted, np.where(weighted, sd, 1.0) ** -2, np.nan),
                }
                if each.exact.any():
                    layout = Layout(layout.dimensions, layout.positions, each.seen[part])
                    values = np.where(each.exact[part], each.value[part], values)
                tables[name] = layout.frame(**{name.removesuffix(AT_AGE): values}, **errors).dropna(axis=1, how="all")
                if name.endswith(AT_AGE) and each.plus.any():
                    ages, plus = tables[name]["age"], layout.frame(plus=each.plus[part])["plus"]
                    tables[name]["age"] = ages.astype(str).where(~plus, ages.astype(str) + "+")
            elif data.composition:
                # An empty cell still marks the age that pools the older ones.
                pooling = (layout.positions["age"] == data.composition.oldest) & layout.present.any(axis=0)
                listed = Layout(layout.dimensions, layout.positions, layout.present | pooling)
                tables[name] = listed.frame(
                    count=values, sample_size=np.nansum(data.composition.counts, axis=0).round(9)
                )
        return tables

    def taking_draws(self, source: "CatchDefinition", drawn: Mapping[str, Any]) -> Arguments:
        arguments = self.ranges() | self._closures() | self.received(source, drawn)
        return dict(**arguments, **self.rules_within(), simulated=True)

    def _closures(self) -> dict[str, Any]:
        """The setting that states the closures, for tables that no longer have their zeros."""
        data, series = self.data, self.data.series
        labels = Layout.of(series.axis(slice(series.fisheries))).frame().to_dict("records") or [{}]
        stated = [
            labels[number] | {"year": data.year.array[data.stated[number]].tolist()}
            for number in np.flatnonzero(data.stated.any(axis=1))
        ]
        return {"closures": stated} if stated and self.settings.get("closures") is not True else {}

    def ranges(self) -> dict[str, Any]:
        """The settings that keep this model's years and ages whatever its tables show."""
        years = self.years()
        return {"first_year": years[0], "last_year": years[-1], "ages": list(self.data.age.levels)}

    def years(self) -> Sequence[int]:
        return self.data.year.array.tolist()

    def peeling(self, year: int) -> Arguments:
        return dict(**self.ranges() | {"last_year": year})

    def lagging(self) -> list[Lag]:
        """A fishery's catch lags only if it fished on, and its effort never does."""
        found, data = [], self.data
        for name, source in self.sampled.items():
            rows = source.layout.frame().assign(series=0)
            for _, own in rows.groupby([key for key in ("series", "fleet", "region") if key in rows]):
                where = {key: [own[key].tolist()[0]] for key in ("fleet", "region") if key in own}
                last, cells = int(own["year"].max()), Layout.of(data.series.axis(), data.year)
                fished = (covered_cells(Estimate(where=where), cells, name) & data.active)[:, data.year.array > last]
                if name != "effort" and last < self.years()[-1] and (name not in FISHERY or fished.any()):
                    found.append(Lag(name, where, last))
        return found

    def omissible(self) -> list[dict[str, Any]]:
        tables = {name: each.layout.frame() for name, each in self.sampled.items() if name not in FISHERY}
        return [
            {"source": name} | ({} if fleet is None else {"fleet": fleet})
            for name, table in tables.items()
            for fleet in (table["fleet"].unique().tolist() if "fleet" in table else [None])
        ]

    def by_row(self, name: str, cells: np.ndarray) -> tuple[Table, np.ndarray]:
        """A table as the model has it, and for each row its value in an array by series and year."""
        table = self.design.sources[name].table
        assert table is not None
        return table, cells[self.data.series.of_rows[name], table.whole("year") - self.years()[0]]

    def leaving_out(self, source: str | None, where: Mapping[str, Sequence]) -> Arguments:
        if source == "effort":
            raise InputError("effort sets the fishing mortality, so it cannot be left out. Give it a large sd.")
        layout, tables = Layout.of(self.data.series.axis(), self.data.year), {}
        refuse_unknown(where, layout.dimensions, "dimension")
        cells = covered_cells(Estimate(where=where), layout, "sources")
        for name in [source] if source else self.sampled.keys() - {"effort"}:
            table, gone = self.by_row(name, cells)
            column = next(column for column in (name.removesuffix(AT_AGE), "count", "proportion") if column in table)
            if gone.any():
                tables[name] = table.with_column(column, np.where(gone, np.nan, table.numbers(column)))
        some(np.array([bool(tables)]), {"source": source, **where})
        return dict(**tables, **self.ranges())
