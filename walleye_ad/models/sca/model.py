"""The catch-at-age model's arguments, quantities and assembly."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from ...errors import InputError, counted, refuse_unknown
from ...inference.by_year import ByYear
from ...inference.design import Design, Source
from ...inference.model import Rules, some
from ...inference.problem import Problem
from ...io.table import Table, TableLike
from ...labels import Dimension, Layout
from ...parameters.links import Link
from ...parameters.resolve import Quantity, covered_cells, resolve
from ...parameters.rules import Estimate, Fixed, RulesLike
from ...parameters.space import build_space
from ...report.analysis import Analysis
from ..builtin import BuiltInModel
from .data import CatchData, read_catches
from .kernel import COMPOSITIONS, CatchKernel, Error
from .padding import with_spare_years
from .reweighting import reweighted
from .series import FISHERY
from .start import guesses

_COLUMNS = ("year", "fleet", "region", "age")
_CAPTIONS = {
    "catch": "Catch (fish)",
    "effort": "Effort",
    "index": "Survey index",
    "mean_age": "Mean age (years)",
}


class SCA(BuiltInModel):
    """A statistical catch-at-age assessment of one pooled population (Berger 2011, chapter 2).

    Tables are DataFrames or file names, and quantities take rules. A column with one level may be left out.
    A series is one fleet in one region, and a survey is a fleet that has an index. An error is either `sd`,
    which is known, or `weight`, which gives sd = sigma / sqrt(weight).

    Args:
        catch: year, fleet, region, `catch` in fish, and its error on the log scale.
        effort: year, fleet, region, `effort`, and the error of its effect on the log scale.
        index: year, fleet, region, `index`, and its error on the log scale.
        age_composition: year, fleet, region, age, `count` or `proportion`, and `sample_size`.
        mean_age: year, fleet, region, `mean_age`, and its error in years.
        natural_mortality: Per year. It has no default.
        recruitment: Fish of the first age. By default estimated by year.
        initial_abundance: Fish of the older ages in the first year. By default estimated by age.
        catchability: Per unit of effort, or of the index. By default estimated for each series.
        selectivity: Relative to the cells fixed at 1; by default all are 1.
        survey_timing: The share of the year that has passed when a survey is made; by default 0.
        sigma: The standard deviation at weight 1. By default estimated, if any table has weights.
        composition: The error of age samples: "multinomial", "dirichlet_multinomial" or "logistic_normal".
        composition_dispersion: For the last two, by fleet, region and year. By default estimated for each series.
        weight_at_age: Known mean weights by age and year, in any unit, for `biomass`.
        first_year: The model's first year; by default that of the data.
        last_year: Likewise its last.
        ages: Every age; by default those of `age_composition`. The oldest is a plus group.
        integrate: Quantities to integrate out by the Laplace approximation, with no density but the model's own.
        reml: Whether to integrate out every parameter but the variances, or the quantities to treat so.
        title: A name for summaries and reports.
        simulated: Whether the data are simulated, so that every output says so.
        parts: Rules for the parts of random effects and curves, such as `natural_mortality_sd`.
    """

    KEY, TITLE = "sca", "Catch-at-age assessment"
    TABLES = ("catch", "effort", "index", "age_composition", "mean_age")
    QUANTITIES = (
        "natural_mortality",
        "recruitment",
        "initial_abundance",
        "catchability",
        "selectivity",
        "survey_timing",
        "sigma",
        "composition_dispersion",
        "weight_at_age",
    )
    HEADLINE = ("total_abundance", "biomass", "recruitment")
    _spare_years = 0

    def __init__(
        self,
        *,
        catch: TableLike | None = None,
        effort: TableLike | None = None,
        index: TableLike | None = None,
        age_composition: TableLike | None = None,
        mean_age: TableLike | None = None,
        natural_mortality: RulesLike = None,
        recruitment: RulesLike = None,
        initial_abundance: RulesLike = None,
        catchability: RulesLike = None,
        selectivity: RulesLike = None,
        survey_timing: RulesLike = None,
        sigma: RulesLike = None,
        composition: str = "multinomial",
        composition_dispersion: RulesLike = None,
        weight_at_age: RulesLike = None,
        first_year: int | None = None,
        last_year: int | None = None,
        ages: Sequence[int] | None = None,
        integrate: Sequence[str] | None = None,
        reml: bool | Sequence[str] = False,
        title: str | None = None,
        simulated: bool = False,
        **parts: RulesLike,
    ) -> None:
        self._take(locals())

    def _read(self) -> None:
        if "catch" not in self._tables:
            raise InputError("a catch-at-age model needs a table of catch.")
        if "natural_mortality" not in self._rules:
            raise InputError("a catch-at-age model needs natural_mortality: an annual rate, or a rule to estimate it.")
        if any(isinstance(rule, Estimate) for rule in self._rules.get("weight_at_age", ())):
            raise InputError("weight_at_age must be known, as no data bear on it.", word="weight_at_age")
        refuse_unknown([self._settings["composition"]], COMPOSITIONS, "composition")
        self._data = read_catches(self._tables, self._settings)

    def _assemble(self, rules: Rules) -> Design:
        data, family = self._data, self._settings["composition"]
        quantities = _quantities(data, weights="weight_at_age" in rules, dispersed=family != "multinomial")
        resolved = {each.name: resolve(each, rules.get(each.name, ())) for each in quantities}
        space = build_space(resolved.values(), guesses(data, resolved), rules, self._room)
        cells = {name: space.cells(name).widened(each.quantity.layout.shape) for name, each in resolved.items()}

        observed, errors, sources = {}, {}, {}
        for name, each in data.measured.items():
            part = _part(data, name)
            if each.seen.any():
                observed[name] = each.value[part]
                errors[name] = Error(np.where(each.seen, each.sd, 1.0)[part], each.weighted[part])  # type: ignore[arg-type]
                layout = Layout.of(data.series.axis(part), data.year, order=_COLUMNS).only(each.seen[part])
                sources[name] = Source(
                    layout,
                    "series",
                    _CAPTIONS[name],
                    each.table,
                    each.rows[part],
                    prior="effort_deviation" * (name == "effort"),
                )
        oldest: Any = None
        notes = [*data.notes, *(note for each in resolved.values() for note in each.notes)]
        if aged := data.composition:
            observed["age_composition"] = aged.counts
            oldest = aged.oldest if (aged.oldest < len(data.age) - 1).any() else None
            layout = Layout.of(data.age, data.series.axis(), data.year, order=_COLUMNS).only(~np.isnan(aged.counts))
            size = int(layout.present.sum() - layout.present.any(axis=0).sum())
            sources["age_composition"] = Source(
                layout, "composition", "Share of the sample", aged.table, aged.rows, size
            )
            if family == "logistic_normal" and (zeros := (aged.counts == 0).sum()):
                notes.append(
                    f"{aged.table.name}: a count of 0 has no log, so {counted(zeros, 'such cell')} went unused."
                )
        notes += [
            f"{name} has no effect, as the model has no {lack}."
            for name, lack in (
                ("sigma", "weights"),
                ("survey_timing", "survey"),
                ("composition_dispersion", "overdispersed age samples"),
            )
            if name in rules and name not in resolved
        ]
        notes += [
            f"{name} was not given, so it is {default}."
            for name, default in (
                ("selectivity", "1 at every age"),
                ("survey_timing", "0, the start of the year"),
            )
            if name in resolved and name not in rules
        ]
        kernel = CatchKernel(data.age.array.astype(float), errors, oldest, data.series.fisheries, family)  # type: ignore[arg-type]
        derived = {each.name: each for each in _derived(data, biomass="weight_at_age" in rules)}
        years = space.sole_level("year")
        years[space.entries["initial_abundance"]] = 0
        design = Design(
            Problem(space.mapping(cells), kernel, observed),
            space,
            derived,
            sources,
            tuple(notes),
            ByYear(len(data.age) - 1, len(data.year), years) if space.effects is None else None,
        )
        return with_spare_years(design, self._spare_years) if self._spare_years else design

    def _truth_by_default(self) -> Rules:
        return {"effort_deviation": (Fixed(0.0),)}

    def _taken_from(self, source: Self, name: str, drawn: Mapping[str, Any]) -> np.ndarray:
        """Another model's draws for the cells that this one observes. Older ages join each sample's oldest."""
        if name not in drawn:
            raise InputError(f"the generating model has no {name} to simulate.")
        layout = self._design.sources[name].layout
        ours = layout.numbered("cell")
        theirs = source._design.sources[name].layout.frame(value=drawn[name])
        if set(layout.shown) != set(theirs.columns[:-1]):
            raise InputError(f"the two models' {name} tables must have the same columns of labels.")
        if "age" in ours:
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

    def _receiving(self, source: Self, drawn: Mapping[str, Any]) -> Self:
        """The errors and sample sizes stay this model's own."""
        if self._spare_years:
            plain, years = self.replace(), len(self._data.year)
            if source is self:
                return plain._receiving(plain, {name: values[..., :years] for name, values in drawn.items()})
            return plain._receiving(source, drawn)
        data, tables = self._data, dict[str, pd.DataFrame]()
        for name, each_source in self._design.sources.items():
            layout = each_source.layout
            values = drawn[name] if source is self else self._taken_from(source, name, drawn)
            if name in data.measured:
                each, part = data.measured[name], _part(data, name)
                sd, weighted = each.sd[part], each.weighted[part]
                errors = {
                    "sd": np.where(weighted, np.nan, sd),
                    "weight": np.where(weighted, np.where(weighted, sd, 1.0) ** -2, np.nan),
                }
                tables[name] = layout.frame(**{name: values}, **errors).dropna(axis=1, how="all")
            elif data.composition:
                # An empty cell still marks the age that pools the older ones.
                pooling = (layout.positions["age"] == data.composition.oldest) & layout.present.any(axis=0)
                listed = Layout(layout.dimensions, layout.positions, layout.present | pooling)
                tables[name] = listed.frame(
                    count=values, sample_size=np.nansum(data.composition.counts, axis=0).round(9)
                )
        return self.replace(**tables, **self._ranges(), **self._rules_within(), simulated=True)

    def _ranges(self) -> dict[str, Any]:
        """The settings that keep this model's years and ages whatever its tables show."""
        years = self._years()
        return {"first_year": years[0], "last_year": years[-1], "ages": list(self._data.age.levels)}

    def _years(self) -> Sequence[int]:
        return self._data.year.array.tolist()

    def _peeled(self, year: int) -> Self:
        peel = self.replace(**self._ranges() | {"last_year": year})
        peel._spare_years, peel._room = self._spare_years + self._years()[-1] - year, len(self._design.space.start)
        peel._build()
        return peel

    def _omissible(self) -> list[dict[str, Any]]:
        tables = {name: each.layout.frame() for name, each in self._design.sources.items() if name not in FISHERY}
        return [
            {"source": name} | ({} if fleet is None else {"fleet": fleet})
            for name, table in tables.items()
            for fleet in (table["fleet"].unique().tolist() if "fleet" in table else [None])
        ]

    def _by_row(self, name: str, cells: np.ndarray) -> tuple[Table, np.ndarray]:
        """A table as the model has it, and for each row its value in an array by series and year."""
        table = self._design.sources[name].table
        assert table is not None
        return table, cells[self._data.series.of_rows[name], table.whole("year") - self._years()[0]]

    def _without(self, source: str | None, where: Mapping[str, Sequence]) -> Self:
        if source == "effort":
            raise InputError("effort sets the fishing mortality, so it cannot be left out. Give it a large sd.")
        layout, tables = Layout.of(self._data.series.axis(), self._data.year), {}
        refuse_unknown(where, layout.dimensions, "dimension")
        cells = covered_cells(Estimate(where=where), layout, "sources")
        for name in [source] if source else self._design.sources.keys() - {"effort"}:
            table, gone = self._by_row(name, cells)
            column = next(column for column in (name, "count", "proportion") if column in table)
            if gone.any():
                tables[name] = table.with_column(column, np.where(gone, np.nan, table.numbers(column)))
        some(np.array([bool(tables)]), {"source": source, **where})
        return self.replace(**tables, **self._ranges())

    def _with_sample_sizes(self, sizes: np.ndarray) -> Self:
        table, by_row = self._by_row("age_composition", sizes)
        return self.replace(age_composition=table.with_column("sample_size", by_row), **self._ranges())

    def reweight(self, mean: Literal["harmonic", "arithmetic"] = "harmonic") -> Analysis:
        """Scale each series' sample sizes, and refit, until they match its misfit (McAllister and Ianelli 1997).

        The result's `fit` is the reweighted one. `mean` is how years are averaged: the arithmetic mean is the
        original, but overstates the sizes, by a half or more where there are six ages or fewer.
        """
        refuse_unknown([mean], ["harmonic", "arithmetic"], "mean")
        if self._data.composition is None or self._settings["composition"] != "multinomial":
            raise InputError(
                "reweighting needs multinomial age samples. The other kinds estimate their own dispersion."
            )
        return reweighted(self.replace(), mean == "harmonic")


