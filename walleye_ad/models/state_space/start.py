"""Starting values for a state-space assessment."""

from collections.abc import Mapping

import numpy as np

from ...parameters.resolve import Resolved
from ...parameters.space import Guess
from ..sca.data import CatchData
from ..sca.start import OF_OPTIONS
from ..stock_recruitment.quantities import curve_guesses

_FISHING = 0.4  # assumed, for starting values


def guesses(data: CatchData, resolved: Mapping[str, Resolved], curve: str | None) -> dict[str, Guess]:
    """The numbers that would yield the catches at a middling F, with an age's mean for any year unseen."""
    n, caught = data.series.fisheries, data.measured["catch_at_age"].value
    total = resolved["natural_mortality"].filled(0.25) + _FISHING
    summed = np.nansum(caught, axis=0)
    logs = np.ma.log(np.ma.masked_equal(summed, 0) * total / _FISHING / -np.expm1(-total))
    usual = logs.mean(axis=1, keepdims=True).filled(logs.max())
    numbers = np.exp(np.where(np.ma.getmaskarray(logs), usual, logs.data))
    at_age, whole = (data.measured[name] for name in ("index_at_age", "index"))
    pooled = np.where(at_age.plus, np.cumsum(numbers[::-1], axis=0)[::-1], numbers)[n:]
    weights = resolved["index_weight"].fixed if "index_weight" in resolved else np.ones((1, 1, 1))
    shares = {"sr_mean": Guess(np.exp(np.log(numbers[0]).mean()), 10.0)}
    with np.errstate(divide="ignore", invalid="ignore"):
        of_totals = (whole.value[n:] / (numbers * weights).sum(axis=1))[:, None]
    if curve not in (None, "mean"):
        output = (resolved.get("fecundity") or resolved.get("spawning_weight") or resolved["weight_at_age"]).fixed
        spawners = (numbers * resolved["maturity"].fixed * output).sum(axis=0)
        shares = {f"sr_{part}": each for part, each in curve_guesses(str(curve), spawners, numbers[0]).items()}
    return (
        OF_OPTIONS
        | shares
        | {
            "abundance": Guess(numbers, 30.0),
            "fishing_mortality": Guess(np.full((n, *numbers.shape), _FISHING / n), 30.0),
            "natural_mortality": Guess(total - _FISHING, 1.0),
            "catchability": Guess(np.where(at_age.seen[n:], at_age.value[n:] / pooled, of_totals), 5.0),
            "catch_scale": Guess(1.0, 10.0),
            "sigma": Guess(np.full((len(caught), *numbers.shape), 0.4), 1.0),
            "process_sd": Guess(np.r_[0.7, np.full(len(numbers) - 1, 0.2)], len(data.year) / 2),
            "fishing_sd": Guess(np.full((n, len(numbers)), 0.2), len(data.year) / 4),
            "fishing_correlation": Guess(np.full(n, 0.5), len(data.year) / 2),
        }
    )
