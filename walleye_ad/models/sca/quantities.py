"""What a catch-at-age model takes rules for, and what it derives."""

from collections.abc import Container, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...labels import Dimension, Layout
from ...parameters.links import Link
from ...parameters.resolve import Quantity
from ...parameters.rules import Estimate, Fixed, Rules
from ..stock_recruitment.quantities import curve_quantities
from .data import AT_AGE, CatchData
from .gaps import scatter
from .series import FISHERY, SURVEY

COLUMNS = ("year", "fleet", "region", "age")
UNITS = {"catch_weight": "catch", "index_weight": "index"}  # and the totals that each puts in weight
BIOLOGY = {
    "weight_at_age": ("Mean weight", Link.LOG),
    "maturity": ("Share that is mature", Link.LOGIT),
    "spawning_weight": ("Weight or fecundity of a spawner", Link.LOG),
    "fecundity": ("Eggs of a mature fish", Link.LOG),
    "fishing_before_spawning": ("Share of fishing mortality before spawning", Link.LOGIT),
    "mortality_before_spawning": ("Share of natural mortality before spawning", Link.LOGIT),
}
STEEPNESS = {
    "sr_steepness": "Steepness",
    "sr_unfished_recruits": "Recruits of the unfished stock (fish)",
    "sr_unfished_spawners": "Spawners of the unfished stock",
}


def part_of(data: CatchData, name: str) -> slice:
    """The series that a table is about."""
    n = data.series.fisheries
    return slice(n) if name in FISHERY else slice(n, None) if name in SURVEY else slice(None)


def by_series(data: CatchData, part: slice, ages: bool = False) -> Layout:
    """The years in which each of some series fished or was sampled, and perhaps their ages."""
    if ages:
        return Layout.of(data.series.axis(part), data.age, data.year, order=["fleet", "region", "year"]).only(
            data.active[part, None]
        )
    return Layout.of(data.series.axis(part), data.year).only(data.active[part])


def _of_errors_at_age(data: CatchData, given: Container[str]) -> list[Quantity]:
    seen = np.any([each.seen.any(axis=2) for name, each in data.measured.items() if name.endswith(AT_AGE)], axis=0)
    found, series = [], data.series.axis()
    if "error_correlation" in given and seen.any():
        linked = (np.cumsum(seen, axis=1) > seen) & (np.cumsum(seen[:, ::-1], axis=1)[:, ::-1] > 0)
        caption, cells = "Correlation of errors with the age below", Layout.of(series, data.age).only(linked)
        found.append(Quantity("error_correlation", caption, cells, Link.LOGIT, Fixed(0.0), variance=True))
    if "outlier_share" in given and seen.any():
        caption, cells = "Share of errors that are outliers", Layout.of(series).only(seen.any(axis=1))
        found.append(Quantity("outlier_share", caption, cells, Link.LOGIT, Fixed(0.0), variance=True))
    return found


def common(data: CatchData, given: Container[str]) -> list[Quantity]:
    """Natural mortality, the times of surveys and of spawning, and whichever weights are given."""
    stock, surveys = Layout.of(data.age, data.year, order=["year"]), part_of(data, "index")
    found = [Quantity("natural_mortality", "Natural mortality (per year)", stock, Link.LOG)]
    found += [Quantity(name, caption, stock, link) for name, (caption, link) in BIOLOGY.items() if name in given]
    if "other_mortality" in given:
        found.append(Quantity("other_mortality", "Further natural mortality (per year)", stock, Link.LOG, Fixed(0.0)))
    if "egg_timing" in given and "fecundity" in given:
        found.append(Quantity("egg_timing", "Timing of the eggs (share of the year)", Layout.of(), Link.LOGIT))
    found += _of_errors_at_age(data, given)
    if "maturity" in given:
        found.append(
            Quantity("spawning_timing", "Spawning timing (share of the year)", Layout.of(), Link.LOGIT, Fixed(0.0))
        )
    if surveyed := data.series.fisheries < len(data.series):
        caption = "Survey timing (share of the year)"  # ASAP's month 0 is a twelfth before the year begins
        found.append(Quantity("survey_timing", caption, by_series(data, surveys), Link.LOGIT, Fixed(0.0), slack=1 / 12))
    if surveyed and "catchability_power" in given:
        caption, cells = "Power of abundance in an index", by_series(data, surveys, ages=True)
        found.append(Quantity("catchability_power", caption, cells, Link.LOG, Fixed(1.0)))
    return found + [
        Quantity(
            name, "Mean weight in the total", by_series(data, part_of(data, source), ages=True), Link.LOG, Fixed(1.0)
        )
        for name, source in UNITS.items()
        if name in given and (surveyed or source == "catch")
    ]


def _unobserved_sd(data: CatchData, layout: Layout, fill: str) -> Quantity:
    """By default what the series' own effort shows, or else its catch."""
    effort, catch, at_age = (data.measured[name].value for name in ("effort", "catch", "catch_at_age"))
    caught = np.fmax(catch, np.nansum(at_age, axis=1))
    sds = np.array([scatter(effort[n] if driven else caught[n], fill) for n, driven in enumerate(data.driven)])
    caption = "Standard deviation of log F in unobserved years"
    return Quantity("unobserved_sd", caption, layout, Link.LOG, Fixed(layout.frame(value=sds[:, None])))


