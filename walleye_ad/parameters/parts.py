"""The parts of random effects and curves, such as `recruitment_sd`. Each is a quantity with rules of its own."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..labels import distinct
from .curves import CURVE_PARTS, CURVES, Curves
from .forms import Effects, Lookup, Series
from .links import Link
from .resolve import Quantity, Resolved, axis_of, clock, resolve, sharing
from .rules import FORMS, Estimate, Rule, dimensions_of, form_of

_PARTS = {  # a link of None is that of the quantity itself
    "mean": (None, "{}: mean on the scale of estimation"),
    "sd": (Link.LOG, "{}: sd on the scale of estimation"),
    "correlation": (Link.CORRELATION, "{}: correlation of neighbours"),
    **{name: (part.link, "{}: " + part.caption) for name, part in CURVE_PARTS.items()},
}


def part_names(quantities: Iterable[str]) -> list[str]:
    """Every name that a part of these quantities could have."""
    return [f"{name}_{part}" for name in quantities for part in _PARTS]


def _default(rule: Estimate, part: str, quantity: Quantity) -> Estimate:
    """One variance and one correlation for the rule, and one of any other part for each series or curve."""
    axis = axis_of(rule, quantity)
    if part in ("sd", "correlation") or axis is None:
        return Estimate(where=rule.where, phase=rule.phase)
    levels = quantity.layout.dimensions[axis].array
    gap = 1 if levels.dtype == object or len(levels) < 2 else np.diff(np.sort(levels)).min()
    return Estimate(
        by=[name for name in rule.by if name != axis],
        bounds=CURVE_PARTS[part].bounds(gap) if part in CURVE_PARTS else None,
        groups={name: groups for name, groups in rule.groups.items() if name != axis},
        blocks=() if axis == clock(quantity.layout) else rule.blocks,
        where=rule.where,
        phase=rule.phase,
    )


@dataclass(frozen=True)
class Formed:
    """The parameters of one quantity that one rule makes random effects, or points on curves."""

    parent: Resolved
    rule: Estimate
    members: np.ndarray  # counted within the quantity

    @property
    def name(self) -> str:
        return self.parent.quantity.name

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """Each member's series or curve, and how far along it lies."""
        layout, axis = self.parent.layout, axis_of(self.rule, self.parent.quantity)
        if axis is None:
            return np.zeros(len(self.members), int), np.arange(len(self.members))
        cells = np.flatnonzero(self.parent.slot >= 0)
        cells = cells[np.unique(self.parent.slot.ravel()[cells], return_index=True)[1]][self.members]
        quantity = self.parent.quantity
        series = sharing(_default(self.rule, "mean", quantity), quantity, layout, cells, self.name)
        series, position = distinct([series], len(cells))[1], layout.at(axis, cells)
        levels = layout.dimensions[axis].array
        if self.rule.random and (axis in self.rule.groups or (self.rule.blocks and axis == clock(layout))):
            return series, np.argsort(np.lexsort([position, series]))  # each block or group is one step
        return series, position if levels.dtype == object else levels[position]


def formed(resolved: Resolved) -> list[Formed]:
    return [Formed(resolved, rule, members) for rule, members in resolved.by_rule if form_of(rule)]


def resolve_parts(groups: Sequence[Formed], rules: Mapping[str, Sequence[Rule]]) -> list[Resolved]:
    """The parts that one quantity's rules call for."""
    found = []
    for part, (link, caption) in _PARTS.items():
        if users := [group for group in groups if part in FORMS[form_of(group.rule)]]:
            parent, name = users[0].parent, f"{users[0].name}_{part}"
            layout = parent.quantity.layout.only(np.isin(parent.slot, np.concatenate([g.members for g in users])))
            scale, given = parent.quantity.link if link is None else link, rules.get(name, ())
            if any(isinstance(rule, Estimate) and form_of(rule) for rule in given):
                raise InputError(f"{name} cannot itself be a random effect or a curve.", word=name)
            quantity = Quantity(
                name, caption.format(parent.quantity.caption), layout, scale, variance=part in ("sd", "correlation")
            )
            whole = any(not dimensions_of(rule) for rule in given)
            defaults = [] if whole else [_default(group.rule, part, parent.quantity) for group in users]
            found.append(resolve(quantity, given, defaults))
    return found


