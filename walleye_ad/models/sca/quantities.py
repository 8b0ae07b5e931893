"""What a catch-at-age model takes rules for, and what it derives."""

from collections.abc import Container

import numpy as np

from ...labels import Dimension, Layout
from ...parameters.links import Link
from ...parameters.resolve import Quantity
from ...parameters.rules import Estimate, Fixed
from ..stock_recruitment import curve_quantities
from .data import CatchData
from .series import FISHERY, SURVEY

COLUMNS = ("year", "fleet", "region", "age")
BIOLOGY = {
    "weight_at_age": ("Mean weight", Link.LOG),
    "maturity": ("Share that is mature", Link.LOGIT),
    "spawning_weight": ("Weight or fecundity of a spawner", Link.LOG),
}


def part_of(data: CatchData, name: str) -> slice:
    """The series that a table is about."""
    n = data.series.fisheries
    return slice(n) if name in FISHERY else slice(n, None) if name in SURVEY else slice(None)


def ruled(data: CatchData, given: Container[str], dispersed: bool, curve: bool) -> list[Quantity]:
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
            by_series(part_of(data, "effort")),
            Link.IDENTITY,
            Estimate(by=["fleet", "region", "year"]),
        ),
    ]
    if data.series.fisheries < len(data.series):
        quantities.append(
            Quantity(
                "survey_timing",
                "Survey timing (share of the year)",
                by_series(part_of(data, "index")),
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
    quantities += [Quantity(name, caption, stock, link) for name, (caption, link) in BIOLOGY.items() if name in given]
    if "maturity" in given:
        caption = "Spawning timing (share of the year)"
        quantities.append(Quantity("spawning_timing", caption, Layout.of(), Link.LOGIT, Fixed(0.0)))
    return quantities + (curve_quantities("sr_", Layout.of()) if curve else [])


def derived(data: CatchData, given: Container[str]) -> list[Quantity]:
    fished = Layout.of(data.series.axis(part_of(data, "catch")), data.age, data.year, order=COLUMNS)
    yearly = [
        ("total_abundance", "Abundance of all ages (fish)", True),
        ("biomass", "Biomass (fish x mean weight)", "weight_at_age" in given),
        ("spawning_biomass", "Spawning biomass (mature fish x weight or fecundity)", "maturity" in given),
    ]
    return [
        *(Quantity(name, caption, Layout.of(data.year), Link.LOG) for name, caption, shown in yearly if shown),
        Quantity("abundance", "Abundance (fish)", Layout.of(data.age, data.year, order=["year"]), Link.LOG),
        Quantity("fishing_mortality", "Fishing mortality (per year)", fished, Link.LOG),
    ]
