"""A curve's quantities and their starting values, which the catch-at-age models share."""

import numpy as np

from ...labels import Layout
from ...parameters.links import Link
from ...parameters.resolve import Quantity
from ...parameters.rules import Estimate
from ...parameters.space import Guess


def curve_quantities(prefix: str, layout: Layout) -> list[Quantity]:
    return [
        Quantity(prefix + "alpha", "Recruits for each spawner, when those are few", layout, Link.LOG, Estimate()),
        Quantity(prefix + "beta", "Ricker's density dependence, or the most recruits", layout, Link.LOG, Estimate()),
        Quantity(prefix + "sd", "Standard deviation of log recruits", layout, Link.LOG, Estimate(), variance=True),
    ]


def curve_guesses(curve: str, spawners: np.ndarray, recruits: np.ndarray) -> dict[str, Guess]:
    """A curve through the middle of the points, at half of what its first slope would give."""
    typical, usual = (np.exp(np.mean(np.log(each[each > 0]))) if each.any() else 1.0 for each in (spawners, recruits))
    return {
        "alpha": Guess((1.2 if curve == "hockey_stick" else 2) * usual / typical, 1.0),
        "beta": Guess(np.log(2) / typical if curve == "ricker" else usual * (1 + (curve == "beverton_holt")), 1.0),
        "sd": Guess(0.7, 2.0),
    }
