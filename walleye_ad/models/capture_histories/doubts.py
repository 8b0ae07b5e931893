"""Cautions where the histories plainly reject the default chance of capture."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...design.misfit import LEAST_EXPECTED, plainly_large
from ...errors import listing
from ...notes import Note, caution

_MOST_LEVELS = 12  # a column with more is a measurement
_HARM = "The abundance can be far out."


def _differs(histories: np.ndarray, chances: np.ndarray, cells: np.ndarray) -> bool:
    """A score test of the captures in each of some cells, given each animal's history until then."""
    miss, variance = (
        np.bincount(cells.ravel(), each.ravel()) for each in (histories - chances, chances * (1 - chances))
    )
    used = variance >= LEAST_EXPECTED / 2
    return plainly_large(float((miss[used] ** 2 / variance[used]).sum()), used.sum())


def unequal_capture(
    histories: np.ndarray,
    chances: np.ndarray,
    columns: Mapping[str, np.ndarray],
    by: Sequence[str],
    variant: str,
    alike: bool,
) -> list[Note]:
    """`columns` has a code for each animal. `alike` says that the model gives all animals one chance at a time."""
    occasion = np.broadcast_to(np.arange(histories.shape[1]), histories.shape)
    if variant != "Mt" and _differs(histories, chances, occasion):
        finding = f"{variant} has one chance of capture for every occasion, but the samples plainly differ. {_HARM}"
        return [caution(finding, 'Give variant="Mt", or capture=wa.Estimate(by=["occasion"]).')]
    unlike = [
        name
        for name, codes in columns.items()
        if len(np.unique(codes)) <= _MOST_LEVELS
        and any(
            _differs(histories, chances, (codes + 1)[:, None] * histories.shape[1] + each)
            for each in (occasion, 0 * occasion)
        )
    ]
    if unlike:
        finding = f"the chance of capture is shared by every {listing(unlike)}, but plainly differs. {_HARM}"
        dimensions = unlike + ["occasion"] * (variant == "Mt")
        return [
            caution(finding, f"Give by={[*dict.fromkeys([*by, *unlike])]} and capture=wa.Estimate(by={dimensions}).")
        ]
    if alike and _differs(histories, chances, np.minimum(np.cumsum(histories, axis=1) - histories, 3).astype(int)):
        finding = f"all animals have one chance of capture, but it plainly depends on their earlier captures. {_HARM}"
        return [caution(finding, 'Compare variant="Mh" and "Mb", or give covariates.')]
    return []
