"""Apply a quantity's rules to its cells: for each cell, the last rule that covers it wins."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError, counted, refuse_unknown
from ..io.table import Table
from ..labels import Layout, combine, distinct, spans
from .carried import Carrying, carrying
from .links import Link
from .priors import moments_of
from .rules import LISTED, Estimate, Fixed, Rule, curved_along, dimensions_of, form_of, is_error, rule_place

_ROUNDING = 1e-6  # how far fixed shares may miss a sum of 1


@dataclass(frozen=True)
class Quantity:
    """An array that a model uses or derives."""

    name: str
    caption: str  # with its unit, for the axis of a plot
    layout: Layout
    link: Link
    default: Rule | None = None  # for cells that no rule covers
    share_axes: tuple[str, ...] = ()  # for shares: dimensions that always vary; the last sums to 1
    reached: np.ndarray | None = None  # the cells that can bear on the data, if not all can
    variance: bool = False  # whether it describes spread, so that REML does not integrate it out
    slack: float = 0.0  # how far under its range a known value may lie
    floor: Any = None  # for an abundance: the animals seen, above which its limits are lognormal


@dataclass(frozen=True)
class Resolved:
    """A quantity in which each cell is a known value or points at a parameter."""

    quantity: Quantity
    layout: Layout  # over the dimensions that the rules name
    slot: np.ndarray  # the cell's parameter, counted within this quantity, or -1
    fixed: np.ndarray  # the known values; for estimated shares, what the row's known cells leave
    rules: tuple[Estimate, ...]  # one for each parameter
    share_set: np.ndarray  # for each parameter, its set of competing shares, or -1
    notes: tuple[str, ...]

    @property
    def size(self) -> int:
        return len(self.rules)

    @cached_property
    def by_rule(self) -> list[tuple[Estimate, np.ndarray]]:
        """Each rule that makes parameters, with their numbers."""
        identities = np.array([id(rule) for rule in self.rules])
        rules = {id(rule): rule for rule in self.rules}
        return [(rule, np.flatnonzero(identities == identity)) for identity, rule in rules.items()]

    def filled(self, guess: np.ndarray | float) -> np.ndarray:
        """The known values, with starting values, prior centres or else `guess` for the others."""
        given = [
            rule.start if rule.start is not None else rule.prior and moments_of(rule.prior)[0] for rule in self.rules
        ]
        values = np.array([*given, None], float)[self.slot]
        usable = (values > self.quantity.link.support[0]) & (values < self.quantity.link.support[1])
        known = np.array([*(isinstance(rule, Carrying) for rule in self.rules), True])[self.slot]
        return np.where(known, self.fixed, np.where(usable, values, guess))

    @cached_property
    def names(self) -> list[str]:
        """A readable name for each parameter, by the labels of its cells."""
        cells = np.flatnonzero(self.slot >= 0)
        parts: list[list[str]] = [[] for _ in self.rules]
        for name in self.layout.shown:
            levels = self.layout.dimensions[name].levels
            pairs = np.unique(self.slot.ravel()[cells] * len(levels) + self.layout.at(name, cells))
            used = np.split(pairs % len(levels), np.flatnonzero(np.diff(pairs // len(levels))) + 1)
            for part, row, rule in zip(parts, used, self.rules, strict=False):
                if len(row) < len(levels) or name in _named(rule, self.quantity):
                    part.append(f"{name}={spans(levels[position] for position in row.tolist())}")
        names = [f"{self.quantity.name}[{', '.join(part)}]" if part else self.quantity.name for part in parts]
        return names if len(set(names)) == len(names) else [f"{name} #{i + 1}" for i, name in enumerate(names)]


def clock(layout: Layout) -> str:
    """The dimension that time blocks divide."""
    return "release_year" if "year" not in layout.dimensions and "release_year" in layout.dimensions else "year"


def axis_of(rule: Estimate, quantity: Quantity) -> str | None:
    """The dimension that a curve or a series of effects runs along, if there is a natural one."""
    if rule.covariate is not None:
        return None
    if rule.along or rule.curve:
        return rule.along or "age"
    if rule.blocks or clock(quantity.layout) in rule.by:
        return clock(quantity.layout)
    return rule.by[0] if len(rule.by) == 1 else None


def _check_form(rule: Estimate, quantity: Quantity, place: str) -> None:
    axis = axis_of(rule, quantity)
    if quantity.link is Link.SHARE:
        raise InputError(f"{place}: shares sum to 1, so they can be neither random effects nor curves.")
    process = rule.random or rule.penalty
    if process and axis not in _named(rule, quantity) and (axis or process != "independent"):
        raise InputError(f"{place}: along must say which of {list(rule.by)} the series runs along.", word="along")
    if rule.curve and axis and rule.covariate is None:
        levels = quantity.layout.dimensions[axis].array
        if axis in rule.groups or (rule.blocks and axis == clock(quantity.layout)):
            raise InputError(f"{place}: the curve runs along {axis}, so that takes no groups or blocks.")
        if levels.dtype == object:
            raise InputError(f"{place}: a curve needs whole numbers for {axis}, not {levels[0]!r}.")
        covered = covered_cells(rule, quantity.layout, place)
        if rule.curve in ("gamma", "lognormal") and (covered & (levels[quantity.layout.positions[axis]] <= 0)).any():
            raise InputError(f"{place}: a {rule.curve} curve is 0 at {axis} 0. Leave that out with where.")


def _named(rule: Rule, quantity: Quantity) -> list[str]:
    blocked = isinstance(rule, Estimate) and rule.blocks
    return [*dimensions_of(rule), *([clock(quantity.layout)] if blocked else []), *quantity.share_axes]


def _check(rule: Rule, quantity: Quantity, place: str) -> None:
    layout, link = quantity.layout, quantity.link
    if isinstance(rule, Fixed) and isinstance(rule.value, Table):
        rule.value.expect(["value"], [*layout.dimensions, *filter(is_error, rule.value.columns)])
    refuse_unknown(_named(rule, quantity), layout.dimensions, "dimension", place)
    low, high = link.support
    if isinstance(rule, Fixed):
        if not isinstance(rule.value, Table) and not low - quantity.slack <= rule.value <= high:
            raise InputError(f"{place}: the value is {rule.value:g}, but must be {link.range}.")
        return
    if rule.of and link is not Link.LOG:
        raise InputError(f"{place}: only a positive quantity can be a multiple of another.")
    if form_of(rule):
        _check_form(rule, quantity, place)
    for name in rule.groups:
        if name not in (*rule.by, *quantity.share_axes):
            raise InputError(f"{place}: {name!r} is in groups, so it must be in by too.")
    if rule.blocks and clock(layout) in rule.groups:
        raise InputError(f"{place}: give blocks or groups of years, not both.")
    if link is Link.SHARE and (rule.prior or rule.bounds or rule.zero_sum):
        raise InputError(f"{place}: shares sum to 1, so they take neither a prior nor bounds, nor zero_sum.")
    if rule.start is not None and not low < rule.start < high:
        raise InputError(f"{place}: start is {rule.start:g}, but must lie strictly between {low:g} and {high:g}.")
    if rule.bounds and not all(low <= bound <= high or np.isinf(bound) for bound in rule.bounds):
        raise InputError(f"{place}: bounds are {list(rule.bounds)}, but must be {link.range}.")
    if rule.bounds:
        low, high = max(low, rule.bounds[0]), min(high, rule.bounds[1])
        if low >= high:
            raise InputError(f"{place}: bounds {list(rule.bounds)} leave no value that is {link.range}.")
    if rule.prior and (rule.prior.support[0] > low or rule.prior.support[1] < high):
        span = "{:g} to {:g}".format(*rule.prior.support)
        raise InputError(f"{place}: a {rule.prior.key} prior covers only {span}. Give bounds within that range.")


def covered_cells(rule: Rule, layout: Layout, place: str) -> np.ndarray:
    covered = layout.present
    for name, levels in rule.where.items():
        chosen = np.zeros(len(layout.dimensions[name]), bool)
        chosen[layout.dimensions[name].positions(levels, place)] = True
        covered = covered & chosen[layout.positions[name]]
    return covered


def _table_rows(table: Table, layout: Layout, quantity: Quantity, notes: list[str]) -> np.ndarray:
    """The table's row for each cell, or -1."""
    values = table.numbers("value", negative=True)
    link = quantity.link
    low, high = link.support
    table.refuse(
        (values < low - quantity.slack) | (values > high),
        lambda row: f"value is {values[row]}, but must be {link.range}.",
    )
    columns = [name for name in table.columns if name != "value" and not is_error(name)]
    outside = np.zeros(len(table), bool)
    for name in columns:
        dimension = layout.dimensions[name]
        if name.endswith("year") and dimension.array.dtype != object:
            outside |= ~np.isin(table.whole(name), dimension.array)
        elif dimension.cut:
            codes, labels = table.labels(name)
            outside |= np.array([label in dimension.cut for label in labels])[codes]
    if outside.any():
        notes.append(f"{table.name}: {counted(outside.sum(), 'row')} outside the model's years went unused.")
    table = table.subset(~outside)
    rows = [table.positions(name, layout.dimensions[name]) for name in columns]
    table.refuse_duplicates(rows, columns)
    cells = np.arange(layout.present.size)
    both = [np.concatenate([row, layout.at(name, cells)]) for name, row in zip(columns, rows, strict=True)]
    first, member = distinct(both, len(table) + len(cells))
    return np.append(np.flatnonzero(~outside), -1)[np.minimum(first[member[len(table) :]], len(table))].reshape(
        layout.shape
    )


