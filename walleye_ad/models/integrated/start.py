"""Starting values: those of a pooled assessment, spread over the regions as its catches are."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...parameters.resolve import Resolved
from ...parameters.space import Guess
from ..sca import start as pooled
from ..sca.data import CatchData
from ..sca.quantities import BIOLOGY
from .places import Places
from .tags import Tags


def _each(resolved: Resolved, value: np.ndarray | float, information: np.ndarray | float) -> Guess:
    """With this much information in all, however many cells the rules tell apart."""
    shape = np.broadcast_shapes(resolved.slot.shape, np.shape(value), np.shape(information))
    return Guess(value, np.asarray(information) * np.size(information) / np.prod(shape))


def _seen_moves(places: Places, tags: Tags | None, homes: np.ndarray) -> np.ndarray:
    """Returns in the first two years, by origin and region."""
    if tags is None:
        return np.zeros((len(places.origin), len(places.region)))
    origin = tags.group // places.counts[1] if places.stock else tags.own.of_cohorts("release_region")
    early = tags.returns[:2].sum(axis=(0, 1))
    return np.eye(len(places.origin))[origin].T @ early.T @ np.eye(len(places.region))[homes[: len(early)]]


def _of_stock(
    data: CatchData, places: Places, homes: np.ndarray, resolved: Mapping[str, Resolved], curve: str | None
) -> dict[str, Guess]:
    cells = dict.fromkeys(("natural_mortality", "other_mortality", *BIOLOGY), np.s_[0, 0]) | {
        "selectivity": np.s_[:, 0]
    }
    one = {
        name: replace(each, slot=each.slot[cells[name]], fixed=each.fixed[cells[name]]) if name in cells else each
        for name, each in resolved.items()
    }
    found, n, sexes = pooled.guesses(data, one, curve), data.series.fisheries, places.counts[1]
    weights = resolved["catch_weight"].filled(1.0).mean(axis=1) if "catch_weight" in resolved else 1.0
    caught = np.nansum(data.measured["catch"].value[:n] / np.where(weights, weights, 1.0), axis=1)
    caught = np.bincount(
        homes[:n], caught + np.nansum(data.measured["catch_at_age"].value[:n], axis=(1, 2)), len(places.region)
    )
    share = 0.9 * caught / caught.sum() + 0.1 / len(caught)
    born = share[places.homes] / share[places.homes].sum() if places.stock else share
    spring = born.repeat(sexes).reshape(*resolved["initial_abundance"].quantity.layout.shape[:2], 1) / sexes
    initial, natural, selectivity = (found[name] for name in ("initial_abundance", "natural_mortality", "selectivity"))
    found["initial_abundance"] = Guess(spring * initial.value, spring * initial.information)
    found["natural_mortality"] = Guess(natural.value, share[:, None, None, None] * natural.information)
    found["selectivity"] = Guess(np.expand_dims(selectivity.value, 1), np.expand_dims(selectivity.information, 1))
    for name, rows in (("catchability", homes), ("full_fishing_mortality", homes[:n])):
        found[name] = replace(found[name], value=found[name].value / share[rows, None])
    total = np.sum(found["recruitment"].information)
    return found | {"recruitment_share": _each(resolved["recruitment_share"], born, total * born / 20)}


def guesses(
    data: CatchData,
    places: Places,
    homes: np.ndarray,
    tags: Tags | None,
    resolved: Mapping[str, Resolved],
    curve: str | None,
) -> dict[str, Guess]:
    found = _of_stock(data, places, homes, resolved, curve) if "recruitment" in resolved else {}
    seen, regions = _seen_moves(places, tags, homes), len(places.region)
    weights = seen + 0.5 + 2 * regions * np.eye(regions)[places.homes if places.stock else slice(None)]
    shares, moving = weights / weights.sum(axis=1, keepdims=True), resolved["movement"]
    value, information = (
        each.repeat(places.counts[1], 0).reshape(*moving.quantity.layout.shape[:2], 1, 1, regions)
        for each in (shares, (1 - shares) * (seen + 100 * shares))
    )
    found["movement"] = _each(moving, value, information / places.counts[1])
    if tags is None:
        return found
    years, returns = tags.layout.positions["year"][:, 0, 0].ravel() + tags.first_year, tags.returns.sum()
    by_year = np.array(
        [np.bincount(years, each.ravel(), len(data.year)) for each in np.moveaxis(tags.returns[:, 0], 1, 0)]
    )
    for name, typical, more in (("full_fishing_mortality", 0.15, by_year), ("effort_deviation", 0.0, by_year)):
        before = found.get(name, Guess(typical))
        found[name] = Guess(before.value, before.information + 0.8 * more)
    if "recruitment" not in resolved:
        for name, typical in (("natural_mortality", 0.25), ("selectivity", 0.6)):
            found[name] = _each(resolved[name], resolved[name].filled(typical), returns / 4)
    typicals = {"reporting": (0.4, 2), "initial_retention": (0.9, 50), "shedding": (0.1, 5), "mixing": (1.0, 4)}
    for name in resolved.keys() & typicals:
        found[name] = _each(resolved[name], resolved[name].filled(typicals[name][0]), returns / typicals[name][1])
    return found | {"second_initial_retention": Guess(0.9, 1.0), "second_shedding": Guess(0.1, 1.0)}
