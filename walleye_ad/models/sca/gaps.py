"""Years in which a fishery has no data: closed, or fished but not observed."""

from collections.abc import Mapping
from difflib import get_close_matches
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, listing, refuse_unknown
from ...labels import Dimension, Layout, spans
from ...notes import Note, caution
from ...parameters.resolve import covered_cells
from ...parameters.rules import Estimate
from .series import Series

FILLS = ("mean", "walk")
_LEAST_SD, _USUAL_SD = 0.1, 0.3


def stated_closures(given: Any, series: Series, year: Dimension) -> np.ndarray:
    """By series and year, from the argument `closures`."""
    shape = (len(series), len(year))
    if given is None or isinstance(given, bool):
        return np.full(shape, bool(given))
    wheres = [given] if isinstance(given, Mapping) else given
    if not (isinstance(wheres, list) and all(isinstance(each, Mapping) for each in wheres)):
        raise InputError(
            f'closures must be true, or labels such as {{ fleet = "trap", year = [2004, 2005] }}, not {given!r}.',
            word="closures",
        )
    layout, found = Layout.of(series.axis(), year), np.zeros(shape, bool)
    for where in wheres:
        rule = Estimate(where=where)
        refuse_unknown(rule.where, layout.dimensions, "dimension", "closures")
        kept = {
            name: [v for v in levels if name != "year" or not isinstance(v, int) or v in year.levels]
            for name, levels in rule.where.items()
        }
        if all(kept.values()):  # a peel may have lost its years
            found |= covered_cells(Estimate(where=kept), layout, "closures")
    return found


def on_closures(
    closed: np.ndarray, stated: np.ndarray, fished: np.ndarray, series: Series, year: Dimension
) -> list[Note]:
    """A Caution on any year without data, after a fishery began, that the user has not called closed."""
    unstated = closed & ~stated & (np.cumsum(fished, axis=1) > 0)
    gaps = [
        f"{series.name(n)} in {spans(year.array[unstated[n]].tolist())}"
        for n in np.flatnonzero(unstated.any(axis=1)).tolist()
    ]
    finding = (
        f"there are no data for {listing(gaps, 4)}, so it is taken as closed, with F = 0. If it fished, the stock and "
        "its advice can be several times out."
    )
    remedy = 'If it fished, give unobserved="walk" or "mean". If it was closed, write 0, or give closures=True.'
    names = [series.name(n) for n in range(len(fished))]
    for n in np.flatnonzero(unstated.any(axis=1) & (fished.sum(axis=1) == 1)).tolist():
        if like := get_close_matches(names[n], names[:n] + names[n + 1 :], n=1, cutoff=0.75):
            remedy = f"If {names[n]} is {like[0]} misspelt, mend it. {remedy}"
    return [caution(finding, remedy)] * bool(gaps)


class Ties(NamedTuple):
    """For each unobserved year: weights over its fishery's log F, whose sum is a standard normal times its sd."""

    fishery: Any
    year: Any
    weights: Any  # by tie and year


def ties(unobserved: np.ndarray, fished: np.ndarray, fill: str) -> Ties:
    """A walk is taken given the observed years, as a Brownian bridge, so that it does not smooth those."""
    fishery, year = np.nonzero(unobserved)
    weights = np.eye(fished.shape[1])[year]
    for row, number, t in zip(weights, fishery, year, strict=True):
        seen, others = np.flatnonzero(fished[number] & ~unobserved[number]), np.flatnonzero(fished[number])
        if fill == "mean":
            row[seen] = -1 / len(seen)
        elif seen[0] < t < seen[-1]:
            before, after = others[others < t][-1], seen[seen > t][0]
            row[[before, after]] = np.array([t - after, before - t]) / (after - before)
            row /= np.sqrt((t - before) * (after - t) / (after - before))
        else:
            neighbour = others[others < t][-1] if t > seen[-1] else others[others > t][0]
            row[neighbour] = -1
            row /= np.sqrt(abs(t - neighbour))
    return Ties(fishery, year, weights)


def scatter(amounts: np.ndarray, fill: str) -> float:
    """The sd that a fishery's logs of effort or catch show: of their yearly steps, or about their mean."""
    years = np.flatnonzero(amounts > 0)
    if len(years) < 3:
        return _USUAL_SD
    logs = np.log(amounts[years])
    steps = [(b - a) / np.sqrt(gap) for (a, b), gap in zip(pairwise(logs), np.diff(years), strict=True)]
    return max(float(logs.std(ddof=1) if fill == "mean" else np.sqrt(np.mean(np.square(steps)))), _LEAST_SD)