def sharing(rule: Estimate, quantity: Quantity, layout: Layout, cells: np.ndarray, place: str) -> np.ndarray:
    """A number for each of `cells`, equal where they share a parameter."""
    codes = {
        name: np.arange(len(layout.dimensions[name])) for name in (*rule.by, *quantity.share_axes, *curved_along(rule))
    }
    for name, groups in rule.groups.items():
        taken: set[int] = set()
        for group in groups:
            members = layout.dimensions[name].positions(group, place)
            if twice := taken.intersection(members):
                raise InputError(f"{place}: {name} {layout.dimensions[name].levels[min(twice)]!r} is in two groups.")
            taken.update(members)
            codes[name][members] = min(members, default=0)
    if rule.blocks:
        years = layout.dimensions[clock(layout)]
        years.positions(rule.blocks, f"{place}, blocks")
        codes[years.name] = np.searchsorted(rule.blocks, years.array, side="right")
    return combine([codes[name][layout.at(name, cells)] for name in layout.dimensions if name in codes], len(cells))


def _refuse_uncovered(uncovered: np.ndarray, layout: Layout, quantity: Quantity) -> None:
    if not uncovered.any():
        return
    cell = int(uncovered.argmax())
    hint = ""
    for name, dimension in layout.dimensions.items():
        level = int(layout.at(name, cell))
        wholly = not (layout.present & ~uncovered & (layout.positions[name] == level)).any()
        if wholly and dimension.origin and (row := dimension.origin(dimension.levels[level])):
            hint = f" If {name} {dimension.levels[level]!r} is a slip, see {row}."
    where = f" the cell {layout.describe(cell)}" if layout.shown else " it"
    raise InputError(
        f"{quantity.name}: no rule covers{where}. Give it a value or a row, or a rule that estimates it.{hint}"
    )


