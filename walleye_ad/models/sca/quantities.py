"""What a catch-at-age model takes rules for, and what it derives."""

from collections.abc import Container, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...labels import Dimension, Layout
from ...parameters.links import Link
from ...parameters.resolve import Quantity
from ...parameters.rules import Estimate, Fixed
from ..stock_recruitment.quantities import curve_quantities
from .data import CatchData
from .gaps import scatter
from .series import FISHERY, SURVEY

COLUMNS = ("year", "fleet", "region", "age")
UNITS = {"catch_weight": "catch", "index_weight": "index"}  # and the totals that each puts in weight
BIOLOGY = {
    "weight_at_age": ("Mean weight", Link.LOG),
    "maturity": ("Share that is mature", Link.LOGIT),
    "spawning_weight": ("Weight or fecundity of a spawner", Link.LOG),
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


def common(data: CatchData, given: Container[str]) -> list[Quantity]:
    """Natural mortality, the times of surveys and of spawning, and whichever weights are given."""
    stock, surveys = Layout.of(data.age, data.year, order=["year"]), part_of(data, "index")
    found = [Quantity("natural_mortality", "Natural mortality (per year)", stock, Link.LOG)]
    found += [Quantity(name, caption, stock, link) for name, (caption, link) in BIOLOGY.items() if name in given]
    if "maturity" in given:
        found.append(
            Quantity("spawning_timing", "Spawning timing (share of the year)", Layout.of(), Link.LOGIT, Fixed(0.0))
        )
    if surveyed := data.series.fisheries < len(data.series):
        caption = "Survey timing (share of the year)"  # ASAP's month 0 is a twelfth before the year begins
        found.append(Quantity("survey_timing", caption, by_series(data, surveys), Link.LOGIT, Fixed(0.0), slack=1 / 12))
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


def ruled(data: CatchData, given: Container[str], settings: Mapping[str, Any]) -> list[Quantity]:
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
        Quantity("selectivity", "Relative selectivity", by_series(data, slice(None), ages=True), Link.LOG, Fixed(1.0)),
        Quantity(
            "effort_deviation",
            "Effort deviation (log scale)",
            fisheries.only(driven & ~data.unobserved),
            Link.IDENTITY,
            each_year,
        ),
        *others,
    ]
    if not driven.all() or data.unobserved.any():
        caption = "Fishing mortality at a selectivity of 1 (per year)"
        quantities.append(Quantity("full_fishing_mortality", caption, fisheries.only(data.free), Link.LOG, each_year))
    if data.unobserved.any():
        quantities.append(_unobserved_sd(data, fisheries.only(data.unobserved), settings["unobserved"]))
    if any(each.weighted.any() for each in data.measured.values()):
        quantities.append(
            Quantity("sigma", "Standard deviation at weight 1", Layout.of(), Link.LOG, Estimate(), variance=True)
        )
    if dispersed and data.composition:
        aged, default = every.only(~np.isnan(data.composition.counts).all(axis=0)), Estimate(by=["fleet", "region"])
        quantities.append(
            Quantity("composition_dispersion", "Dispersion of age samples", aged, Link.LOG, default, variance=True)
        )
    if curve:
        *shape, sd = curve_quantities("sr_", Layout.of())
        quantities += [*shape * (curve != "mean"), replace(sd, layout=Layout.of(data.year))]
    return quantities


def yearly(data: CatchData, given: Container[str]) -> list[Quantity]:
    """Those that the kernel's `summaries` gives."""
    found = [
        ("total_abundance", "Abundance of all ages (fish)", "natural_mortality"),
        ("biomass", "Biomass (fish x mean weight)", "weight_at_age"),
        ("spawning_biomass", "Spawning biomass (mature fish x weight or fecundity)", "maturity"),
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
