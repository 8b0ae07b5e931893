"""A probability that a formula gives, such as `survival="~ sex + occasion"`: its logit is linear in the terms."""

import re
from collections.abc import Container, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from ..engine.padding import Axis, CellMaps, Padding
from ..errors import InputError, listing
from ..io.reading import read_table
from ..io.table import Table
from ..labels import Dimension, Layout
from ..parameters.links import Link, logit
from ..parameters.resolve import Quantity
from ..parameters.rules import Estimate, Fixed, Rules
from ..parameters.space import Guess, ParameterSpace
from .mixed.formula import Regression, read_regression
from .mixed.start import null_space
from .mixed.terms import plain_name

_LEAST_TERMS = 12  # for which there is always room, so that a set of models shares its programs


class Linear(eqx.Module):
    """The linear predictor of some cells. Each array has their axes first."""

    matrix: Float[Array, "*cells term"]
    offset: Float[Array, "*cells"]
    effects: dict[str, tuple[Int[Array, "*cells"], Float[Array, "*cells"]]]  # each random term's levels and slopes

    def __call__(self, name: str, values: dict[str, Array]) -> Array:
        effects = (values[key][level] * slope for key, (level, slope) in self.effects.items())
        return sum(effects, self.matrix @ values[f"{name}_coefficient"] + self.offset)

    def padded(self, name: str, pad: Padding, cells: CellMaps) -> tuple[Self, CellMaps]:
        terms = roomy(pad, f"term of {name}", self.matrix.shape[-1], _LEAST_TERMS)
        own = {f"{name}_coefficient": terms(cells[f"{name}_coefficient"])}
        return replace(self, matrix=terms(self.matrix, fill=0.0)), own


def roomy(pad: Padding, name: str, length: int, least: int) -> Axis:
    """An axis that is padded even if it has one cell."""
    return Axis(length, pad.rows(name, max(length, least)).size)


def named_in(formula: str) -> set[str]:
    """Whatever could be a column's name."""
    return {plain_name(a or b) for a, b in re.findall(r"`([^`]*)`|([^\W\d][\w.]*)", formula)}


def occasion_covariates(
    table: Table | None, occasions: tuple[int, ...], named: Container[str]
) -> dict[str, np.ndarray]:
    """Those that are named, with NaN or None for an occasion that has no row."""
    if table is None:
        return {}
    table.expect(["occasion"], None)
    at = table.positions("occasion", Dimension("occasion", occasions))
    table.refuse_duplicates([at], ["occasion"])
    frame = table.frame().drop(columns="occasion").set_axis(at).reindex(range(len(occasions)))
    return {str(name): each.to_numpy() for name, each in frame.items() if plain_name(name) in named}


def _with_factors(formula: str, factors: Container[str], other_names: Mapping[str, str]) -> str:
    """With C() round each of these that stands outside any function's brackets."""
    calls: list[bool] = []

    def rewritten(found: re.Match[str]) -> str:
        if found[0].endswith("("):
            calls.append(len(found[0]) > 1)
        elif found[0] == ")":
            del calls[-1:]
        elif (name := other_names.get(found[0], found[0])) and plain_name(name) in factors and not any(calls):
            return f"C({name})"
        return other_names.get(found[0], found[0])

    return re.sub(r"""(['"`]).*?\1|\w*\(|\)|[\w.]+""", rewritten, formula)