def _settle_shares(
    winner: np.ndarray, fixed: np.ndarray, known: np.ndarray, layout: Layout, quantity: Quantity
) -> None:
    """Give each row's estimated cells what its known cells leave, and close rows with nothing to estimate."""
    left = 1 - np.where(known, fixed, 0.0).sum(axis=-1, keepdims=True)
    open_ = layout.present & ~known
    count = open_.sum(axis=-1, keepdims=True)
    wrong = layout.present & ((left < -_ROUNDING) | ((count == 0) & (left > _ROUNDING)))
    if wrong.any():
        row = int(wrong.argmax()) // layout.shape[-1]
        where = layout.collapse(set(layout.dimensions) - {quantity.share_axes[-1]}).describe(row)
        raise InputError(f"{quantity.name}: the known shares for {where} sum to {1 - left.flat[row]:.7g}, not 1.")
    closed = open_ & ((left <= _ROUNDING) | ((count == 1) & (winner >= 0)))
    np.copyto(fixed, np.where(left <= _ROUNDING, 0.0, left), where=open_)
    known |= closed


def _share_sets(slot: np.ndarray, size: int) -> np.ndarray:
    """Parameters that meet in a row, directly or through others, compete. One of each set is redundant."""
    rows = slot.reshape(-1, slot.shape[-1])
    row, column = np.nonzero(rows >= 0)
    members, label = rows[row, column], np.arange(size)
    while True:  # each takes the least label in its rows
        least, before = np.full(len(rows), size), label.copy()
        np.minimum.at(least, row, label[members])
        np.minimum.at(label, members, least[row])
        if (label == before).all():
            return np.unique(label, return_inverse=True)[1]
        label = label[label]


def _with_ages(rule: Rule, quantity: Quantity, place: str) -> Rule:
    """A list of values as a table, over the ages of `where` or else all that the quantity has."""
    if not (isinstance(rule, Fixed) and isinstance(table := rule.value, Table) and LISTED in table):
        return rule
    if (age := quantity.layout.dimensions.get("age")) is None:
        cause = "a list of numbers is by age, which this quantity has not. Give a table of its labels and 'value'."
        raise InputError(f"{place}: {cause}", word=quantity.name)
    if len(ages := rule.where.get("age", age.levels)) != len(table):
        raise InputError(
            f"{place}: the list has {len(table)} values, but its ages are {spans(ages)}.", word=quantity.name
        )
    by_age = replace(table.without([LISTED]), name=f"the list of {place}").with_column("age", np.array(ages, object))
    return Fixed(by_age, rule.where)


