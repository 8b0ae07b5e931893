"""What a state-space assessment takes rules for."""

from dataclasses import replace

import numpy as np

from ...labels import Layout
from ...parameters.links import Link
from ...parameters.resolve import Quantity
from ...parameters.rules import Estimate, Fixed, Rules
from ..sca.data import CatchData
from ..sca.quantities import by_series, common, part_of, states
from ..stock_recruitment.quantities import curve_quantities


def ruled(data: CatchData, given: Rules, curve: str | None) -> list[Quantity]:
    fisheries, surveys, (numbers, fishing) = part_of(data, "catch"), part_of(data, "index"), states(data)
    fleets, each_fleet = data.series.axis(fisheries), Estimate(by=["fleet", "region"])
    caught, indexed = data.measured["catch_at_age"], data.measured["index_at_age"]
    total, first = (
        data.measured["index"],
        np.arange(len(data.age))[:, None] == 0,
    )  # a total's parameters are at that age
    every, recruits = by_series(data, slice(None), ages=True), data.age.levels[0]
    processes = Estimate(by=["age"], groups={"age": [data.age.levels[1:]]})
    found = [
        replace(numbers, default=Estimate(by=["age", "year"])),
        replace(fishing, default=Estimate(by=["fleet", "region", "age", "year"])),
        *common(data, given),
        Quantity(
            "catch_scale", "True catch over that reported", by_series(data, fisheries, ages=True), Link.LOG, Fixed(1.0)
        ),
        Quantity(
            "sigma",
            "Standard deviation of the data's logs",
            every.only(caught.weighted | indexed.weighted | (total.weighted[:, None] & first)),
            Link.LOG,
            each_fleet,
            variance=True,
        ),
        Quantity(
            "process_sd",
            f"Standard deviation of log recruits' steps (age {recruits}) and of log survival",
            Layout.of(data.age),
            Link.LOG,
            processes,
            variance=True,
        ),
        Quantity(
            "fishing_sd",
            "Standard deviation of log F's steps",
            Layout.of(fleets, data.age),
            Link.LOG,
            each_fleet,
            variance=True,
        ),
        Quantity(
            "fishing_correlation",
            "Correlation of those steps at neighbouring ages",
            Layout.of(fleets),
            Link.CORRELATION,
            each_fleet,
            variance=True,
        ),
    ]
    if curve == "mean":
        found.append(Quantity("sr_mean", "Median recruits (fish)", Layout.of(), Link.LOG, Estimate()))
    elif curve:
        found += curve_quantities("sr_", Layout.of())[:2]
    if indexed.seen.any() or total.seen.any():
        seen = by_series(data, surveys, ages=True).only((indexed.seen | (total.seen[:, None] & first))[surveys])
        found.append(Quantity("catchability", "Catchability", seen, Link.LOG, Estimate(by=["fleet", "region", "age"])))
    return found
