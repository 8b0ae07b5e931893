"""What an integrated model takes rules for and derives: those of a catch-at-age model, with places added."""

from collections.abc import Container, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...labels import Dimension, Layout
from ...parameters.links import Link
from ...parameters.resolve import Quantity
from ...parameters.rules import Estimate, Fixed, Rules
from ..sca import quantities as pooled
from ..sca.data import CatchData
from .places import ORDER, Places
from .tags import Tags

_OF_TAGS_TOO = (
    "natural_mortality",
    "other_mortality",
    "selectivity",
    "catchability",
    "effort_deviation",
    "full_fishing_mortality",
)


def _by_series(data: CatchData, places: Places, part: slice) -> Layout:
    order = ["fleet", "region", "stock", "sex", "year"]
    return Layout.of(data.series.axis(part), places.group, data.age, data.year, order=order).only(
        data.active[part, None, None]
    )


def of_fish(
    data: CatchData, places: Places, given: Rules, assessed: bool, settings: Mapping[str, Any]
) -> list[Quantity]:
    """Unless the stock is `assessed`, only the rates that tags meet."""
    origin, everywhere = places.origin, places.layout(data.age, data.year)
    layouts = dict.fromkeys(("natural_mortality", "other_mortality", *pooled.BIOLOGY), everywhere)
    layouts["selectivity"] = _by_series(data, places, slice(None)).only(data.fishes[:, None, None])
    layouts["initial_abundance"] = places.in_spring(Dimension("age", data.age.levels[1:]))
    defaults = {"initial_abundance": Estimate(by=[origin.name, "age"])}
    found = [
        replace(each, layout=layouts.get(each.name, each.layout), default=defaults.get(each.name, each.default))
        for each in pooled.ruled(data, given, settings)
        if assessed or each.name in _OF_TAGS_TOO
    ]
    moving = places.in_spring(data.age, data.year, places.to_region)
    found.append(
        Quantity("movement", "Share moving each year", moving, Link.SHARE, Estimate(), (origin.name, "to_region"))
    )
    if assessed:
        shared = Layout.of(data.year, origin)
        found.append(
            Quantity("recruitment_share", "Share of the recruits", shared, Link.SHARE, Estimate(), (origin.name,))
        )
    if assessed and places.sex:
        shared, even = Layout.of(data.year, places.sex), Estimate() if "sex_ratio" in given else Fixed(0.5)
        found.append(Quantity("sex_ratio", "Share of the recruits", shared, Link.SHARE, even, ("sex",)))
    return found


def of_tags(data: CatchData, tags: Tags, reported: Layout, given: Container[str]) -> list[Quantity]:
    found = [
        Quantity("reporting", "Share of caught tags reported", reported, Link.LOGIT),
        Quantity("initial_retention", "Share of tags retained at first", tags.marks, Link.LOGIT, Fixed(1.0)),
        Quantity("shedding", "Tag shedding (per year)", tags.marks, Link.LOG, Fixed(0.0)),
    ]
    if "mixing" in given:
        fished = pooled.by_series(data, pooled.part_of(data, "catch"))
        tagging = np.isin(data.year.array, tags.own.marks["release_year"][0].array)
        found.append(
            Quantity("mixing", "Fishing on new tags, relative to others", fished.only(tagging), Link.LOG, Fixed(1.0))
        )
    return found


def derived(data: CatchData, places: Places, given: Container[str], assessed: bool) -> list[Quantity]:
    numbers, fishing = pooled.states(data)
    found = [replace(fishing, layout=_by_series(data, places, pooled.part_of(data, "catch")))]
    if not assessed:
        return found
    regional = [
        Quantity(
            "regional_abundance",
            "Abundance of all ages (fish)",
            Layout.of(places.region, data.year, order=ORDER),
            Link.LOG,
        )
    ]
    if "maturity" in given and places.stock and len(places.stock) > 1:
        regional.append(
            Quantity(
                "stock_spawning_biomass", "Spawning biomass", Layout.of(places.stock, data.year, order=ORDER), Link.LOG
            )
        )
    return [*pooled.yearly(data, given), *regional, replace(numbers, layout=places.layout(data.age, data.year)), *found]
