"""The parts of random effects and curves, such as `recruitment_sd`. Each is a quantity with rules of its own."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, refuse_unknown
from ..labels import distinct
from .curves import CURVE_PARTS, CURVES, Curves
from .forms import Effects, Lookup, Series
from .links import Link
from .resolve import Quantity, Resolved, axis_of, clock, resolve, sharing
from .rules import FORMS, HIGHEST, PROCESSES, Estimate, Fixed, Rule, dimensions_of, form_of

_PARTS = {  # a link of None is that of the quantity itself
    "mean": (None, "{}: mean on the scale of estimation"),
    "sd": (Link.LOG, "{}: sd on the scale of estimation"),
    "correlation": (Link.CORRELATION, "{}: correlation of neighbours"),
    **{name: (part.link, "{}: " + part.caption) for name, part in CURVE_PARTS.items()},
}


def part_names(quantities: Iterable[str]) -> list[str]:
    """Every name that a part of these quantities could have."""
    own = [(name, part) for name in quantities for part in _PARTS]
    nested = [(f"{name}_{part}", inner) for name, part in own if part in CURVE_PARTS for inner in PROCESSES["ar1"]]
    return [f"{name}_{part}" for name, part in (*own, *nested)]


def _default(rule: Estimate, part: str, quantity: Quantity) -> Estimate:
    """One variance and one correlation for the rule, and one of any other part for each series or curve."""
    axis = axis_of(rule, quantity)
    if rule.covariate is not None:
        return Estimate(by=rule.by, groups=rule.groups, blocks=rule.blocks, where=rule.where, phase=rule.phase)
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
        if axis is None and not self.rule.curve:
            return np.zeros(len(self.members), int), np.arange(len(self.members))
        cells = np.flatnonzero(self.parent.slot >= 0)
        cells = cells[np.unique(self.parent.slot.ravel()[cells], return_index=True)[1]][self.members]
        quantity = self.parent.quantity
        series = sharing(_default(self.rule, "mean", quantity), quantity, layout, cells, self.name)
        series = distinct([series], len(cells))[1]
        if axis is None:
            known = Quantity(
                f"{self.name}'s covariate", "", layout.only(np.isin(self.parent.slot, self.members)), Link.LOG
            )
            values = np.broadcast_to(resolve(known, [Fixed(self.rule.covariate)]).fixed, layout.shape).ravel()[cells]
            if not values.all():
                raise self.rule.covariate.fault("a covariate must be above 0.")
            return series, values
        position, levels = layout.at(axis, cells), layout.dimensions[axis].array
        if not self.rule.curve and (axis in self.rule.groups or (self.rule.blocks and axis == clock(layout))):
            return series, np.argsort(np.lexsort([position, series]))  # each block or group is one step
        return series, position if levels.dtype == object else levels[position]


def formed(resolved: Resolved) -> list[Formed]:
    return [Formed(resolved, rule, members) for rule, members in resolved.by_rule if form_of(rule)]


def first_steps(resolved: Resolved, rule: Estimate, members: np.ndarray) -> np.ndarray:
    """Those of a rule's parameters that begin a series."""
    series, along = Formed(resolved, rule, members).places()
    order = np.lexsort([along, series])
    return members[order][np.append(True, np.diff(series[order]) != 0)]


def multiples_of(quantities: Mapping[str, Resolved], entries: Mapping[str, slice]) -> dict[int, tuple[float, int]]:
    """For each entry that is a multiple: the log of that, and the entry that it follows, or -1 for a known value."""
    found = {}
    for name, each in quantities.items():
        for rule, members in (pair for pair in each.by_rule if pair[0].of):
            refuse_unknown([rule.of], quantities, "quantity", f"{name}, of")
            leader = quantities[str(rule.of)]
            known, slots = (np.unique(cells[leader.layout.present]) for cells in (leader.fixed, leader.slot))
            plain = all(not (one.of or form_of(one) or one.zero_sum) and type(one) is Estimate for one in leader.rules)
            if (
                len(slots) != 1
                or (slots[0] < 0 and (len(known) > 1 or not known[0] > 0))
                or not plain
                or leader.quantity.link is not Link.LOG
            ):
                raise InputError(
                    f"{name} can be a multiple of {rule.of} only if that is one positive value.", word=name
                )
            leading = entries[str(rule.of)].start + slots[0] if slots[0] >= 0 else -1
            log = np.log(rule.multiple or 1.0) + (np.log(known[0]) if leading < 0 else 0.0)
            found[entries[name].start + int(members[0])] = log, leading
    return found


