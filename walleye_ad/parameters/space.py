"""All of a model's parameters as one vector, with what the optimiser needs to know of each."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..labels import Dimension, Layout
from .carried import NAME, Carrying, carried_form, error_names, with_multiples, with_zero_sums
from .curves import Curves, level_part
from .forms import Carried, Effects, Penalties
from .links import Link
from .mapping import CellMap, ParameterMap
from .parts import Assembly, Formed, first_steps, formed, multiples_of, resolve_parts
from .priors import Normal, Priors, moments_of
from .resolve import Quantity, Resolved, resolve
from .rules import PENALTIES, Estimate, Rule, form_of

_PADDING = 32  # vectors grow in steps of this, so that models of nearly one size share a compilation
_MOST_CORRELATION = 0.9999  # of random effects, whose Hessian is singular at 1
_PADDED_WITH_ZEROS = ("link", "start", "phase", "information", "free", "latent", "restricted", "endless")


def padded_size(count: int) -> int:
    return _PADDING * max(1, -(-count // _PADDING))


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
    The entry of a random effect is standardised, and that of a point on a curve is unused.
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
    free: np.ndarray  # False for padding, the held share of each set, points on curves and the first step of a walk
    priors: Priors | None
    latent: np.ndarray  # random effects and the like, which are integrated out and not counted as parameters
    restricted: np.ndarray  # parameters that REML integrates out
    endless: np.ndarray  # -1 or 1 where the data show, before any fit, that the best value is infinite
    effects: Effects | None = None
    curves: Curves | None = None
    carried: Carried | None = None
    penalties: Penalties | None = None

    @property
    def integrated(self) -> np.ndarray:
        return self.latent | self.restricted

    @property
    def carried_errors(self) -> np.ndarray:
        """The entries that are the errors of known values."""
        found = np.zeros(len(self.free), bool)
        found[self.entries.get(NAME, slice(0))] = True
        return found

    @property
    def outer(self) -> np.ndarray:
        """The entries that are left to a search, once the others are integrated out."""
        return np.flatnonzero((self.phase > 0) & ~self.integrated)

    @property
    def entangled(self) -> np.ndarray:
        """The entries whose covariance with others is shown, or bears on the error of some cell."""
        found = self.restricted | (self.link == Link.SHARE)
        lookups = [] if self.effects is None else [self.effects.mean]
        lookups += [] if self.curves is None else self.curves.parts.values()
        for slots in (*(each.slot for each in lookups), *([] if self.carried is None else [self.carried.errors])):
            found |= np.isin(np.arange(len(found)), slots)
        return found

    @property
    def integrated_families(self) -> list[np.ndarray]:
        """The entries that are integrated out, of each quantity that has any."""
        found = (part.start + np.flatnonzero(self.integrated[part]) for part in self.entries.values())
        return [family for family in found if len(family)]

    @cached_property
    def linked(self) -> np.ndarray:
        """Which parameters are logs or logits, for which a step of 1 has a known size."""
        return self.link != Link.IDENTITY

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    def magnitude(self, theta: np.ndarray) -> np.ndarray:
        """A large change in each parameter."""
        return np.where(self.linked, 1.0, np.maximum(np.abs(theta), 1.0))

    def is_formed(self, name: str) -> bool:
        """Whether any of a quantity's cells are random effects, points on a curve, sum to 0, or carry errors."""
        return any(
            form_of(rule) or rule.zero_sum or rule.of or isinstance(rule, Carrying)
            for rule, _ in self.quantities[name].by_rule
        )

    def with_level_curves(self, base: np.ndarray) -> np.ndarray | None:
        """This vector, with every curve nearly level. None if no curve has a part to estimate."""
        if self.curves is None:
            return None
        theta, (first, last) = np.array(self.realised(base)), map(np.asarray, self.curves.span)
        for part, lookup in self.curves.parts.items():
            slots = np.asarray(lookup.slot)
            values = np.broadcast_to(level_part(part, first, last), slots.shape)[slots >= 0]
            slots = slots[slots >= 0]
            theta[slots] = np.where(self.link[slots] == Link.LOG, Link.LOG.scaled(np.maximum(values, 1e-3)), values)
        theta = np.where(self.free, self.standardised(self.inside(theta)), base)
        return None if np.allclose(theta, self.inside(base)) else theta

    def part(self, entries: np.ndarray) -> "ParameterSpace":
        """Some entries as a space of their own, without their names."""

        def taken(array: np.ndarray, padding: float = 0) -> np.ndarray:
            return np.pad(array[entries], (0, padded_size(len(entries)) - len(entries)), constant_values=padding)

        arrays = {name: taken(getattr(self, name)) for name in _PADDED_WITH_ZEROS}
        arrays |= {"lower": taken(self.lower, -np.inf), "upper": taken(self.upper, np.inf)}
        sets = np.where(np.isin(self.share_set, self.share_set[self.integrated]), -1, self.share_set)
        return ParameterSpace({}, {}, share_set=taken(sets, -1), priors=None, **arrays)  # type: ignore[arg-type]

    def standardised(self, realised: np.ndarray) -> np.ndarray:
        """The vector whose effects take these values on their quantities' scales of estimation."""
        if self.effects is None:
            return realised
        mean, log_sd = (each(realised, np) for each in (self.effects.mean, self.effects.log_sd))
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            theta = (realised - mean) / np.exp(log_sd)
        return np.where(np.isfinite(theta) & (self.phase > 0), theta, 0.0)

    def names(self, entries: Iterable[int]) -> list[str]:
        """Readable names. Only those of the quantities concerned are worked out."""
        parts = self.entries.items()
        return [
            self.quantities[name].names[e - part.start]
            for e in entries
            for name, part in parts
            if part.start <= e < part.stop
        ]

    def blocks(self) -> dict[str, np.ndarray]:
        """The entries of each quantity that are estimated, or sum to 0, in the order of its table."""
        found = {}
        for name, each in self.quantities.items():
            slots = [slot for slot in dict.fromkeys(each.slot.ravel()[each.layout.rows].tolist()) if slot >= 0]
            if own := [
                slot
                for slot in slots
                if not (each.rules[slot].curve or each.rules[slot].of or isinstance(each.rules[slot], Carrying))
            ]:
                found[name] = self.entries[name].start + np.array(own)
        return found

    def block_name(self, name: str) -> str:
        """A quantity's name on its scale of estimation."""
        prefixes = {Link.IDENTITY: "", Link.LOGIT: "logit_", Link.CORRELATION: "atanh_"}
        return prefixes.get(self.quantities[name].quantity.link, "log_") + name

    def realised(self, theta: np.ndarray) -> np.ndarray:
        """Every entry on its quantity's scale of estimation."""
        return self.mapping({}).realised(theta, np)

    def natural(self, theta: np.ndarray) -> np.ndarray:
        if any(form is not None for form in (self.effects, self.curves, self.carried)):
            with np.errstate(all="ignore"):
                return self.mapping({}).natural(theta, np)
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
        links = tuple(map(Link, np.unique(self.link).tolist()))
        forms = self.effects, self.curves, self.carried, self.penalties
        return ParameterMap(self.link, dict(cells), self.priors, *forms, links)  # type: ignore[arg-type]

    def levels(self, dimension: str) -> tuple[np.ndarray, np.ndarray]:
        """For each parameter, the first and last position along a dimension that its cells have, or -1."""
        first, last = np.full(len(self.link), np.iinfo(int).max), np.full(len(self.link), -1)
        for name, each in self.quantities.items():
            if each.size and dimension in each.layout.dimensions:
                cells = np.flatnonzero(each.slot >= 0)
                entries, positions = each.slot.flat[cells] + self.entries[name].start, each.layout.at(dimension, cells)
                np.minimum.at(first, entries, positions)
                np.maximum.at(last, entries, positions)
        if self.carried is not None:  # these act through their followers too
            first[np.asarray(self.carried.errors)] = -1
        return np.minimum(first, last), last

    def first_level(self, dimension: str) -> np.ndarray:
        return self.levels(dimension)[0]

    def sole_level(self, dimension: str) -> np.ndarray:
        """For each parameter, the one position along a dimension that its cells have, or -1."""
        first, last = self.levels(dimension)
        return np.where(first == last, first, -1)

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


