"""The state-space assessment's likelihood, as terms that each join a few states (Nielsen and Berg 2014).

Each term is a function of one cell's inputs, so it serves both for whole arrays and for a single row. They are written
on the log scale with as few operations as will do, since each operation becomes some eighty in a fourth derivative.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from types import ModuleType
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ...engine.padding import CellMaps, Padding, estimable
from ...engine.problem import AbstractKernel, LinearPredictor, Observed, Prediction, RowTerm
from ...likelihood import AbstractDistribution, LogNormal
from ...observation import baranov_catch
from ...parameters.links import Link
from ...parameters.mapping import CellMap
from ...population import total_mortality
from ...population.abundance import grow_older
from ...population.recruitment import RECRUITMENT_CURVES
from ..sca.biology import Values, left_at_spawning, natural_of, summaries
from ..sca.kernel import ALWAYS_KNOWN, TIMELESS
from ..sca.linking import parents_of
from ..sca.reading import Error, Reading, lognormal_at_age, powered

_BY_AGE = ("process_sd", "fishing_sd", "fishing_correlation", *TIMELESS)  # the quantities that have no years
_NATURAL = ("natural_mortality", "survey_timing")  # the terms take these as they are, and all others as estimated


def _normal(error: Array, log_sd: Array) -> Array:
    """Minus its log density."""
    standard = error * jnp.exp(-log_sd)
    return standard * standard * 0.5 + log_sd + math.log(2 * math.pi) / 2


def _total(log_fishing: Array, natural: Array) -> Array:
    return natural + jnp.exp(log_fishing).sum(axis=0)


def _log_caught(level: Array, log_fishing: Array, natural: Array) -> Array:
    """Baranov's catch, where `level` is the log of the numbers times this fishery's F."""
    total = _total(log_fishing, natural)
    return level + jnp.log(-jnp.expm1(-total)) - jnp.log(total)


def _log_left(level: Array, log_fishing: Array, natural: Array, timing: Any = 1.0) -> Array:
    """What is left of exp(`level`), once this share of the year's mortality has acted."""
    return level - timing * _total(log_fishing, natural)


def catch_term(log_observed: Array, log_sd: Array, **cell: Array) -> Array:
    return _normal(_log_caught(**cell) - log_observed, log_sd)


def survivors_term(log_observed: Array, log_sd: Array, **cell: Array) -> Array:
    """Of a survey's index, or of next year's numbers relative to themselves."""
    return _normal(_log_left(**cell) - log_observed, log_sd)


def plus_group_term(level: Array, log_fishing: Array, natural: Array, log_sd: Array) -> Array:
    """Of the two oldest ages, relative to next year's plus group."""
    return _normal(jnp.log(jnp.exp(_log_left(level, log_fishing, natural)).sum(axis=0)), log_sd)


def walk_term(step: Array, log_sd: Array, younger_step: Array, younger_log_sd: Array, atanh: Array) -> Array:
    """The yearly steps in log F are AR(1) across a fishery's ages, with a correlation r of tanh(`atanh`).

    So 1 / sqrt(1 - r^2) is its cosh, and r / sqrt(1 - r^2) its sinh.
    """
    cosh, sinh = jnp.cosh(atanh), jnp.sinh(atanh)
    error = step * cosh - younger_step * sinh * jnp.exp(log_sd - younger_log_sd)
    return _normal(error, log_sd) - jnp.log(cosh)


_IN_NO_ROW = {"other_mortality", "error_correlation", "catchability_power", "outlier_share"}
_COMPONENTS = {"survival": "survival_process", "plus_group": "survival_process", "walk": "fishing_process"}


class _Sum(NamedTuple):
    """An input that is a known offset, plus multiples of cells on their scale of estimation."""

    parts: tuple[tuple[Any, Any], ...]  # each a multiple, and the cells
    offset: Any = 0.0


class _Term(NamedTuple):
    function: Callable[..., Array]
    used: Any  # which cells it has. Its other arrays broadcast to this shape, after any axes of their own.
    sums: dict[str, _Sum]
    natural: dict[str, Any]  # cells on their natural scale
    data: dict[str, Any]


def _own(cells: Any) -> _Sum:
    return _Sum(((1.0, cells),))


def _difference(one: Any, other: Any, where: Any = 1.0) -> _Sum:
    return _Sum(((1.0 * where, one), (-1.0 * where, other)))