def _part(data: CatchData, name: str) -> slice:
    """The series that a table is about."""
    n = data.series.fisheries
    return {"catch": slice(n), "effort": slice(n), "index": slice(n, None)}.get(name, slice(None))


def _quantities(data: CatchData, weights: bool, dispersed: bool) -> list[Quantity]:
    def by_series(part: slice) -> Layout:
        return Layout.of(data.series.axis(part), data.year).only(data.active[part])

    stock, older = Layout.of(data.age, data.year, order=["year"]), Dimension("age", data.age.levels[1:])
    at_age = Layout.of(data.series.axis(), data.age, data.year, order=["fleet", "region", "year"]).only(
        data.active[:, None]
    )
    quantities = [
        Quantity("recruitment", "Recruits (fish)", Layout.of(data.year), Link.LOG, Estimate(by=["year"])),
        Quantity(
            "initial_abundance",
            "Abundance in the first year (fish)",
            Layout.of(older),
            Link.LOG,
            Estimate(by=["age"]),
        ),
        Quantity("natural_mortality", "Natural mortality (per year)", stock, Link.LOG),
        Quantity("catchability", "Catchability", by_series(slice(None)), Link.LOG, Estimate(by=["fleet", "region"])),
        Quantity("selectivity", "Relative selectivity", at_age, Link.LOG, Fixed(1.0)),
        Quantity(
            "effort_deviation",
            "Effort deviation (log scale)",
            by_series(_part(data, "effort")),
            Link.IDENTITY,
            Estimate(by=["fleet", "region", "year"]),
        ),
    ]
    if data.series.fisheries < len(data.series):
        quantities.append(
            Quantity(
                "survey_timing",
                "Survey timing (share of the year)",
                by_series(_part(data, "index")),
                Link.LOGIT,
                Fixed(0.0),
            )
        )
    if any(each.weighted.any() for each in data.measured.values()):
        quantities.append(
            Quantity("sigma", "Standard deviation at weight 1", Layout.of(), Link.LOG, Estimate(), variance=True)
        )
    if dispersed and data.composition:
        aged = by_series(slice(None)).only(~np.isnan(data.composition.counts).all(axis=0))
        default = Estimate(by=["fleet", "region"])
        quantities.append(
            Quantity("composition_dispersion", "Dispersion of age samples", aged, Link.LOG, default, variance=True)
        )
    if weights:
        quantities.append(Quantity("weight_at_age", "Mean weight", stock, Link.LOG))
    return quantities


def _derived(data: CatchData, biomass: bool) -> list[Quantity]:
    fished = Layout.of(data.series.axis(_part(data, "catch")), data.age, data.year, order=_COLUMNS)
    return [
        Quantity("total_abundance", "Abundance of all ages (fish)", Layout.of(data.year), Link.LOG),
        *([Quantity("biomass", "Biomass (fish x mean weight)", Layout.of(data.year), Link.LOG)] if biomass else []),
        Quantity("abundance", "Abundance (fish)", Layout.of(data.age, data.year, order=["year"]), Link.LOG),
        Quantity("fishing_mortality", "Fishing mortality (per year)", fished, Link.LOG),
    ]