def build_space(
    resolved: Iterable[Resolved],
    guesses: Mapping[str, Guess],
    rules: Mapping[str, Sequence[Rule]] | None = None,
    least_length: int = 0,
) -> ParameterSpace:
    """Lay the quantities' parameters end to end. A rule's own start wins, then the guess, then the prior.

    `rules` has those for the parts of random effects and curves. The vector is padded to `least_length` or more.
    """
    quantities, groups, nested = dict[str, Resolved](), list[Formed](), list[Formed]()
    for each in resolved:
        groups += (own := formed(each))
        quantities[each.quantity.name] = each
        for piece in resolve_parts(own, rules or {}):  # that of a curve may take a walk in its turn
            nested += (inner := formed(piece))
            quantities |= {one.quantity.name: one for one in (piece, *resolve_parts(inner, rules or {}))}
    carriers = [
        (name, *each) for name in quantities for each in quantities[name].by_rule if isinstance(each[0], Carrying)
    ]
    if errors := error_names(rule for _, rule, _ in carriers):  # type: ignore[misc]
        shifts = Quantity(NAME, "Shift in standard errors", Layout.of(Dimension("error", errors)), Link.IDENTITY)
        quantities[NAME] = resolve(shifts, [Estimate(by="error", prior=Normal(0.0, 1.0))])
    size = max(least_length, padded_size(sum(each.size for each in quantities.values())))
    link, phase, share_set = np.zeros(size, np.int32), np.zeros(size, int), np.full(size, -1)
    start, information = np.zeros(size), np.zeros(size)
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    priors = None
    entries, offset, told = {}, 0, np.zeros(size, bool)
    for name, each in quantities.items():
        entries[name] = part = slice(offset, offset + each.size)
        offset, scale = part.stop, each.quantity.link
        if not each.size:
            continue
        link[part] = scale
        share_set[part] = np.where(each.share_set < 0, -1, each.share_set + part.start)
        if scale is Link.CORRELATION and each.quantity.variance:
            lower[part], upper[part] = scale.scaled([-_MOST_CORRELATION, _MOST_CORRELATION])
        guess = guesses.get(name) or Guess(each.filled(scale.natural(0.0)))
        start[part], information[part] = _pooled(each, guess)
        for rule, members in each.by_rule:
            at = part.start + members
            phase[at], told[at] = rule.phase, name in guesses or rule.start is not None or rule.prior is not None
            if rule.start is not None:
                start[at] = scale.scaled(rule.start)
            if rule.bounds:
                lower[at], upper[at] = scale.scaled(np.clip(rule.bounds, *scale.support))
            if rule.prior:
                at = part.start + first_steps(each, rule, members) if rule.penalty else at
                priors = (priors or Priors.none(size)).with_prior(at, rule.prior, scale)
                centre, spread = moments_of(rule.prior)
                information[at] += (scale.slope(np.asarray(centre, float)) / spread) ** 2
    none, carried = np.zeros(size, bool), None
    if errors:
        placed: list = [(rule, entries[name].start + members) for name, rule, members in carriers]
        carried = carried_form(placed, entries[NAME], size)
        phase[carried.follows] = 0
        information[entries[NAME]] += information @ np.square(carried.loadings)
    if sets := [
        entries[n].start + members for n, q in quantities.items() for rule, members in q.by_rule if rule.zero_sum
    ]:
        carried = with_zero_sums(carried, sets, size)
        for members in sets:
            start[members] -= start[members].mean()
            phase[members[-1]] = 0
    if multiples := multiples_of(quantities, entries):
        carried = with_multiples(carried, multiples, size)
        for entry, (log_multiple, leader) in multiples.items():
            start[entry], phase[entry], told[entry] = log_multiple + start[leader] * (leader >= 0), 0, True
    arrays = link, start, lower, upper, phase, information, share_set, phase > 0
    space = ParameterSpace(quantities, entries, *arrays, priors, none, none, np.zeros(size, int), carried=carried)
    if groups:
        return _with_forms(space, [groups, nested], told)
    start[:], space.free[:] = space.rebased(space.inside(start), space.free)
    return space