@dataclass(frozen=True)
class Formula:
    """A formula over the cells of one quantity."""

    name: str
    regression: Regression  # with a row for each of the cells that are used
    used: np.ndarray
    kept: np.ndarray  # its columns, less those that only repeat earlier ones

    @classmethod
    def of(cls, name: str, text: str, variables: Mapping[str, Any], used: np.ndarray, factors: Container[str]) -> Self:
        """`variables` broadcast to the cells. `factors` are those of them that are labels, even if numbers."""
        other_names = {} if "time" in variables else {"time": "occasion"}
        right = _with_factors(text.strip().removeprefix("~"), factors, other_names)
        wanted = {key: each for key, each in variables.items() if plain_name(key) in named_in(right)}
        frame = pd.DataFrame(
            {key: np.broadcast_to(each, used.shape)[used] for key, each in wanted.items()}, range(used.sum())
        )
        for key in (key for key in frame if frame[key].isna().any()):
            raise InputError(f"{name}: its formula needs {key} for every animal and occasion.", word=key)
        try:
            table = replace(read_table(frame.infer_objects().assign(y_=1.0), "data"), name=f"the formula for {name}")
            found = read_regression(f"y_ ~ {right}", table)
        except InputError as error:
            cause = str(error).partition(": ")[2].partition(" The choices")[0]
            raise InputError(f"{name}: {cause} Its formula can use {listing(variables, 20)}.", word=name) from None
        if any(group.block for group in found.groups):
            raise InputError(f"{name}: its random terms must be independent, so write || for |.", word=name)
        return cls(name, found, used, ~null_space(found.matrix)[0])

    def _spread(self, rows: np.ndarray, used: np.ndarray) -> np.ndarray:
        cells = np.zeros((*used.shape, *rows.shape[1:]), rows.dtype)
        cells[used] = rows
        return cells

    def linear(self) -> Linear:
        found = self.regression
        effects = {
            f"{self.name}_{each.name}": (each.level, np.ones(len(each.level)) if each.slope is None else each.slope)
            for each in found.groups
        }
        arrays: Any = found.matrix[:, self.kept], found.offset, effects
        return Linear(*jax.tree.map(lambda rows: self._spread(rows, self.used), arrays))

    def at_means(self, means: Mapping[str, Any], first: np.ndarray, axis: int) -> Linear:
        """For the cells that these positions along an axis have, with some variables at one value for all."""
        found, rows = self.regression, (np.cumsum(self.used) - 1).reshape(self.used.shape).take(first, axis)
        used = self.used.take(first, axis)
        frame = found.frame.iloc[rows[used]].reset_index(drop=True)
        frame = frame.assign(**{key: means[plain_name(key)] for key in frame if plain_name(key) in means})
        table = found.table.taken(rows[used])
        matrix, offset = found.fixed_part(table, frame)
        effects = {
            f"{self.name}_{each.name}": (each.level[rows[used]], each.slope_for(table, frame))
            for each in found.groups
            if not any(plain_name(column) in means for column in each.columns)
        }
        arrays: Any = matrix[:, self.kept], offset, effects
        return Linear(*jax.tree.map(lambda each: self._spread(each, used), arrays))

    def quantities(self) -> list[Quantity]:
        terms = Dimension("term", tuple(np.array(self.regression.columns)[self.kept].tolist()))
        caption = f"Coefficient in the logit of {self.name}"
        found = [Quantity(f"{self.name}_coefficient", caption, Layout.of(terms), Link.IDENTITY, Estimate(by="term"))]
        for each in self.regression.groups:
            rule = Estimate(by=list(each.layout.dimensions), random="independent")
            caption = f"Effect of {each.term} on the logit of {self.name}"
            found.append(Quantity(f"{self.name}_{each.name}", caption, each.layout, Link.IDENTITY, rule))
        return found

    def centred(self) -> Rules:
        return {f"{self.name}_{each.name}_mean": (Fixed(0.0),) for each in self.regression.groups}

    def guesses(self, typical: Any, information: Any) -> dict[str, Guess]:
        """From a value and a rough information for each cell."""
        matrix, wanted = (
            self.regression.matrix[:, self.kept],
            logit(np.broadcast_to(typical, self.used.shape)[self.used]) - self.regression.offset,
        )
        weights = np.broadcast_to(information, self.used.shape)[self.used]
        return {f"{self.name}_coefficient": Guess(np.linalg.lstsq(matrix, wanted)[0], weights @ matrix**2)}

    def with_boundaries(self, space: ParameterSpace) -> ParameterSpace:
        """The coefficient of a level may be infinite, as when every animal was seen on some occasion."""
        slots = np.broadcast_to(
            space.cells(f"{self.name}_coefficient").slot if space.quantities[f"{self.name}_coefficient"].size else -1,
            self.kept.sum(),
        )
        levels = np.isin(self.regression.matrix[:, self.kept], (0, 1)).all(axis=0) & (slots >= 0)
        link = space.link.copy()
        link[slots[levels]] = Link.LINEAR
        return replace(space, link=link)