def _of_catches(data: CatchData, given: Container[str]) -> list[Quantity]:
    found, part = [], part_of(data, "catch")
    if "catch_reporting" in given:
        caption = "Share of the catch that is reported"
        found.append(Quantity("catch_reporting", caption, by_series(data, part), Link.LOG, Fixed(1.0)))
    if "released" in given:
        cells = by_series(data, part, ages=True).only(data.fishes[part, None])
        found.append(Quantity("released", "Share of the fish caught that is released", cells, Link.LOGIT, Fixed(0.0)))
        found.append(Quantity("release_mortality", "Share of released fish that dies", cells, Link.LOGIT, Fixed(0.0)))
    return found


def _of_recruits(data: CatchData, given: Container[str], curve: str | None) -> list[Quantity]:
    found, one = [], Layout.of()
    if curve:
        *shape, sd = curve_quantities("sr_", one)
        if "sr_steepness" in given:
            scale = "sr_unfished_spawners" if "sr_unfished_spawners" in given else "sr_unfished_recruits"
            shape = [Quantity(name, STEEPNESS[name], one, Link.LOG, Estimate()) for name in ("sr_steepness", scale)]
        found += [*shape * (curve != "mean"), replace(sd, layout=Layout.of(data.year))]
    if "initial_sd" in given:
        found.append(Quantity("initial_sd", "Standard deviation about equilibrium", one, Link.LOG, variance=True))
    return found


def ruled(data: CatchData, given: Rules, settings: Mapping[str, Any]) -> list[Quantity]:
    dispersed, curve = settings["composition"] != "multinomial", settings.get("stock_recruitment")
    every, fisheries, driven = (
        by_series(data, slice(None)),
        by_series(data, part_of(data, "catch")),
        data.driven[:, None],
    )
    older, each_year = Dimension("age", data.age.levels[1:]), Estimate(by=["fleet", "region", "year"])
    scaled = every.only(
        np.pad(driven & ~data.unobserved, ((0, len(data.series) - len(driven)), (0, 0)), constant_values=True)
    )
    natural, *others = common(data, given)
    quantities = [
        Quantity("recruitment", "Recruits (fish)", Layout.of(data.year), Link.LOG, Estimate(by=["year"])),
        Quantity(
            "initial_abundance", "Abundance in the first year (fish)", Layout.of(older), Link.LOG, Estimate(by=["age"])
        ),
        natural,
        Quantity("catchability", "Catchability", scaled, Link.LOG, Estimate(by=["fleet", "region"])),
        Quantity(
            "selectivity",
            "Relative selectivity",
            by_series(data, slice(None), ages=True).only(data.fishes[:, None]),
            Link.LOG,
            Fixed(1.0),
        ),
        Quantity(
            "effort_deviation",
            "Effort deviation (log scale)",
            fisheries.only(driven & ~data.unobserved & ~data.measured["effort"].exact[: len(driven)]),
            Link.IDENTITY,
            each_year,
        ),
        *others,
        *_of_catches(data, given),
    ]
    if data.free.any() or not driven.all():
        caption = "Fishing mortality at a selectivity of 1 (per year)"
        quantities.append(Quantity("full_fishing_mortality", caption, fisheries.only(data.free), Link.LOG, each_year))
    if data.unobserved.any():
        quantities.append(_unobserved_sd(data, fisheries.only(data.unobserved), settings["unobserved"]))
    led = any(getattr(rule, "of", None) == "sigma" for rules in given.values() for rule in rules)
    if led or any(each.weighted.any() for each in data.measured.values()):
        quantities.append(
            Quantity("sigma", "Standard deviation at weight 1", Layout.of(), Link.LOG, Estimate(), variance=True)
        )
    if dispersed and data.composition:
        aged, default = every.only(~np.isnan(data.composition.counts).all(axis=0)), Estimate(by=["fleet", "region"])
        quantities.append(
            Quantity("composition_dispersion", "Dispersion of age samples", aged, Link.LOG, default, variance=True)
        )
    return quantities + _of_recruits(data, given, curve)


def yearly(data: CatchData, given: Container[str]) -> list[Quantity]:
    """Those that the kernel's `summaries` gives."""
    found = [
        ("total_abundance", "Abundance of all ages (fish)", "natural_mortality"),
        ("biomass", "Biomass (fish x mean weight)", "weight_at_age"),
        ("spawning_biomass", "Spawning biomass (mature fish x weight or fecundity)", "maturity"),
        ("eggs", "Eggs (mature fish x fecundity)", "fecundity"),
        ("total_fishing_mortality", "Total F, at the most fished age (per year)", "natural_mortality"),
        ("total_mortality", "Total mortality Z, at the most fished age (per year)", "natural_mortality"),
        ("exploitation", "Exploitation (share of all fish that fishing kills)", "natural_mortality"),
        ("mean_fishing_mortality", "Mean fishing mortality of the reported ages (per year)", "report_ages"),
        ("total_catch", "Expected catch of all fleets (weight)", "catch_weight"),
    ]
    return [Quantity(name, caption, Layout.of(data.year), Link.LOG) for name, caption, needs in found if needs in given]


def states(data: CatchData) -> list[Quantity]:
    fished = Layout.of(data.series.axis(part_of(data, "catch")), data.age, data.year, order=COLUMNS)
    return [
        Quantity("abundance", "Abundance (fish)", Layout.of(data.age, data.year, order=["year"]), Link.LOG),
        Quantity("fishing_mortality", "Fishing mortality (per year)", fished, Link.LOG),
    ]