def _refuse_free_sd(groups: Sequence[Formed], sd: Resolved) -> None:
    for group in (group for group in groups if group.rule.penalty):
        if any(not (sd.rules[slot].of or sd.rules[slot].prior) for slot in set(member_parts(group, sd)[0]) - {-1}):
            name = sd.quantity.name
            raise InputError(
                f"a penalty cannot estimate its own sd, which would fall to 0. Give {name} a value, a prior or a "
                'multiple of "sigma", or give random in place of penalty.',
                word=name,
            )


def resolve_parts(groups: Sequence[Formed], rules: Mapping[str, Sequence[Rule]]) -> list[Resolved]:
    """The parts that one quantity's rules call for."""
    found = []
    for part, (link, caption) in _PARTS.items():
        if users := [group for group in groups if part in FORMS[form_of(group.rule)]]:
            parent, name = users[0].parent, f"{users[0].name}_{part}"
            layout = parent.quantity.layout.only(np.isin(parent.slot, np.concatenate([g.members for g in users])))
            scale, given = parent.quantity.link if link is None else link, rules.get(name, ())
            if any(form_of(rule) and (part not in CURVE_PARTS or form_of(rule) in CURVES) for rule in given):
                kinds = "a curve" if part in CURVE_PARTS else "a random effect or a curve"
                raise InputError(f"{name} cannot itself be {kinds}.", word=name)
            if part.endswith("midpoint") and any(group.rule.covariate is not None for group in users):
                scale = Link.LOG
            quantity = Quantity(
                name, caption.format(parent.quantity.caption), layout, scale, variance=part in ("sd", "correlation")
            )
            whole = any(not dimensions_of(rule) for rule in given)
            defaults = [] if whole else [_default(group.rule, part, parent.quantity) for group in users]
            found.append(resolve(quantity, given, defaults))
            if part == "sd":
                _refuse_free_sd(users, found[-1])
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
        self._references: dict[int, np.ndarray] = {}  # by entry, the levels at whose highest its curve is 1
        self._first = np.full(size, -1, np.int32)  # of each entry's series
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
            for part in guesses:
                if self._quantities[f"{group.name}_{part}"].quantity.link is not CURVE_PARTS[part].link:
                    guesses[part] = np.log(np.maximum(guesses[part], 0.1))
            if (reference := group.rule.relative_to) is not None:
                axis = group.rule.along or "age"
                levels = group.parent.quantity.layout.dimensions[axis].array if reference == HIGHEST else [reference]
                self._references |= dict.fromkeys(
                    at.tolist(), np.array([v for v in levels if v or "logistic" in form], float)
                )
        else:
            order = np.lexsort([along, series])
            follows = (np.diff(series[order]) == 0) & (not form.endswith("independent"))
            later = at[order][1:][follows]
            self._previous[later], self._gap[later] = at[order][:-1][follows], np.diff(along[order])[follows]
            centre = (np.bincount(series, self._start[at]) / np.bincount(series))[series]
            scatter = np.std(self._start[at] - centre)
            if form.endswith("walk"):
                self._first[at] = at[order][np.append(True, ~follows)][series]
                centre, scatter = self._start[self._first[at]], scatter / 3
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

    def effects(self, prefix: str = "") -> Effects | None:
        """Of the forms whose names have this before that of their process."""
        kinds = {name: self.kinds == prefix + name for name in PROCESSES}
        own = np.any([*kinds.values()], axis=0)
        walk, serial = kinds["walk"], own & (self._previous >= 0)
        if not own.any():
            return None
        drawn: Any = (own & ~walk) | serial

        def of_these(part: str) -> Lookup:
            slots = np.where(walk, self._first, self._slots[part]) if prefix and part == "mean" else self._slots[part]
            arrays: list[Any] = [np.where(own, slots, -1), np.where(own, self._known[part], 0.0)]
            return Lookup(*arrays)

        arrays: list[Any] = [np.where(own, self._previous, -1), self._gap, walk]
        series = Series(*arrays, of_these("correlation")) if serial.any() else None  # type: ignore[call-arg]
        return Effects(drawn, of_these("mean"), of_these("sd"), series)

    def curves(self) -> Curves | None:
        kinds = {name: own for name in CURVES if (own := self.kinds == name).any()}
        parts = {part: self._lookup(part) for name in kinds for part in CURVES[name].parts}
        scaled, references = None, None
        if self._references:
            scaled = np.isin(np.arange(len(self._at)), list(self._references))
            references = np.ones((max(map(len, self._references.values())), len(self._at)))
            for entry, levels in self._references.items():
                references[:, entry] = np.resize(levels, len(references))
        arrays: list[Any] = [kinds, self._at, tuple(self._span), parts, scaled, references]
        return Curves(*arrays) if kinds else None