class StateSpaceKernel(AbstractKernel):
    errors: dict[str, Error]
    steps: Bool[Array, "fishery age year-1"]  # the changes in F that have a density: one for each state
    younger: Int[Array, "fishery age year-1"]  # the age of the state before that, or -1
    modelled: Bool[Array, " year-1"]  # False for spare years
    reported: Float[Array, " age"] | None
    reading: Reading
    plus_group: bool = eqx.field(static=True)
    curve: str | None = eqx.field(static=True)  # without one, recruits take a random walk
    lag: int = eqx.field(static=True)
    equal: bool = eqx.field(static=True)  # whether F's steps are correlated alike between all ages

    def _of_data(self, cells: dict[str, Any], observed: Observed, xp: ModuleType) -> dict[str, _Term]:
        numbers, fishing, found = cells["abundance"], cells["fishing_mortality"], {}
        for name, (size, weighted) in self.errors.items():
            natural = {"natural": cells["natural_mortality"]}
            if name == "catch_at_age":
                function, sigma = catch_term, cells["sigma"][: len(fishing)]
                level = _Sum(((1.0, numbers), (1.0, fishing), (-1.0, cells["catch_scale"])))
            else:
                function, sigma = survivors_term, cells["sigma"][len(fishing) :]
                level, natural["timing"] = (
                    _Sum(((1.0, numbers), (1.0, cells["catchability"]))),
                    cells["survey_timing"][:, None],
                )
            log_sd = _Sum(((1.0 * weighted, sigma),), xp.log(size))
            sums = {"level": level, "log_fishing": _own(fishing[:, None]), "log_sd": log_sd}
            found[name] = _Term(
                function, ~xp.isnan(observed[name]), sums, natural, {"log_observed": xp.log(observed[name])}
            )
        return found

    def _of_survival(self, cells: dict[str, Any], xp: ModuleType) -> dict[str, _Term]:
        numbers, sd = cells["abundance"], cells["process_sd"][:, None]
        fishing, natural = cells["fishing_mortality"][..., :-1], cells["natural_mortality"][:, :-1]
        count = len(numbers) - self.plus_group

        def younger(each: Any) -> Any:
            """Recruits take a random walk, so they follow last year's recruits, which do not die."""
            return xp.concatenate([each[..., :1, :], each[..., : count - 1, :]], axis=-2)

        level = _difference(younger(numbers[:, :-1]), numbers[:count, 1:])
        found = {
            "survival": _Term(
                survivors_term,
                self.modelled[None] & (xp.arange(count)[:, None] >= bool(self.curve)),
                {"level": level, "log_fishing": _own(younger(fishing)), "log_sd": _own(sd[:count])},
                {"natural": younger(natural)},
                {"log_observed": xp.zeros((1, 1)), "timing": 1.0 * (xp.arange(count)[:, None] > 0)},
            )
        }
        if self.plus_group:
            level = _difference(numbers[-2:, :-1], numbers[-1:, 1:])
            sums = {"level": level, "log_fishing": _own(fishing[:, -2:]), "log_sd": _own(sd[-1])}
            found["plus_group"] = _Term(plus_group_term, self.modelled, sums, {"natural": natural[-2:]}, {})
        return found

    def _of_walk(self, cells: dict[str, Any], xp: ModuleType) -> _Term:
        fishing, sd, follows = cells["fishing_mortality"], cells["fishing_sd"][..., None], self.younger >= 0
        ages = xp.arange(fishing.shape[1])[:, None]
        chosen = xp.where(follows, self.younger, ages)[:, :, None] == ages

        def younger(each: Any) -> Any:
            return xp.where(chosen, each[:, None], 0).sum(axis=2)

        sums = {
            "step": _difference(fishing[..., 1:], fishing[..., :-1]),
            "log_sd": _own(sd),
            "younger_step": _difference(younger(fishing[..., 1:]), younger(fishing[..., :-1]), follows),
            "younger_log_sd": _own(younger(sd)),
            "atanh": _Sum(((1.0 * follows, cells["fishing_correlation"][:, None, None]),)),
        }
        return _Term(walk_term, self.steps, sums, {}, {})

    def _of_processes(self, cells: dict[str, Any], xp: ModuleType) -> dict[str, _Term]:
        """It only picks and arranges the cells, so it works on their values and on their positions alike."""
        return self._of_survival(cells, xp) | ({} if self.equal else {"walk": self._of_walk(cells, xp)})

    def _equal_steps(self, scaled: dict[str, Array], correlation: Array) -> Array:
        """Minus their log density. Their mean and their departures from it are independent."""
        logs, sd = (
            jnp.where(self.steps.any(axis=-1, keepdims=True), scaled["fishing_mortality"], 0.0),
            scaled["fishing_sd"],
        )
        steps = jnp.where(self.steps, jnp.diff(logs), 0.0) * jnp.exp(-sd[..., None])
        count, correlation = self.steps.sum(axis=1), correlation[:, None]
        apart, together = 1 - correlation, 1 + (count - 1) * correlation
        squares = ((steps**2).sum(axis=1) - correlation * steps.sum(axis=1) ** 2 / together) / apart
        logs = (count - 1) * jnp.log(apart) + jnp.log(together) + count * math.log(2 * math.pi)
        return (squares + logs).sum() / 2 + jnp.where(self.steps, sd[..., None], 0.0).sum()

    def _median_recruits(self, values: Values, numbers: Array, fishing: Array) -> Array:
        """Of each year but the first. The first year's spawners stand in for any before it."""
        if self.curve == "mean":
            return jnp.broadcast_to(values["sr_mean"], len(self.modelled))
        total = total_mortality(fishing, natural_of(values))
        parents = parents_of(left_at_spawning(values, numbers, total, eggs=True), self.lag)[1:]
        return RECRUITMENT_CURVES[str(self.curve)](parents, values["sr_alpha"], values["sr_beta"])

    def _distributions(self, values: Values, observed: Observed) -> dict[str, AbstractDistribution]:
        numbers, fishing, natural = values["abundance"], values["fishing_mortality"], natural_of(values)
        fisheries, surveys, sigma = slice(len(fishing)), slice(len(fishing), None), values["sigma"]
        seen, found = baranov_catch(numbers, fishing, natural) / values["catch_scale"], dict[str, Any]()
        if "catchability" in values:
            there = self.reading.surveyed(values, numbers, total_mortality(fishing, natural))
            seen = jnp.concatenate([seen, there])
        read = self.reading.pooled(self.reading.as_read(seen))
        medians = {"catch_at_age": (read[fisheries], fisheries)}
        if "index_at_age" in observed:
            medians["index_at_age"] = values["catchability"] * powered(read[surveys], values), surveys
        for name, (median, part) in medians.items():
            found[name] = lognormal_at_age(median, self.errors[name].sd(sigma[part]), values, part)
        if "index" in observed:  # whose parameters are those of the first age
            whole = (seen[surveys] * values.get("index_weight", 1)).sum(axis=1, keepdims=True)
            median = (values["catchability"] * powered(whole, values))[:, 0]
            found["index"] = LogNormal(median, self.errors["index"].sd(sigma[surveys, 0]))
        return found

    def predict(self, values: Values, observed: Observed, states: Array | None = None) -> Prediction:
        numbers, fishing = values["abundance"], values["fishing_mortality"]
        scaled = {name: _scaled(name, each) for name, each in values.items()} | {
            "natural_mortality": natural_of(values)
        }
        terms = dict.fromkeys(("fishing_process", "survival_process"), jnp.zeros(()))
        for name, term in self._of_processes(scaled, jnp).items():
            sums = {
                key: sum((jnp.where(multiple == 0, 0.0, each) * multiple for multiple, each in parts), offset)
                for key, (parts, offset) in term.sums.items()
            }
            given = {key: jnp.where(term.used, each, 1.0) for key, each in (sums | term.natural).items()}
            terms[_COMPONENTS[name]] += jnp.where(term.used, term.function(**given, **term.data), 0.0).sum()
        if self.equal:
            terms["fishing_process"] += self._equal_steps(scaled, values["fishing_correlation"])
        if self.curve:
            about = LogNormal(self._median_recruits(values, numbers, fishing), values["process_sd"][0])
            terms["survival_process"] -= about.log_density(jnp.where(self.modelled, numbers[0, 1:], jnp.nan))
        derived = {"recruitment": numbers[0]} | summaries(values, numbers, fishing, self.reported)
        return Prediction(self._distributions(values, observed), derived, terms)

    def steps_from(self, noise: Any, sd: Any, correlation: Any, years: slice, xp: ModuleType) -> Any:
        """Steps in log F by fishery, age and then these years or draws, from standard normals. Some are 0."""
        found: list[Any] = []
        for age in range(noise.shape[1]):
            younger, own = self.younger[:, age, years], noise[:, age]
            before = sum((xp.where(younger == other, each, 0.0) for other, each in enumerate(found)), 0 * own)
            kept = explained = correlation
            if self.equal:  # given all the younger states
                walking = self.steps[:, :age, years]
                before, count = (
                    sum((walking[:, other] * each for other, each in enumerate(found)), 0 * own),
                    walking.sum(1),
                )
                kept, explained = correlation / (1 + (count - 1) * correlation), correlation * count
            found.append(xp.where(younger >= 0, kept * before + xp.sqrt(1 - kept * explained) * own, own))
        return xp.where(self.steps[..., years], xp.stack(found, axis=1) * sd, 0.0)

    def new_states(self, values: dict[str, Array], observed: Observed, key: PRNGKeyArray) -> dict[str, Array]:
        (first, second), old, start = jax.random.split(key), values["fishing_mortality"], values["abundance"][:, 0]
        noise, sd = jax.random.normal(first, self.steps.shape), values["fishing_sd"][..., None]
        steps = self.steps_from(noise, sd, values["fishing_correlation"][:, None], slice(None), jnp)
        # An F with no step of its own is known, or starts a walk, or else is shared with the age below.
        own = jnp.where(self.steps, steps - jnp.diff(_scaled("fishing_mortality", old)), 0.0)
        fishing = old * jnp.exp(jnp.pad(jnp.cumsum(own, axis=-1), ((0, 0), (0, 0), (1, 0))))
        for age in range(1, old.shape[1]):
            shared = (old[:, age] == old[:, age - 1]) & ~self.steps[:, age].any(axis=-1, keepdims=True)
            fishing = fishing.at[:, age].set(jnp.where(shared, fishing[:, age - 1], fishing[:, age]))

        total = total_mortality(fishing, natural_of(values)).T[:-1]
        errors = jnp.exp(jax.random.normal(second, total.shape) * values["process_sd"][None])

        def followed(_: Any, before: Array) -> Array:
            def year(numbers: Array, rates: tuple[Array, ...]) -> tuple[Array, Array]:
                recruits = rates[2] if self.curve else numbers[0]
                following = grow_older(numbers * jnp.exp(-rates[0]), recruits, self.plus_group) * rates[1]
                return following, following

            medians = self._median_recruits(values, before, fishing) if self.curve else total[:, 0]
            return jnp.concatenate([start[None], jax.lax.scan(year, start, (total, errors, medians))[1]]).T

        passes = 1 if self.curve in (None, "mean") else len(total)  # each settles one more year class
        return {"fishing_mortality": fishing, "abundance": jax.lax.fori_loop(0, passes, followed, values["abundance"])}

    def row_terms(self, cells: CellMaps, observed: Observed) -> list[RowTerm] | None:
        read = any(each is not None for each in self.reading)
        if read or self.curve or self.equal or "index" in observed or cells.keys() & _IN_NO_ROW:
            return None
        cells = estimable(cells)
        known = {
            name: each.fixed if name in _NATURAL else _link(name).scaled(each.fixed) for name, each in cells.items()
        }
        with np.errstate(divide="ignore", invalid="ignore"):
            by_slot, by_value = (
                self._of_data(each, observed, np) | self._of_processes(each, np)
                for each in ({name: each.slot for name, each in cells.items()}, known)
            )
        return [_as_rows(by_slot[name], term) for name, term in by_value.items() if term.used.any()]

    def padded(self, pad: Padding, cells: CellMaps, observed: Observed) -> tuple[Self, CellMaps, Observed]:
        years = pad.years("year", len(self.modelled) + 1)
        steps = years.shorter(1)
        kernel = replace(
            self,
            errors=years(self.errors),
            reading=years(self.reading),
            steps=steps(self.steps, fill=False),
            younger=steps(self.younger, fill=-1),
            modelled=steps(self.modelled, fill=False),
        )
        return kernel, years.cells(pad.estimable(cells, but=ALWAYS_KNOWN), but=_BY_AGE), years(observed, fill=np.nan)


def _link(name: str) -> Link:
    return Link.CORRELATION if name == "fishing_correlation" else Link.LOG


def _scaled(name: str, cells: Array) -> Array:
    if _link(name) is Link.CORRELATION:
        return jnp.arctanh(cells)
    return jnp.where(cells == 0, -jnp.inf, jnp.log(jnp.where(cells == 0, 1.0, cells)))


def _as_rows(slots: _Term, known: _Term) -> RowTerm:
    """From one term as arranged from the cells' positions, and from their known values."""

    def rows(array: Any) -> np.ndarray:
        return np.broadcast_to(array, np.broadcast_shapes(np.shape(array), known.used.shape))[..., known.used]

    inputs: dict[str, Any] = {
        name: CellMap(rows(slots.natural[name]), rows(v), False) for name, v in known.natural.items()
    }
    for name, (parts, offset) in known.sums.items():
        both = zip(parts, slots.sums[name].parts, strict=True)
        inputs[name] = LinearPredictor.of(rows(offset), [map(rows, (w, slot, value)) for (w, value), (_, slot) in both])
    return RowTerm(known.function, inputs, {name: rows(each) for name, each in known.data.items()})
