"""Starting values for a catch-at-age model: a stock under moderate fishing that yields the catches."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...parameters.resolve import Resolved
from ...parameters.space import Guess
from ..stock_recruitment.quantities import curve_guesses
from .composition import Composition
from .data import AT_AGE, CatchData
from .discards import fates
from .quantities import UNITS, part_of

_FISHING = 0.25


OF_OPTIONS = {
    "other_mortality": Guess(0.05, 0.01),
    "error_correlation": Guess(0.4, 1.0),
    "outlier_share": Guess(0.02, 1.0),
    "catchability_power": Guess(1.0, 100.0),
    "catch_reporting": Guess(0.9, 1.0),
    "initial_sd": Guess(0.7, 2.0),
}


def _shares(at_age: np.ndarray) -> np.ndarray:
    total = at_age.sum(axis=1, keepdims=True)
    return at_age / np.where(total > 0, total, 1.0)


def _by_parameter(resolved: Resolved, amounts: np.ndarray) -> np.ndarray:
    """Each cell's total of `amounts` over the cells that share its parameter. Known cells get 0."""
    slot = np.broadcast_to(resolved.slot, amounts.shape)
    return np.bincount(slot.ravel() + 1, (amounts * (slot >= 0)).ravel())[slot + 1]


def _steady_state(natural: np.ndarray, selectivity: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By age and for each recruit: numbers at the start of the year, their mean over it, and the catch."""
    usual = selectivity.sum(axis=(0, 2))
    fishing = _FISHING * usual / max(usual.max(), 1e-9) + 1e-3
    total = natural.mean(axis=1) + fishing
    numbers = np.exp(-np.concatenate([[0], np.cumsum(total[:-1])]))
    numbers[-1] /= -np.expm1(-total[-1])
    mean = numbers * -np.expm1(-total) / total
    return numbers, mean, mean * fishing


def _match_ages(
    data: CatchData, resolved: Resolved, selectivity: np.ndarray, exposed: np.ndarray, born: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Relative year-class strengths and selectivities, scaled in turn until they give the fish aged."""
    strength = np.ones(born.max() + 1)
    if data.composition is None:
        return strength, selectivity
    counts = np.moveaxis(data.composition.counts, 0, 1)
    seen, counts = ~np.isnan(counts), np.nan_to_num(counts)
    single = seen & (np.arange(len(exposed))[:, None] < data.composition.oldest[:, None])  # of one year class

    def expected() -> np.ndarray:
        return _shares(seen * selectivity * exposed[:, None] * strength[born]) * counts.sum(axis=1, keepdims=True)

    for _ in range(3):
        found, due = (np.bincount(born.ravel(), (each * single).sum(axis=0).ravel()) for each in (counts, expected()))
        strength *= (found + 2) / (due + 2)
        if not (data.composition.oldest < len(exposed) - 1).any():
            selectivity = (
                selectivity * (_by_parameter(resolved, counts) + 2) / (_by_parameter(resolved, expected()) + 2)
            )
    return strength, selectivity


def _catchability(data: CatchData, resolved: Resolved, available: np.ndarray) -> tuple[np.ndarray, float]:
    """Catch rates over the fish available, and their scatter in logs about the mean for each parameter."""
    catch, effort, index = (data.measured[name].value for name in ("catch", "effort", "index"))
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(np.fmax(catch / effort, index) / available)
        usable = np.isfinite(logs)
        logs = np.where(usable, logs, 0.0)
        # A year with no observation takes its series' mean, and a series with none the fishing assumed.
        assumed = np.log(_FISHING / data.series.fisheries / np.fmax.reduce(effort, axis=1))
        means = np.where(usable.any(axis=1), logs.sum(axis=1) / usable.sum(axis=1), assumed)[:, None]
        shared = _by_parameter(resolved, logs) / _by_parameter(resolved, 1.0 * usable)
    misses = (logs - np.where(np.isfinite(shared), shared, means))[usable]
    return np.exp(np.where(usable, logs, means)), float(np.median(np.abs(misses)) / 0.6745) if usable.any() else 1.0


def _as_totals(data: CatchData) -> CatchData:
    """Catch and indices at each age, as the totals and age samples that would say much the same."""
    measured, aged, ages = dict(data.measured), data.composition, len(data.age)
    for name in ("catch", "index"):
        at_age, total = measured.pop(name + AT_AGE), measured[name]
        if at_age.table is None:
            continue
        count, sums = at_age.seen.sum(axis=1), np.nansum(at_age.value, axis=1)
        sd = np.nansum(at_age.sd * at_age.seen, axis=1) / np.maximum(count, 1) ** 1.5
        weighted = at_age.weighted.any(axis=1)
        new = {"value": sums, "sd": sd, "weighted": weighted}
        measured[name] = replace(total, **{k: np.where(count > 0, v, getattr(total, k)) for k, v in new.items()})
        size = np.where(count > 0, sums * (sd * np.where(weighted, 0.3, 1.0)) ** 2, 1.0)
        counts = np.moveaxis(at_age.value / size[:, None], 1, 0)
        aged = aged or Composition(counts, np.full(count.shape, ages - 1), at_age.table, at_age.rows)
        aged = replace(aged, counts=np.fmax(aged.counts, counts))
    return replace(data, measured=measured, composition=aged)


def _in_fish(data: CatchData, resolved: Mapping[str, Resolved], at_age: np.ndarray) -> CatchData:
    """With totals in weight divided by the mean weight of fish of these ages."""
    measured = dict(data.measured)
    for name in resolved.keys() & UNITS:
        part, total, weights = part_of(data, UNITS[name]), measured[UNITS[name]], np.ones(data.active.shape)
        weights[part] = (_shares(at_age[part]) * resolved[name].fixed).sum(axis=1)
        measured[UNITS[name]] = replace(total, value=total.value / np.where(weights > 0, weights, 1.0))
    if "catch_reporting" in resolved:
        reported, catch = np.ones(data.active.shape), measured["catch"]
        reported[part_of(data, "catch")] = resolved["catch_reporting"].filled(0.9)
        measured["catch"] = replace(catch, value=catch.value / np.where(reported > 0, reported, 1.0))
    return replace(data, measured=measured)


def guesses(data: CatchData, resolved: Mapping[str, Resolved], curve: str | None) -> dict[str, Guess]:
    data = _as_totals(data)
    n, ages, years = data.series.fisheries, len(data.age), len(data.year)
    natural = np.broadcast_to(resolved["natural_mortality"].filled(0.25), (ages, years))
    known_too = resolved["other_mortality"].filled(0.05) if "other_mortality" in resolved else 0.0
    selectivity = resolved["selectivity"].filled(0.8) * np.ones((1, ages, 1)) * data.active[:, None]
    tabled = np.ones(selectivity.shape)  # the share of the fish met that a series counts
    if "released" in resolved:
        released, dying = (resolved[name].filled(0.5) * tabled[:n] for name in ("released", "release_mortality"))
        tabled[:n] = np.multiply(*fates(data.parents, released, dying, np)[:2])
        selectivity[:n] = selectivity[data.parents] * tabled[:n]
    per_recruit, exposed, caught = _steady_state(natural + known_too, selectivity[:n])
    born = np.arange(years) - np.arange(ages)[:, None] + ages - 1  # each cell's year class
    strength, selectivity = _match_ages(data, resolved["selectivity"], selectivity, exposed, born)

    data = _in_fish(data, resolved, selectivity * exposed[:, None] * strength[born])
    yearly, recruitment = np.nansum(data.measured["catch"].value, axis=0), resolved["recruitment"]
    known = recruitment.fixed[(recruitment.slot < 0) & (recruitment.fixed > 0)]
    strength *= (
        known.mean() / strength.mean()
        if len(known) > years / 2
        else yearly.sum() / (caught @ strength[born])[yearly > 0].sum()
    )
    at_age = selectivity * exposed[:, None] * strength[born]
    catchability, scatter = _catchability(data, resolved["catchability"], at_age.sum(axis=1))
    sigma = np.clip(scatter / 2, 0.1, 0.5)  # the scatter also holds the errors of effort and of this stock

    precision = {
        name: np.where(each.sd > 0, each.sd * np.where(each.weighted, sigma, 1.0), np.inf) ** -2 * each.seen
        for name, each in data.measured.items()
    }
    totals, shares = precision["catch"] + precision["index"], _shares(at_age)
    aged = precision["mean_age"] * 2 + (np.nansum(data.composition.counts, axis=0) if data.composition else 0.0)
    by_age = aged[:, None] * shares * (1 - shares) + totals[:, None] * shares**2
    year_class = np.bincount(born.ravel(), by_age.sum(axis=0).ravel())
    with np.errstate(divide="ignore", invalid="ignore"):
        full = np.nan_to_num(data.measured["catch"].value / at_age.sum(axis=1), nan=_FISHING / n)[:n]
    linking = {"sr_sd": Guess(0.7, 2.0)}
    if curve and curve != "mean":
        weights = resolved.get("fecundity") or resolved.get("spawning_weight") or resolved["weight_at_age"]
        spawners = (strength[born] * per_recruit[:, None] * resolved["maturity"].fixed * weights.fixed).sum(axis=0)
        linking = {"sr_" + k: v for k, v in curve_guesses(curve, spawners, strength[ages - 1 :]).items()}
        unfished = 1.5 * np.exp(np.log(strength[ages - 1 :]).mean())
        linking |= {"sr_steepness": Guess(0.7, 4.0), "sr_unfished_recruits": Guess(unfished, 10.0)}
        linking["sr_unfished_spawners"] = Guess(3 * spawners.mean(), 10.0)
    return (
        linking
        | OF_OPTIONS
        | {
            "recruitment": Guess(strength[ages - 1 :], year_class[ages - 1 :]),
            "initial_abundance": Guess(strength[ages - 2 :: -1] * per_recruit[1:], year_class[ages - 2 :: -1]),
            "natural_mortality": Guess(natural, by_age.sum(axis=0) * natural**2),
            "catchability": Guess(catchability, totals),
            "full_fishing_mortality": Guess(np.minimum(full, 2.0), totals[:n]),
            "selectivity": Guess(
                np.divide(selectivity, tabled, out=np.full(tabled.shape, 0.5), where=tabled > 0), by_age
            ),
            "survey_timing": Guess(0.5, totals[n:] / 50),
            "effort_deviation": Guess(0.0, (totals + precision["effort"])[:n]),
            "composition_dispersion": Guess(2.0, (aged > 0) * (ages - 1) / 3),
            "sigma": Guess(sigma, 2.0 * sum(each.weighted.sum() for each in data.measured.values())),
        }
    )
