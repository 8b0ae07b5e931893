"""Cautions on a catch-at-age model's errors, where its defaults or its data make them too small."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ...design.misfit import overdispersion
from ...errors import listing
from ...notes import OF_THE_MODE, Note, caution
from ...parameters.space import ParameterSpace
from .data import CatchData

_NOTICED = 0.9  # of its true size, under which a sigma is too low
_FAR_OUT, _NORMAL_MEDIAN = 6.0, 0.6745  # standard deviations, and the median size of a standard normal


def on_sigma(data: CatchData, space: ParameterSpace) -> list[Note]:
    """Each yearly effort deviation or F that is not integrated out takes up one of the observations that show sigma."""

    def estimated(name: str) -> int:
        return int((space.free & ~space.integrated)[space.entries[name]].sum()) if name in space.entries else 0

    if not estimated("sigma"):
        return []
    if tied := [
        name
        for name, each in space.quantities.items()
        if any(rule.penalty for rule in each.rules) and any(rule.of for rule in space.quantities[f"{name}_sd"].rules)
    ]:
        finding = f"{OF_THE_MODE} of sigma and the penalised {listing(tied)}, sigma is too low, and so are the errors."
        return [caution(finding, "Give sigma a value, or give random in place of penalty, or use fit.sample.")]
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


def on_outliers(residuals: Mapping[str, pd.DataFrame]) -> list[Note]:
    """A slip of the keyboard shows as a total that lies far further from the fit than the rest of its table do."""
    places = []
    for name, table in residuals.items():
        sizes = table["residual"].abs()
        far = table[sizes > _FAR_OUT * max(1.0, sizes.median() / _NORMAL_MEDIAN)]
        labels = [column for column in ("fleet", "region", "year") if column in table]
        places += [f"the {name} of {' '.join(str(row[key]) for key in labels)}" for row in far.to_dict("records")]
    finding = (
        f"the fit cannot come near {listing(places, 4)}, and is pulled towards {'them' if len(places) > 1 else 'it'}."
    )
    remedy = "Look for a slip in that year's data, such as an extra zero. If they are right, give them a larger sd."
    return [caution(finding, remedy)] * bool(places)
