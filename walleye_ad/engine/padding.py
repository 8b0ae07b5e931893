"""Room to spare along a problem's axes, so that problems of nearly one size share their programs.

Padding always follows the real cells, and is never observed. So any result is cropped by taking its first cells.
"""

import math
from collections.abc import Callable, Collection, Mapping
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from ..parameters.links import Link
from ..parameters.mapping import CellMap, ParameterMap
from ..parameters.priors import Priors

T = TypeVar("T")
CellMaps = dict[str, CellMap]
LEAST = 2  # a shorter axis may be one that broadcasts, and is never padded


class Axis(NamedTuple):
    length: int
    size: int  # once padded

    def __call__(self, tree: T, axis: int = -1, fill: Any = None) -> T:
        """Each array padded along one axis, with `fill` or else its last cells. One that broadcasts is left alone."""

        def longer(array: Any) -> Any:
            if self.size == self.length or np.ndim(array) < max(-axis, axis + 1) or array.shape[axis] != self.length:
                return array
            found = np.asarray(array).take(np.minimum(np.arange(self.size), self.length - 1), axis)
            if fill is not None:
                np.moveaxis(found, axis, 0)[self.length :] = fill
            return found

        return jax.tree.map(longer, tree)

    def shorter(self, count: int) -> "Axis":
        return Axis(self.length - count, self.size - count)

    def cells(self, cells: CellMaps, axis: int = -1, but: Collection[str] = ()) -> CellMaps:
        return {name: each if name in but else self(each, axis) for name, each in cells.items()}


def _next_year(length: int) -> int:
    return length + 1


def _an_eighth_more(length: int) -> int:
    """The next of 16, 20, 24, 28, 32, 40, 48... that has an eighth to spare."""
    wanted = max(1.125 * length, 16)
    step = 2 ** math.floor(math.log2(wanted)) // 4
    return step * math.ceil(wanted / step)


class Padding:
    """Gives each named axis its size: that in `sizes`, or else its own with room to grow."""

    def __init__(self, sizes: Mapping[str, int], *, any_rules: bool = True) -> None:
        """With `any_rules` there is room for other rules too, at the price of a somewhat longer program."""
        self.any_rules = any_rules
        self._offered, self._lengths, self.sizes = sizes, dict[str, int](), dict[str, int]()
        self.prefix = ""  # of the names of axes, within a part of a model

    def served_by(self, sizes: Mapping[str, int]) -> bool:
        """Whether the axes that were asked for fit these sizes, with no more than half wasted."""
        return all(self._lengths[name] <= sizes[name] <= 2 * size for name, size in self.sizes.items())

    def within(self, part: str) -> "Padding":
        """For a part of a model, whose axes have names of their own."""
        inner = copy(self)
        inner.prefix = f"{self.prefix}{part}: "
        return inner

    def estimable(self, cells: CellMaps, but: Collection[str] = ()) -> CellMaps:
        return estimable(cells, but) if self.any_rules else cells

    def _axis(self, name: str, length: int, roomy: Callable[[int], int], least: int) -> Axis:
        if length < least:
            return Axis(length, length)
        name = self.prefix + name
        self._lengths[name], self.sizes[name] = length, self._offered.get(name) or roomy(length)
        return Axis(length, self.sizes[name])

    def years(self, name: str, length: int) -> Axis:
        return self._axis(name, length, _next_year, LEAST)

    def groups(self, name: str, length: int) -> Axis:
        """A few are kinds, such as sexes, which stay as they are. More are likely to be one for each year."""
        return self._axis(name, length, _next_year, 6)

    def rows(self, name: str, length: int) -> Axis:
        return self._axis(name, length, _an_eighth_more, LEAST)


def estimable(cells: CellMaps, but: Collection[str] = ()) -> CellMaps:
    """Known quantities in the form of estimated ones, so that a rule can change from one to the other."""
    return {
        name: each if each.slot is not None or name in but else replace(each, slot=np.full(each.fixed.shape, -1, "i4"))
        for name, each in cells.items()
    }


def cropped(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The cells of a padded result that a table of this shape has. Any further axes come first."""
    lengths = array.shape[: max(array.ndim - len(shape), 0)] + shape[max(len(shape) - array.ndim, 0) :]
    return array[tuple(map(slice, lengths))] if lengths else array


def padded_map(parameters: ParameterMap, pad: Padding) -> ParameterMap:
    """The map from a longer vector. For any rules, it provides for priors and the common links too."""
    entries = pad.rows("parameter", len(parameters.link))

    def longer(tree: T) -> T:
        return jax.tree.map(lambda array: entries(array, fill=False if array.dtype == bool else None), tree)

    if pad.any_rules:
        links = tuple(each for each in Link if each is not Link.CORRELATION or each in parameters.links)
        parameters = replace(parameters, priors=parameters.priors or Priors.none(entries.length), links=links)
    forms = {name: longer(getattr(parameters, name)) for name in ("effects", "curves", "penalties")}
    if (carried := parameters.carried) is not None:
        forms["carried"] = replace(entries(carried, 0, 0), errors=carried.errors)
    return replace(
        parameters, link=entries(parameters.link, fill=0), priors=entries(parameters.priors, fill=0), **forms
    )
