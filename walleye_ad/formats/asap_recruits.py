"""ASAP3's stock-recruit curve and first year's numbers, as a `wa.SCA`'s arguments."""

from typing import Any

import numpy as np

from .asap_selectivity import log_sd, prior_about
from .imported import known, long

_IDLE_SD = 1000.0  # for a curve that places only the first year's equilibrium
_TIGHT_SD = 0.001


def _rule(file: dict[str, Any], name: str) -> Any:
    if file[f"the phase of {name}"] <= 0:
        return float(file[name])
    return prior_about(file[name], file[f"the CV of {name}"][0], file[f"the lambda of {name}"][0])


def _first_numbers(file: dict[str, Any], years: np.ndarray, ages: np.ndarray) -> dict[str, Any]:
    numbers, weight, cv = (
        file["first numbers"],
        file["the lambda of first numbers"][0],
        file["the CV of first numbers"][0],
    )
    if file["the phase of first numbers"] <= 0:
        return {"initial_abundance": long(numbers[1:], "value", age=ages[1:])}
    if weight <= 0:
        return {}
    if file["the option for first numbers"] == 1:
        return {"initial_sd": log_sd(cv, weight), "median_penalty": {"initial_abundance": weight}}
    priors = [prior_about(each, cv, weight) for each in numbers]
    return {
        "recruitment": [{"where": {"year": years[0]}} | priors[0]],
        "initial_abundance": [{"where": {"age": age}} | each for age, each in zip(ages[1:], priors[1:], strict=True)],
    }


def recruits(file: dict[str, Any], years: np.ndarray, ages: np.ndarray, loud: list[str]) -> dict[str, Any]:
    found, weight = _first_numbers(file, years, ages), file["the lambda of recruitment"][0]
    steepness, scale, varying = _rule(file, "steepness"), _rule(file, "scale"), file["the phase of recruitment"] > 0
    flat = steepness == 1.0 and scale == {}  # the curve is then the recruits' geometric mean
    if not varying and flat and "recruitment" not in found:
        return found | {"recruitment": {}}
    if varying and weight <= 0 and (flat or (scale == {} and "initial_sd" not in found)):
        return found
    sd = _IDLE_SD if weight <= 0 else known(log_sd(file["recruitment CVs"], weight), year=years)
    found |= {"stock_recruitment": "mean" if flat else "beverton_holt", "sr_sd": sd if varying else _TIGHT_SD}
    loud += [f"That recruits follow their curve exactly. They have an sd of {_TIGHT_SD} about it."] * (not varying)
    if not flat:
        unfished = "sr_unfished_recruits" if file["the flag for the scale"] else "sr_unfished_spawners"
        found |= {"sr_steepness": steepness, unfished: scale, "sr_zero_sum": True, "sr_from_first_year": True}
    if file["the flag for constants"] and varying and weight > 0:
        found["median_penalty"] = found.get("median_penalty", {}) | {"recruitment": weight}
    return found
