"""Deaths, spawners and eggs, from a catch-at-age model's quantities."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ...observation import baranov_catch
from ...population import total_mortality

Values = dict[str, Any]
BEFORE_SPAWNING = ("fishing_before_spawning", "mortality_before_spawning")


def natural_of(values: Values) -> Array:
    """All mortality but that of fishing."""
    natural = values["natural_mortality"]
    return natural + values["other_mortality"] if "other_mortality" in values else natural


def spawning(values: Values, natural: Array) -> tuple[Array, Array]:
    """What each fish adds to the spawning biomass, once this share of its total mortality has acted."""
    output = values["maturity"] * values["spawning_weight" if "spawning_weight" in values else "weight_at_age"]
    if not values.keys() & BEFORE_SPAWNING:
        return output, values["spawning_timing"]
    fished, dead = (values[name if name in values else "spawning_timing"] for name in BEFORE_SPAWNING)
    return output * jnp.exp((fished - dead) * natural), fished


def laying(values: Values) -> tuple[Array, Array]:
    """Likewise to the eggs."""
    return values["maturity"] * values["fecundity"], values[
        "egg_timing" if "egg_timing" in values else "spawning_timing"
    ]


def left_at_spawning(values: Values, numbers: Array, total: Array, eggs: bool = False) -> Array:
    """Each cell's spawning biomass, or with `eggs` whatever a stock-recruit curve takes."""
    output, timing = laying(values) if eggs and "fecundity" in values else spawning(values, natural_of(values))
    return numbers * output * jnp.exp(-total * timing)


def rates(numbers: Array, fishing: Array, natural: Array) -> dict[str, Array]:
    """By year: F and Z where F is highest, and the share of all fish that fishing kills. `fishing` is of all fleets."""
    cells = tuple(range(numbers.ndim - 1))
    highest, total = fishing.max(axis=cells), fishing + natural
    chosen = fishing >= (1 - 1e-9) * highest
    killed = baranov_catch(numbers, fishing[None], natural)[0]
    return {
        "total_fishing_mortality": highest,
        "total_mortality": (chosen * total).sum(axis=cells) / chosen.sum(axis=cells),
        "exploitation": killed.sum(axis=cells) / numbers.sum(axis=cells),
    }


def summaries(
    values: Values, numbers: Array, fishing: Array, reported: Array | None, landing: Array | None = None
) -> dict[str, Array]:
    """Each yearly figure for which the weights are given. `landing` is the share of `fishing` in the catch."""
    found, natural = {"total_abundance": numbers.sum(axis=0)}, natural_of(values)
    found |= rates(numbers, fishing.sum(axis=0), natural)
    if "weight_at_age" in values:
        found["biomass"] = (numbers * values["weight_at_age"]).sum(axis=0)
    for name, needs in (("spawning_biomass", "maturity"), ("eggs", "fecundity")):
        if needs in values:
            found[name] = left_at_spawning(values, numbers, total_mortality(fishing, natural), name == "eggs").sum(0)
    if "catch_weight" in values:
        caught = baranov_catch(numbers, fishing, natural)
        found["total_catch"] = ((caught if landing is None else caught * landing) * values["catch_weight"]).sum((0, 1))
    return found if reported is None else found | {"mean_fishing_mortality": reported @ fishing.sum(axis=0)}
