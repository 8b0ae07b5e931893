"""All of a model's parameters as one vector, with what the optimiser needs to know of each."""

from collections.abc import Iterable, Mapping
from dataclasses import astuple, dataclass

import numpy as np

from .links import Link
from .mapping import CellMap, ParameterMap
from .resolve import Resolved

_PADDING = 32  # vectors grow in steps of this, so that models of nearly one size share a compilation


@dataclass(frozen=True)
class Guess:
    """What the data suggest for each cell of a quantity, as arrays that broadcast to its layout.

    `information` is a rough second derivative on the scale of estimation. It only sizes the first steps.
    """

    value: np.ndarray | float
    information: np.ndarray | float = 0.0


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """The arrays are on the scale of estimation, and as long as the padded vector.

    Every share has its own entry. One entry of each set is held at 0, and the others are log ratios to it.
    """

    quantities: Mapping[str, Resolved]
    entries: Mapping[str, slice]
    link: np.ndarray
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    phase: np.ndarray  # 0 for padding
    information: np.ndarray
    share_set: np.ndarray
    free: np.ndarray  # False for padding and for the held share of each set
    priors: Mapping[str, np.ndarray]

    def names(self, entries: Iterable[int]) -> list[str]:
        """Readable names. Only those of the quantities concerned are worked out."""
        parts = self.entries.items()
        return [
            self.quantities[name].names[e - part.start]
            for e in entries
            for name, part in parts
            if part.start <= e < part.stop
        ]

    def natural(self, theta: np.ndarray) -> np.ndarray:
        values = theta.copy()
        for name, entries in self.entries.items():
            values[entries] = self.quantities[name].quantity.link.natural(theta[entries])
        return values

    def cells(self, name: str) -> CellMap:
        """The map for one quantity, with axes of length 1 where its rules name no dimension."""
        resolved = self.quantities[name]
        slot = np.where(resolved.slot < 0, -1, resolved.slot + self.entries[name].start).astype(np.int32)
        return CellMap(slot if resolved.size else None, resolved.fixed, resolved.quantity.link is Link.SHARE)

    def values(self, name: str, theta: np.ndarray) -> np.ndarray:
        """One quantity's cells on the natural scale, shaped as its map is."""
        return np.asarray(self.cells(name).values(self.natural(theta), np))

    def mapping(self, cells: Mapping[str, CellMap]) -> ParameterMap:
        return ParameterMap(self.link, dict(cells), dict(self.priors))  # type: ignore[arg-type]

    def sole_level(self, dimension: str) -> np.ndarray:
        """For each parameter, the one position along a dimension that its cells have, or -1."""
        level = np.full(len(self.link), -1)
        for name, each in self.quantities.items():
            if each.size and dimension in each.layout.dimensions:
                cells = np.flatnonzero(each.slot >= 0)
                entries, positions = (
                    each.slot.flat[cells] + self.entries[name].start,
                    each.layout.at(dimension, cells),
                )
                level[entries] = positions
                level[entries[level[entries] != positions]] = -1
        return level

    def inside(self, theta: np.ndarray) -> np.ndarray:
        """A start moved off its bounds, where the optimiser would have no slope to follow."""
        width = self.upper - self.lower
        room = np.where(np.isfinite(width), width / 10, 0.1)
        return np.where(theta <= self.lower, self.lower + room, np.where(theta >= self.upper, self.upper - room, theta))

    def rebased(self, theta: np.ndarray, free: np.ndarray, beyond: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """The same point, with the largest share held in each set where it exceeds the held one by `beyond`."""
        theta, free = theta.copy(), free.copy()
        for number in np.unique(self.share_set[self.share_set >= 0]):
            members = np.flatnonzero(self.share_set == number)
            held, largest = members[~free[members]], members[theta[members].argmax()]
            base = held[0] if len(held) and theta[largest] - theta[held[0]] <= beyond else largest
            theta[members] -= theta[base]
            free[members] = members != base
        return theta, free


def _pooled(resolved: Resolved, guess: Guess) -> tuple[np.ndarray, np.ndarray]:
    """Each parameter's mean guess and total information, over its cells."""
    link, layout = resolved.quantity.link, resolved.quantity.layout
    value = np.asarray(guess.value, float)
    if link in (Link.LOGIT, Link.SHARE):
        value = np.clip(value, 1e-4, 1 - 1e-4)
    slot, scaled, information = np.broadcast_arrays(resolved.slot, link.scaled(value), guess.information)
    present = layout.present.any(axis=tuple(i for i, n in enumerate(slot.shape) if n == 1), keepdims=True)
    used = (slot >= 0) & present
    usable = used & np.isfinite(scaled)
    count = np.bincount(slot[usable], minlength=resolved.size)
    mean = np.bincount(slot[usable], scaled[usable], resolved.size) / np.maximum(count, 1)
    return mean, np.bincount(slot[used], information[used], resolved.size)


def build_space(resolved: Iterable[Resolved], guesses: Mapping[str, Guess]) -> ParameterSpace:
    """Lay the quantities' parameters end to end. A rule's own start wins, then the guess, then the prior."""
    quantities = {each.quantity.name: each for each in resolved}
    size = _PADDING * max(1, -(-sum(each.size for each in quantities.values()) // _PADDING))
    link, phase, share_set = np.zeros(size, np.int32), np.zeros(size, int), np.full(size, -1)
    start, information = np.zeros(size), np.zeros(size)
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    priors: dict[str, np.ndarray] = {}
    entries, offset = {}, 0
    for name, each in quantities.items():
        entries[name] = part = slice(offset, offset + each.size)
        offset, scale = part.stop, each.quantity.link
        if not each.size:
            continue
        link[part] = scale
        share_set[part] = np.where(each.share_set < 0, -1, each.share_set + part.start)
        guess = guesses.get(name) or Guess(each.filled(scale.natural(0.0)))
        start[part], information[part] = _pooled(each, guess)
        identities = np.array([id(rule) for rule in each.rules])
        for identity, rule in {id(rule): rule for rule in each.rules}.items():
            at = part.start + np.flatnonzero(identities == identity)
            phase[at] = rule.phase
            if rule.start is not None:
                start[at] = scale.scaled(rule.start)
            if rule.bounds:
                lower[at], upper[at] = scale.scaled(np.clip(rule.bounds, *scale.support))
            if rule.prior:
                numbers = priors.setdefault(rule.prior.key, np.full((2, size), np.nan))
                numbers[:, at] = np.array(astuple(rule.prior))[:, None]
                centre, spread = rule.prior.moments
                information[at] += (scale.slope(np.asarray(centre, float)) / spread) ** 2
    free = phase > 0
    space = ParameterSpace(quantities, entries, link, start, lower, upper, phase, information, share_set, free, priors)
    start[:], free[:] = space.rebased(space.inside(start), free)
    return space
