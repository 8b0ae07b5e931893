"""From an open population's quantities to the rates of its hidden Markov model, and its abundance."""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...engine.padding import CellMaps, Padding
from ...engine.problem import AbstractKernel, Observed, Prediction
from ...likelihood.encounters import Encountered, Encounters, FirstCaptures, Rates
from ..linear import Linear, roomy

SHARES = ("movement", "entry")


def padded_histories(observed: Encountered, pad: Padding) -> Encountered:
    """The spare ones stand for no animals."""
    rows = roomy(pad, "history", len(observed.animals), 56)
    return rows(observed)._replace(animals=rows(observed.animals, fill=0.0))


def _chances(name: str, linear: Array) -> Array:
    """Of shares, the reference is staying, or being there from the first."""
    return jax.nn.softmax(linear) if name in SHARES else jax.nn.sigmoid(linear)


class OpenKernel(AbstractKernel):
    """A quantity has the axes kind, occasion and state. `entry` has no state, and `movement` has two."""

    lengths: Float[Array, " interval"]
    watched: Bool[Array, "kind interval"]
    group: Int[Array, " kind"]
    removed: Float[Array, "kind occasion"] | None  # under POPAN, where each kind is a group
    caught: Float[Array, " kind"] | None
    formulas: dict[str, tuple[Linear, Linear]]  # at the kernel's cells, and at those that tables show
    kinds: Int[Array, " row"] | None  # of the rows of the table
    variant: str = eqx.field(static=True)
    groups: int = eqx.field(static=True)

    def _rates(self, values: dict[str, Array]) -> Rates:
        survival = values["survival"] ** self.lengths[None, :, None]
        if self.variant == "known_fate":
            return Rates(survival[..., None], 1 - survival, jnp.ones_like(survival))
        capture = values["capture"][:, 1:] if self.variant == "popan" else values["capture"]
        if self.variant != "joint":
            transition = survival[..., None] * values.get("movement", 1.0)
            return Rates(transition, jnp.zeros_like(survival), capture * self.watched[..., None])
        capture, staying = (jnp.pad(each, ((0, 0), (0, 1), (0, 0))) for each in (capture, values["fidelity"]))
        rows = jnp.concatenate([staying, 1 - staying], -1), jnp.concatenate([0 * staying, 1 + 0 * staying], -1)
        return Rates(
            survival[..., None] * jnp.stack(rows, -2),
            jnp.tile((1 - survival) * values["reporting"], 2),
            jnp.concatenate([capture * self.watched[..., None], 0 * capture], -1),
        )

    def _entering(self, values: dict[str, Array], survival: Array) -> tuple[FirstCaptures, dict[str, Array]]:
        assert self.caught is not None
        assert self.removed is not None
        shares, capture, total = values["entry"], values["capture"][..., 0], self.caught + values["uncaught"]

        def interval(before: tuple[Array, Array], own: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple]:
            (unmarked, number), (surviving, caught, removed, entering) = before, own
            after = unmarked * (1 - caught) * surviving + entering, (number - removed) * surviving + total * entering
            return after, after

        first = shares[:, 0], total * shares[:, 0]
        later = jax.lax.scan(interval, first, (survival.T, capture.T[:-1], self.removed.T[:-1], shares.T[1:]))[1]
        unmarked, abundance = (jnp.column_stack([one, rest.T]) for one, rest in zip(first, later, strict=True))
        derived = {"abundance": abundance, "entries": total[:, None] * shares[:, 1:], "superpopulation": total}
        return FirstCaptures(unmarked * capture, self.caught, values["uncaught"]), derived

    def predict(self, values: dict[str, Array], observed: Observed, states: Array | None = None) -> Prediction:
        derived = {name: _chances(name, shown(name, values)) for name, (_, shown) in self.formulas.items()}
        values = values | {name: _chances(name, own(name, values)) for name, (own, _) in self.formulas.items()}
        rates = self._rates(values)
        family = Encounters(rates, self.group, self.groups, values["survival"].shape[-1], self.kinds)
        found = Prediction({"histories": family}, derived, {})
        if self.variant == "popan":
            found.data["first_captures"], more = self._entering(values, rates.transition[..., 0, 0])
            derived |= more
        if self.variant == "known_fate":
            shown = derived.get("survival", values["survival"])[..., 0]
            derived["cumulative_survival"] = jnp.exp(jnp.cumsum(jnp.log(shown) * self.lengths[None], axis=1))
        return found

    def padded(self, pad: Padding, cells: CellMaps, observed: Observed) -> tuple[Self, CellMaps, Observed]:
        kinds, cells, formulas = roomy(pad, "kind", len(self.group), 2), pad.estimable(cells), {}
        for name, pair in self.formulas.items():
            (own, longer), (shown, _) = (each.padded(name, pad, cells) for each in pair)
            formulas[name] = kinds(own, 0), roomy(pad, "kind shown", len(shown.offset), 2)(shown, 0)
            cells = cells | longer
        cells = {
            name: each if name.startswith(tuple(f"{key}_" for key in formulas)) else kinds(each, 0)
            for name, each in cells.items()
        }
        kernel = replace(
            self,
            watched=kinds(self.watched, 0),
            group=kinds(self.group),
            removed=kinds(self.removed, 0, 0.0),
            caught=kinds(self.caught, 0, 0.0),
            formulas=formulas,
            kinds=None,
            groups=max(self.groups, 2),
        )
        seen = {
            name: padded_histories(each, pad) if name == "histories" else kinds(each, 0, 0.0)
            for name, each in observed.items()
        }
        return kernel, cells, seen

    def observing(self, drawn: Observed, observed: Observed) -> None:
        """Each study has its own distinct histories."""
