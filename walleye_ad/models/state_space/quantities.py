"""What a state-space assessment takes rules for."""

from dataclasses import replace

from ...labels import Layout
from ...parameters.links import Link
from ...parameters.resolve import Quantity
from ...parameters.rules import Estimate, Fixed, Rules
from ..sca.data import CatchData
from ..sca.quantities import by_series, common, part_of, states


def ruled(data: CatchData, given: Rules) -> list[Quantity]:
    fisheries, surveys, (numbers, fishing) = part_of(data, "catch"), part_of(data, "index"), states(data)
    fleets, each_fleet = data.series.axis(fisheries), Estimate(by=["fleet", "region"])
    caught, indexed = data.measured["catch_at_age"], data.measured["index_at_age"]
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
            every.only(caught.weighted | indexed.weighted),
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
    if indexed.seen.any():
        seen = by_series(data, surveys, ages=True).only(indexed.seen[surveys])
        found.append(Quantity("catchability", "Catchability", seen, Link.LOG, Estimate(by=["fleet", "region", "age"])))
    return found