def resolve(quantity: Quantity, rules: Sequence[Rule], before: Sequence[Rule] = ()) -> Resolved:
    """`before` are rules that come first and are not the user's, so messages do not count them."""
    places = [rule_place(quantity.name, i, len(rules)) for i in range(len(rules))]
    rules = [_with_ages(rule, quantity, place) for rule, place in zip(rules, places, strict=True)]
    return _resolve(quantity, [*before, *rules], [quantity.name] * len(before) + places)


def _resolve(quantity: Quantity, rules: Sequence[Rule], places: Sequence[str]) -> Resolved:
    for rule, place in zip(rules, places, strict=True):
        _check(rule, quantity, place)
    layout = quantity.layout.collapse([*quantity.share_axes, *(n for rule in rules for n in _named(rule, quantity))])
    winner, fixed, notes = np.full(layout.shape, -1), np.zeros(layout.shape), list[str]()
    rows: dict[int, np.ndarray] = {}  # for the rules that are tables
    for number, (rule, place) in enumerate(zip(rules, places, strict=True)):
        covered = covered_cells(rule, layout, place)
        if isinstance(rule, Fixed):
            values = rule.value
            if isinstance(rule.value, Table):
                rows[number] = _table_rows(rule.value, layout, quantity, notes)
                values = np.append(rule.value.numbers("value", negative=True), np.nan)[rows[number]]
            covered = covered & ~np.isnan(values)
            np.copyto(fixed, values, where=covered)
        if layout.present.any() and not covered.any():
            notes.append(f"{place} covers no cell of the model, and has no effect.")
        for name in ("age", "year"):
            if (
                len(pair := rule.where.get(name, ())) == 2
                and np.ptp(layout.dimensions[name].positions(pair, place)) > 1
            ):
                notes.append(f"{place} covers {name}s {pair[0]} and {pair[1]} alone, and none between them.")
        np.copyto(winner, number, where=covered)
    known = np.asarray(np.array([*(isinstance(rule, Fixed) for rule in rules), False])[winner])
    if quantity.link is Link.SHARE:
        _settle_shares(winner, fixed, known, layout, quantity)
    uncovered = layout.present & (winner < 0) & ~known
    if uncovered.any() and quantity.default is not None:
        return _resolve(replace(quantity, default=None), [quantity.default, *rules], [quantity.name, *places])
    reached = (
        layout.present
        if quantity.reached is None
        else quantity.layout.only(quantity.reached).collapse(layout.dimensions).present
    )
    _refuse_uncovered(uncovered & reached, layout, quantity)

    slot, owners = np.full(layout.shape, -1), list[Estimate]()
    for number, (rule, place) in enumerate(zip(rules, places, strict=True)):
        if isinstance(rule, Estimate):
            cells = np.flatnonzero((winner == number) & ~known)
            shared = sharing(rule, quantity, layout, cells, place)
            if quantity.reached is not None and rule.prior is None:  # no parameter for what nothing bears on
                useful = np.isin(shared, shared[reached.flat[cells]])
                cells, shared = cells[useful], shared[useful]
            keys, member = np.unique(shared, return_inverse=True)
            slot.flat[cells] = len(owners) + member
            owners += [rule] * len(keys)
        elif number in rows and any(map(is_error, rule.value.columns)):
            cells = np.flatnonzero(winner == number)
            keys, member = np.unique(rows[number].flat[cells], return_inverse=True)
            carrier, used = carrying(rule.value, place, quantity.link, keys)
            slot.flat[cells] = np.where(used, len(owners) + np.cumsum(used) - 1, -1)[member]
            owners += [carrier] * int(used.sum())
            if quantity.link is not Link.IDENTITY and np.any(sum(e**2 for e in carrier.errors.values()) > 4):
                notes.append(
                    f"{place}: an error is so large, for a value so near the end of its range, that it leaves that "
                    "value all but free. Estimate it with a prior instead."
                )
    shares = quantity.link is Link.SHARE and owners
    sets = _share_sets(slot, len(owners)) if shares else np.full(len(owners), -1)
    described = known | (slot >= 0)
    quantity = replace(quantity, layout=quantity.layout.only(described))
    return Resolved(quantity, layout.only(described), slot, fixed, tuple(owners), sets, tuple(notes))
