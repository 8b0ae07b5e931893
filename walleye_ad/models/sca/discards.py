"""Fish that are caught and released, some of which die. A series in the catch tables may count those that do."""

from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np

from ...errors import InputError, refuse_unknown
from ...labels import as_label
from .series import Series


def read_parents(given: Any, series: Series) -> np.ndarray:
    """From the argument `discards`: for each fishery, the one whose dead discards it counts, or else itself."""
    fleets, regions = series.positions[: series.fisheries].T
    parents, names = np.arange(series.fisheries), series.fleet.array[fleets].tolist()
    if not isinstance(given := given or {}, Mapping):
        raise InputError('discards must name each series and its fishery, as in { thrown = "trawl" }.', word="discards")
    pairs = {as_label(own): as_label(parent) for own, parent in given.items() if as_label(own) not in series.fleet.cut}
    refuse_unknown([*pairs, *pairs.values()], dict.fromkeys(names), "fishery", "discards")
    if len({*pairs, *pairs.values()}) < 2 * len(pairs):
        raise InputError("discards: a fishery can have one series of discards, which has none.", word="discards")
    for number in np.flatnonzero([name in pairs for name in names]).tolist():
        found = np.flatnonzero((fleets == series.fleet.find(pairs[names[number]])) & (regions == regions[number]))
        if not len(found):
            raise InputError(f"discards: {pairs[names[number]]} has no catch beside {series.name(number)}.")
        parents[number] = found[0]
    return parents


def fates(parents: Any, released: Any, mortality: Any, xp: ModuleType) -> tuple[Any, Any, Any]:
    """By series, age and year: its deaths for each fish caught; and the shares of those in its tables, and kept.

    A fishery's dead discards count in its own deaths, unless they have a series.
    """
    parents = np.array(parents)
    own = (parents == np.arange(len(parents)))[:, None, None]
    counted = (np.bincount(parents, minlength=len(parents)) > 1)[:, None, None]
    kept, dead = xp.where(own, 1 - released, 0.0), xp.where(counted, 0.0, (released * mortality)[parents])
    deaths = kept + dead
    landed = kept / xp.where(deaths > 0, deaths, 1.0)
    return deaths, xp.where(own, landed, 1.0), landed
