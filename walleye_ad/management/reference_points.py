"""Yield and spawners for each recruit, the equilibrium that a curve adds, and the fishing that these point to."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from ..errors import listing
from ..models.tabular import HIGHEST_RATE
from ..notes import Note
from ..observation import baranov_catch
from ..population import spawning_output
from ..population.recruitment import steady_recruits
from ..report import plots
from ..report.chart import Chart, Mark, Panel, palette
from ..results.analysis import Analysis
from .state import State
from .uncertainty import Knowledge

_CAPTIONS = {
    "fishing_mortality": "Fishing mortality (per year)",
    "yield_per_recruit": "Yield per recruit",
    "spawners_per_recruit": "Spawning biomass per recruit",
    "spawning_ratio": "Spawners per recruit, over those unfished",
    "yield": "Equilibrium yield",
    "spawning_biomass": "Equilibrium spawning biomass",
    "recruits": "Equilibrium recruits (fish)",
}
_CURVE_POINTS = 41


def first_root(function: Callable[[Array], Array]) -> Array:
    """The least F at which a function falls through 0, or NaN. Its derivatives are those of the implicit function."""

    def search(f: Callable[[Array], Array], _: Array) -> Array:
        grid = HIGHEST_RATE * jnp.linspace(0, 1, 101) ** 2
        values = jax.vmap(f)(grid)
        falls = (values[:-1] > 0) & (values[1:] <= 0)

        def halve(_: int, ends: Array) -> Array:
            middle = ends.mean()
            return jnp.where(f(middle) > 0, ends.at[0].set(middle), ends.at[1].set(middle))

        ends = jax.lax.fori_loop(0, 50, halve, jax.lax.dynamic_slice(grid, (falls.argmax(),), (2,)))
        return jnp.where(falls.any(), ends.mean(), jnp.nan)

    return jax.lax.custom_root(function, jnp.zeros(()), search, lambda slope, change: change / slope(1.0))


@dataclass(frozen=True)
class Equilibrium:
    plus_group: bool
    spawning: bool
    curve: str | None
    ratios: tuple[float, ...]

    def _eggs(self, state: State, rate: Array) -> Array:
        total, (output, timing, _) = state.natural + rate * state.selectivity, state.parents
        return spawning_output(state.spread.per_recruit(total, self.plus_group), output, total, timing)

    def at(self, state: State, rate: Array) -> dict[str, Array]:
        """With a curve, recruits go below 0 where the stock would die out."""

        def spawners(total: Array) -> Array:
            return spawning_output(state.spread.per_recruit(total, self.plus_group), state.output, total, state.timing)

        fishing = rate * state.selectivity
        numbers = state.spread.per_recruit(state.natural + fishing, self.plus_group)
        caught = state.kept(baranov_catch(numbers, fishing[None], state.natural)[0]) @ state.weight
        found = {"fishing_mortality": rate, "yield_per_recruit": caught}
        if self.spawning:
            each = spawners(state.natural + fishing)
            found |= {"spawners_per_recruit": each, "spawning_ratio": each / spawners(state.natural)}
            if self.curve:
                recruits = steady_recruits(self.curve, self._eggs(state, rate), state.curve[0], state.curve[1])
                found |= {"yield": recruits * caught, "spawning_biomass": recruits * each, "recruits": recruits}
        return found

    @property
    def names(self) -> list[str]:
        ratios = [f"F{100 * ratio:g}%" for ratio in self.ratios] * self.spawning
        return ["unfished", "F0.1", "Fmax", *ratios, *["Fmsy"] * bool(self.curve)]

    def rates(self, state: State) -> Array:
        def slope(name: str, rate: Array) -> Array:
            return jax.jvp(lambda rate: self.at(state, rate)[name], (rate,), (jnp.ones(()),))[1]

        first = slope("yield_per_recruit", jnp.zeros(()))
        rates = [
            jnp.zeros(1),
            jax.vmap(lambda share: first_root(lambda f: slope("yield_per_recruit", f) - share * first))(
                jnp.array([0.1, 0])
            ),
        ]
        if self.spawning and len(self.ratios):
            by_ratio = jax.vmap(lambda ratio: first_root(lambda f: self.at(state, f)["spawning_ratio"] - ratio))
            rates.append(by_ratio(jnp.array(self.ratios)))

        def rising(rate: Array) -> Array:
            if self.curve != "hockey_stick":
                return slope("yield", rate)
            return jnp.minimum(slope("yield_per_recruit", rate), state.curve[0] * self._eggs(state, rate) - 1)

        return jnp.concatenate(rates + ([first_root(rising)[None]] if self.curve else []))

    def __call__(self, state: State) -> dict[str, Any]:
        """Each figure at each of the named rates, and then along a curve of them."""
        rates = jnp.concatenate([self.rates(state), jnp.linspace(0, 1.5, _CURVE_POINTS)])
        found = jax.vmap(self.at, (None, 0))(state, rates)
        return {name: jnp.where(each <= 0, 0.0, each) for name, each in found.items()}


def _marked(chart: Chart, names: list[str], rates: pd.Series, values: pd.Series) -> Chart:
    """With a dot for each named point that lies on the curve."""
    shown = [n for n in range(1, len(names)) if rates[n] <= rates.iloc[-1]]
    colours = dict(zip(shown, palette(len(shown) + 1)[1:], strict=True))
    dots = [Mark("points", np.array([rates[n]]), np.array([values[n]]), colour) for n, colour in colours.items()]
    legend = [(f"{names[n]} = {rates[n]:.3g}", colour, "points") for n, colour in colours.items()]
    return replace(chart, panels=[Panel("", [*chart.panels[0].marks, *dots])], legend=legend)


def reference_points(
    knowledge: Knowledge, model: Equilibrium, level: float, note: str, simulated: bool, cautions: tuple[Note, ...]
) -> Analysis:
    count = len(model.names)
    found = {name: pd.DataFrame(columns) for name, columns in knowledge.summary(model, level).items()}
    for each in found.values():  # what a point's definition fixes varies only by rounding
        each.loc[each["se"] < 1e-9 * each["estimate"], "se"] = 0.0
    points, curves, charts, rates = [], [], {}, found["fishing_mortality"]["estimate"]
    for name in (name for name in _CAPTIONS if name in found):
        points.append(pd.DataFrame({"point": model.names, "quantity": name}).join(found[name][:count]))
        if name != "fishing_mortality":
            curve = pd.DataFrame({"fishing_mortality": rates[count:]}).join(found[name])
            charts[name] = _marked(plots.quantity(curve, _CAPTIONS[name]), model.names, rates, found[name]["estimate"])
            curves.append(curve.assign(quantity=name)[["quantity", *curve.columns]])
    table = pd.concat(points).sort_index(kind="stable", ignore_index=True)
    lacking = [name for name, rate in zip(model.names, rates, strict=False) if np.isnan(rate)]
    finding = f"F is that of ages whose selectivity is 1. {note}"
    if lacking:
        finding += f" There is no {listing(lacking)} between F = 0 and {HIGHEST_RATE:g}, or none in some draws."
    tables = {
        "points": table[~table["point"].isin(lacking)].reset_index(drop=True),
        "curves": pd.concat(curves, ignore_index=True),
    }
    return Analysis("Reference points", finding, simulated, tables, charts, cautions=cautions)