def member_parts(group: Formed, part: Resolved) -> tuple[np.ndarray, np.ndarray]:
    """For each member, the part's parameter (or -1) and its known value."""
    owner, slot, fixed = (a.ravel() for a in np.broadcast_arrays(group.parent.slot, part.slot, part.fixed))
    shape = np.broadcast_shapes(group.parent.slot.shape, part.slot.shape)
    used = np.isin(owner, group.members) & np.broadcast_to(part.layout.present, shape).ravel()
    member, slot, fixed = np.searchsorted(group.members, owner[used]), slot[used], fixed[used]
    slots, values = np.full(len(group.members), -1), np.zeros(len(group.members))
    slots[member], values[member] = slot, np.where(slot < 0, fixed, 0.0)
    if (slots[member] != slot).any() or (values[member] != fixed)[slot < 0].any():
        name = part.quantity.name
        raise InputError(
            f"{name} differs between cells that share one value of {group.name}. Every dimension that its rules "
            f"name must be in the `by` of {group.name}'s rule.",
            word=name,
        )
    return slots, values


class Assembly:
    """Fills the arrays of `Effects` and `Curves`, and the parts' starting values, one group at a time."""

    def __init__(self, quantities: Mapping[str, Resolved], entries: Mapping[str, slice], start: np.ndarray) -> None:
        self._quantities, self._entries, self._start, size = quantities, entries, start, len(start)
        self.kinds = np.full(size, "", object)
        self.guesses: dict[int, list[float]] = {}  # for entries of parts
        self._previous, self._gap = np.full(size, -1, np.int32), np.ones(size, np.int32)
        self._at, self._span = np.ones(size), np.ones((2, size))
        harmless = {name: part.idle for name, part in CURVE_PARTS.items()}
        self._slots = {part: np.full(size, -1, np.int32) for part in _PARTS}
        self._known = {part: np.full(size, harmless.get(part, 0.0)) for part in _PARTS}

    def add(self, group: Formed) -> None:
        at, form = self._entries[group.name].start + group.members, form_of(group.rule)
        series, along = group.places()
        self.kinds[at] = form
        if group.rule.curve:
            low, high = (np.full(series.max() + 1, end) for end in (np.inf, -np.inf))
            np.minimum.at(low, series, along)
            np.maximum.at(high, series, along)
            self._at[at] = along
            self._span[:, at] = low[series], high[series]
            guesses = {part: CURVE_PARTS[part].start(low[series], high[series]) for part in FORMS[form]}
        else:
            order = np.lexsort([along, series])
            follows = (np.diff(series[order]) == 0) & (form != "independent")
            later = at[order][1:][follows]
            self._previous[later], self._gap[later] = at[order][:-1][follows], np.diff(along[order])[follows]
            centre = (np.bincount(series, self._start[at]) / np.bincount(series))[series]
            scatter = np.std(self._start[at] - centre)
            if form == "walk":
                centre, scatter = self._start[at][order][np.append(True, ~follows)][series], scatter / 3
            guesses = {"mean": centre, "sd": np.log(scatter if scatter > 0.1 else 0.5), "correlation": 0.3}
        for part in FORMS[form]:
            name = f"{group.name}_{part}"
            link = self._quantities[name].quantity.link
            slots, values = member_parts(group, self._quantities[name])
            values = values if group.rule.curve else link.scaled(values)
            if part in ("mean", "correlation") and not np.isfinite(values[slots < 0]).all():
                raise InputError(f"{name} must lie strictly between {link.support[0]:g} and {link.support[1]:g}.")
            self._slots[part][at] = np.where(slots < 0, -1, slots + self._entries[name].start)
            self._known[part][at] = np.where(slots < 0, values, 0.0)
            for slot, guess in zip(
                self._slots[part][at].tolist(), np.broadcast_to(guesses[part], at.shape), strict=True
            ):
                self.guesses.setdefault(slot, []).append(guess)

    def _lookup(self, part: str) -> Lookup:
        arrays: list[Any] = [self._slots[part], self._known[part]]
        return Lookup(*arrays)

    def effects(self) -> Effects | None:
        walk, serial = self.kinds == "walk", self._previous >= 0
        drawn: Any = (self.kinds == "independent") | (self.kinds == "ar1") | serial
        if not (drawn | walk).any():
            return None
        arrays: list[Any] = [self._previous, self._gap, walk]
        series = Series(*arrays, self._lookup("correlation")) if serial.any() else None  # type: ignore[call-arg]
        return Effects(drawn, self._lookup("mean"), self._lookup("sd"), series)

    def curves(self) -> Curves | None:
        kinds = {name: self.kinds == name for name in CURVES}
        arrays: list[Any] = [kinds, self._at, tuple(self._span), {part: self._lookup(part) for part in CURVE_PARTS}]
        return Curves(*arrays) if any(each.any() for each in kinds.values()) else None
