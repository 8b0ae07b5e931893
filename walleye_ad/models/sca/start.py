"""Starting values for a catch-at-age model: a stock under moderate fishing that yields the catches."""

from collections.abc import Mapping

import numpy as np

from ...parameters.resolve import Resolved
from ...parameters.space import Guess
from .data import CatchData

_FISHING, _SIGMA = 0.25, 0.3


def guesses(data: CatchData, resolved: Mapping[str, Resolved]) -> dict[str, Guess]:
    n, shape = data.series.fisheries, (len(data.series), len(data.age), len(data.year))
    catch, effort, index, mean_age = (data.measured[name] for name in ("catch", "effort", "index", "mean_age"))
    natural = np.broadcast_to(resolved["natural_mortality"].filled(0.25), shape[1:])
    selectivity = np.broadcast_to(resolved["selectivity"].filled(0.8), shape) * data.active[:, None]

    # Numbers per recruit in a steady state, and the recruitment that would yield the mean catch.
    usual = selectivity[:n].sum(axis=(0, 2))
    total = natural.mean(axis=1) + _FISHING * usual / max(usual.max(), 1e-9) + 1e-3
    per_recruit = np.exp(-np.concatenate([[0], np.cumsum(total[:-1])]))
    per_recruit[-1] /= -np.expm1(-total[-1])
    exposed = per_recruit * -np.expm1(-total) / total
    yearly = np.nansum(catch.value, axis=0)
    level = yearly[yearly > 0].mean() / max(exposed @ (total - natural.mean(axis=1)), 1e-9)
    known = resolved["recruitment"].fixed[resolved["recruitment"].slot < 0]
    level = known.mean() if known.any() else level

    available = level * np.einsum("say,a->sy", selectivity, exposed)
    with np.errstate(divide="ignore", invalid="ignore"):
        catchability = np.fmax(catch.value / effort.value, index.value) / available
        # Series and years with no observation take their own series' mean, or that of the fishing assumed.
        usable = np.isfinite(catchability)
        means = np.exp(np.where(usable, np.log(catchability), 0.0).sum(axis=1) / usable.sum(axis=1))
        assumed = _FISHING / n / np.fmax.reduce(effort.value, axis=1)
    catchability = np.where(usable, catchability, np.where(usable.any(axis=1), means, assumed)[:, None])

    precision = {
        name: np.nan_to_num(each.seen / (each.sd * np.where(each.weighted, _SIGMA, 1.0)) ** 2 if each.seen.any() else 0 * available)
        for name, each in data.measured.items()
    }
    totals = precision["catch"] + precision["index"]
    shares = selectivity * exposed[:, None] * level / np.where(available > 0, available, 1.0)[:, None]
    aged = np.nansum(data.composition.counts, axis=0) if data.composition else 0.0
    by_age = (aged + precision["mean_age"] * len(data.age) / 2)[:, None] * shares * (1 - shares) + totals[:, None] * shares**2
    cells = by_age.sum(axis=0)
    year_class = np.array([np.trace(cells, offset) for offset in range(1 - shape[1], shape[2])])
    weighted = sum(each.weighted.sum() for each in (catch, effort, index, mean_age))
    return {
        "recruitment": Guess(level, year_class[shape[1] - 1 :]),
        "initial_abundance": Guess(level * per_recruit[1:], year_class[shape[1] - 2 :: -1]),
        "natural_mortality": Guess(natural, cells * natural**2),
        "catchability": Guess(catchability, totals),
        "selectivity": Guess(selectivity, by_age),
        "survey_timing": Guess(0.5, totals[n:] / 50),
        "effort_deviation": Guess(0.0, (totals + precision["effort"])[:n]),
        "sigma": Guess(_SIGMA, 2.0 * weighted),
    }
