"""The settings for a catch-at-age model's optional parts: their checks, and the arrays that its kernel takes."""

from collections.abc import Mapping, Set
from typing import Any

import numpy as np

from ...errors import InputError, amount, refuse_unknown, whole_number
from ..settings import levels_setting
from .data import CatchData
from .linking import Linking
from .reading import Reading

_WITH = {"released": "release_mortality", "release_mortality": "released", "discards": "released"}
_WITH |= dict.fromkeys(("recruitment_lag", "sr_zero_sum", "sr_from_first_year"), "stock_recruitment")
_WITH |= dict.fromkeys(("sr_unfished_recruits", "sr_unfished_spawners"), "sr_steepness")
_RIVALS = [("sr_steepness", "sr_alpha"), ("sr_steepness", "sr_beta"), ("sr_unfished_recruits", "sr_unfished_spawners")]
_MEDIANS = {"recruitment": "stock_recruitment", "initial_abundance": "initial_sd"}


def check_parts(given: Set[str], settings: Mapping[str, Any]) -> None:
    for name in (name for name in _WITH if name in given and _WITH[name] not in given):
        raise InputError(f"{name} needs {_WITH[name]} too.", word=name)
    for one, other in (pair for pair in _RIVALS if given >= set(pair)):
        raise InputError(f"give {one} or {other}, not both.", word=other)
    for name in ("sr_zero_sum", "sr_from_first_year"):
        if not isinstance(settings.get(name, False), bool):
            raise InputError(f"{name} must be true or false, not {settings[name]!r}.", word=name)
    whole_number(settings.get("recruitment_lag", 0), "recruitment_lag")
    if not amount(settings.get("composition_constant", 0), "composition_constant") <= 0.01:
        raise InputError("composition_constant must be small, such as 0.0001, and at most 0.01.")
    if not isinstance(pulls := settings.get("median_penalty", {}), Mapping):
        raise InputError("median_penalty must name quantities, as in { recruitment = 1 }.", word="median_penalty")
    refuse_unknown(pulls, _MEDIANS, "quantity", "median_penalty")
    for name, weight in pulls.items():
        amount(weight, f"the median_penalty of {name}")
        if _MEDIANS[name] not in given:
            raise InputError(f"a median_penalty on {name} needs {_MEDIANS[name]} too.", word="median_penalty")


def linking_of(data: CatchData, settings: Mapping[str, Any], lag: int, steady: bool) -> Linking | None:
    """`steady` is whether the first year's numbers are tied to an equilibrium."""
    if not ((curve := settings.get("stock_recruitment")) or steady):
        return None
    first = lag * (curve not in (None, "mean") and not settings.get("sr_from_first_year"))
    if first >= len(data.year) and "recruitment_lag" in settings:
        raise InputError(f"with a recruitment_lag of {lag}, no recruits have their parents in the model's years.")
    pulls = {name: np.float64(weight) for name, weight in settings.get("median_penalty", {}).items()}
    arrays: list[Any] = [np.arange(len(data.year)) >= first, pulls, curve, lag]
    return Linking(*arrays, zero_sum=settings.get("sr_zero_sum", False), plus_group=settings["plus_group"])  # type: ignore[misc]


def reading_of(data: CatchData, settings: Mapping[str, Any]) -> Reading:
    at_age = [data.measured[name].plus for name in ("catch_at_age", "index_at_age") if name in data.measured]
    pooling: Any = np.any(at_age, axis=0)
    spawning: Any = None
    if named := levels_setting(settings, "spawning_surveys"):
        fleet, n = data.series.fleet, data.series.fisheries
        surveys = fleet.array[data.series.positions[n:, 0]].tolist()
        refuse_unknown([each for each in named if each not in fleet.cut], surveys, "survey", "spawning_surveys")
        spawning = np.array([[name in named] * len(data.year) for name in surveys]) if surveys else None
    misread: Any = data.misread
    return Reading(misread, pooling if pooling.any() else None, spawning)