def _with_forms(space: ParameterSpace, layers: Sequence[Sequence[Formed]], told: np.ndarray) -> ParameterSpace:
    """The space with its random effects and curves. Parts start from their quantities' guesses, unless `told`."""
    start, information = space.start.copy(), space.information.copy()
    assembly = Assembly(space.quantities, space.entries, start)
    for groups in layers:
        assembly.guesses.clear()
        for group in groups:
            assembly.add(group)
        for entry, guesses in assembly.guesses.items():
            if entry >= 0:
                start[entry] = start[entry] if told[entry] else np.mean(guesses)
                information[entry] += len(guesses)
    effects, penalised = assembly.effects(), assembly.effects("penalised ")
    if penalised is not None:
        information += np.asarray(penalised.drawn) * np.exp(-2 * penalised.log_sd(start, np)).clip(0, 1e6)
    latent = space.latent if effects is None else np.asarray(effects.drawn)
    phase = np.where(np.isin(assembly.kinds, ["", *PENALTIES]) | latent, space.phase, 0)
    space = replace(
        space,
        phase=phase,
        information=information,
        latent=latent,
        effects=effects,
        curves=assembly.curves(),
        penalties=None if penalised is None else Penalties(penalised),
    )
    start, free = space.rebased(space.standardised(space.inside(start)), phase > 0)
    return replace(space, start=start, free=free)
