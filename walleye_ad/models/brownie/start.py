"""Starting values for a Brownie model, from the rates at which tags came back."""

from collections.abc import Mapping

import numpy as np

from ...parameters.resolve import Resolved
from ...parameters.space import Guess
from .data import TagData

_TYPICAL = {
    "natural_mortality": 0.25,
    "selectivity": 0.6,
    "reporting": 0.4,
    "initial_retention": 0.9,
    "shedding": 0.05,
}


def _loss_rate(data: TagData) -> float:
    """The rate at which returns fall off with time at liberty."""
    returned = data.returns.sum(axis=(1, 2, 3))
    exposed = data.layout.present[:, 0, 0] @ data.released
    used = np.flatnonzero(returned > 0)
    if len(used) < 2:
        return 0.5
    slope = np.polyfit(used, np.log(returned[used] / exposed[used]), 1, w=np.sqrt(returned[used]))[0]
    return float(np.clip(-slope, 0.05, 2.0))


def _movement(data: TagData, resolved: Resolved) -> tuple[np.ndarray, np.ndarray]:
    """Rough shares from where tags came back in their first two years, and the returns behind them."""
    regions = len(data.region)
    seen = np.eye(regions)[data.of_cohorts("release_region")].T @ data.returns[:2].sum(axis=(0, 1)).T
    weights = seen + 0.5 + 2 * regions * np.eye(regions)
    shares = resolved.filled((weights / weights.sum(axis=1, keepdims=True))[:, None, None, None, :])
    return shares, seen


def guesses(data: TagData, resolved: Mapping[str, Resolved], group: np.ndarray) -> dict[str, Guess]:
    """`group` places each cohort on the group axis of the quantities' layouts."""
    steps = len(data.returns)
    shape = resolved[
        "recovery_rate" if "survival" in resolved else "reporting"
    ].quantity.layout.shape  # fleet, region, group, age, year
    value = {
        name: resolved[name].filled(typical) if name in resolved else np.ones(()) for name, typical in _TYPICAL.items()
    }
    value["movement"], early = _movement(data, resolved["movement"])

    step, followed = np.arange(steps)[:, None], data.layout.present[:, 0, 0]
    cell = data.calendar(group).ravel()

    def by_cell(amounts: np.ndarray) -> np.ndarray:
        """From (step, ..., cohort) to (..., group, age, year)."""
        rows = np.moveaxis(amounts, 0, -2).reshape(-1, len(cell))
        return np.array([np.bincount(cell, row, np.prod(shape[2:])) for row in rows])

    loss, moving = _loss_rate(data), value["movement"].mean(axis=(1, 2, 3))
    spread = np.array([np.linalg.matrix_power(moving, t + 1) for t in range(steps)])[
        :, data.of_cohorts("release_region")
    ]
    tags = data.released * np.exp(-loss * (step + 0.5)) * followed * value["initial_retention"].mean()
    at_large = by_cell(np.moveaxis(spread, 2, 1) * tags[:, None]).reshape(1, *shape[1:])
    returns = by_cell(data.returns).reshape(shape)

    exposure = (at_large * value["reporting"] * value["selectivity"]).sum(axis=(2, 3), keepdims=True)
    caught = returns.sum(axis=(2, 3), keepdims=True)
    usual = (caught.sum(axis=-1, keepdims=True) + 0.5) / (exposure.sum(axis=-1, keepdims=True) + 5)
    fishing = np.clip((caught + 3) / (exposure + 3 / usual), 1e-4, 1.5)
    total = returns.sum()
    information = {
        "natural_mortality": returns.sum(axis=0) / 4,
        "selectivity": returns / 4,
        "reporting": returns / 2,
        "initial_retention": total / 50 / len(resolved["shedding"].slot),
        "shedding": total / 50 / len(resolved["shedding"].slot),
        "movement": (early * (1 - early / np.maximum(early.sum(axis=1, keepdims=True), 1)))[:, None, None, None, :]
        * (at_large[0] / np.maximum(at_large[0].sum(axis=(1, 2, 3), keepdims=True), 1e-9))[..., None],
    }
    found = {name: Guess(value[name], amount) for name, amount in information.items()}
    if "effort" in resolved:
        effort = resolved["effort"].fixed
        found["catchability"] = Guess(fishing / np.where(effort > 0, effort, np.nan), returns * 0.8)
    return found | {
        "fishing_mortality": Guess(fishing, returns * 0.8),
        "survival": Guess(np.exp(-loss), returns.sum(axis=0) / 4),
        "recovery_rate": Guess(np.minimum(fishing * np.exp(-loss / 2), 0.5), returns * 0.8),
        "mixing": Guess(1.0, returns / 4),
        "dispersion": Guess(0.5, (data.returns > 0).sum(axis=(0, 1, 2)) / 10),
    }
