"""Where a catch-at-age model contradicts its data, or its defaults make its errors too small."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ...design.misfit import overdispersion
from ...notes import OF_THE_MODE, Note, caution
from ...parameters.resolve import Resolved
from ...parameters.space import ParameterSpace
from .data import CatchData, refuse_cells
from .discards import fates
from .kernel import CatchKernel

_NOTICED = 0.9  # of its true size, under which a sigma is too low


def on_sigma(data: CatchData, space: ParameterSpace) -> list[Note]:
    """Each yearly effort deviation or F that is not integrated out takes up one of the observations that show sigma."""

    def estimated(name: str) -> int:
        return int((space.free & ~space.integrated)[space.entries[name]].sum()) if name in space.entries else 0

    if not estimated("sigma"):
        return []
    weighted = {name: each.weighted.reshape(len(each.sd), -1, len(data.year)) for name, each in data.measured.items()}
    fished = np.logical_or(weighted["catch"].any(axis=1), weighted["catch_at_age"].any(axis=1))[: len(data.driven)]
    taken = {
        "effort_deviation": min(estimated("effort_deviation"), int(weighted["effort"].sum())),
        "full_fishing_mortality": min(estimated("full_fishing_mortality"), int((fished & data.free).sum())),
    }
    share = np.sqrt(1 - sum(taken.values()) / sum(each.sum() for each in weighted.values()))
    finding = (
        f"{OF_THE_MODE} of sigma and each year's fishing, sigma is too low by about {1 - share:.0%} or more, "
        "and so are "
        "the standard errors."
    )
    remedy = f"Give integrate={[name for name, count in taken.items() if count]} or reml=True, or use fit.sample."
    return [caution(finding, remedy)] * bool(share < _NOTICED)


def on_sample_sizes(residuals: pd.DataFrame) -> list[Note]:
    if not (factor := overdispersion(residuals)):
        return []
    finding = (
        f"the age samples vary {factor:.1f} times as much as fish aged independently would, so the errors are "
        "too small."
    )
    return [caution(finding, 'Give a sample_size, or composition="dirichlet_multinomial", or use model.reweight().')]


def refuse_unseeable(data: CatchData, resolved: Mapping[str, Resolved], kernel: CatchKernel) -> None:
    """Fish in an age sample, at an age that known values make impossible."""
    if (aged := data.composition) is None or kernel.constant is not None or data.misread is not None:
        return
    open_ = np.broadcast_to(resolved["selectivity"].filled(1.0), resolved["selectivity"].quantity.layout.shape).copy()
    if "released" in resolved:
        shape, n = resolved["released"].quantity.layout.shape, data.series.fisheries
        released, dying = (
            np.broadcast_to(resolved[name].filled(0.5), shape) for name in ("released", "release_mortality")
        )
        deaths, caught, _ = fates(data.parents, released, dying, np)
        open_[:n] = open_[data.parents] * deaths * caught
    open_ = np.moveaxis(open_, 1, 0)
    pooled = np.where(np.arange(len(open_))[:, None, None] == aged.oldest, np.cumsum(open_[::-1], axis=0)[::-1], open_)
    cause = (
        "there are fish here, but the known selectivity, or the share released, allows none at this age. Change that, "
        "or write 0, or give a composition_constant such as 0.0001"
    )
    refuse_cells(aged.table, aged.rows, (aged.counts > 0) & (pooled == 0), cause)
