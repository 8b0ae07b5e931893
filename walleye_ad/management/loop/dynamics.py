"""One year of the true stock, and what is seen of it (Berger 2011, Table 4.2). Arrays are for one replicate."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...likelihood import LogNormal, Normal
from ...models.sca.kernel import CatchKernel
from ...observation import baranov_catch, fishing_for_catch, survey_index
from ...population import ricker, spawning_output, survival, total_mortality
from ..projection import MOST_FISHING
from ..state import State

BySeries = Float[Array, " series"]  # the fisheries, and then the surveys
ByFishery = Float[Array, " fishery"]


class Truth(NamedTuple):
    """One draw of everything that does not change from year to year."""

    state: State  # whose curve is Ricker's
    catchability: BySeries
    selectivity: Float[Array, "series age"]
    survey_timing: Float[Array, " survey"]
    allocation: ByFishery  # of the quota fleet's fishing mortality; 0 for other fleets
    effort_line: Float[Array, "3 fishery"]  # of the others against abundance: intercept, slope and residual sd
    sigma: Array
    unfished: Array  # spawning biomass


class Settings(eqx.Module):
    quota_share: float
    most_recruits: float
    implementation_sd: float
    observation_error: float
    composition_sd: float
    held: Bool[Array, " fishery"]  # to the quota
    free: Bool[Array, " fishery"]  # to regulate itself
    plus_group: bool = eqx.field(static=True)


def recruited(settings: Settings, truth: Truth, parents: Array, noise: Array) -> Array:
    alpha, beta, sd = truth.state.curve
    return jnp.minimum(ricker(parents, alpha, beta) * jnp.exp(sd * noise), settings.most_recruits)


def fished(
    settings: Settings, truth: Truth, numbers: Array, quota: Array, kept: Array, noise: dict[str, Array]
) -> tuple[Array, Array, Array, dict[str, Array]]:
    """Next year's numbers, the fish that each series caught or saw, each fishery's effort, and the year's record.

    The quota fleet takes its share of `quota`. If that is NaN, it fishes at the `kept` rate.
    """
    state, n = truth.state, len(truth.allocation)
    intercept, slope, scatter = truth.effort_line
    free = jnp.where(settings.free, jnp.maximum(intercept + slope * numbers.sum() + scatter * noise["effort"], 0), 0.0)
    other = total_mortality((truth.catchability[:n] * free)[:, None] * truth.selectivity[:n], state.natural)
    allowed, selectivity = settings.quota_share * quota, truth.allocation @ truth.selectivity[:n]
    needed = fishing_for_catch(allowed, numbers, selectivity, other, MOST_FISHING)
    planned = jnp.where(jnp.isnan(quota), kept, needed)
    rate = jnp.minimum(planned * jnp.exp(settings.implementation_sd * noise["implementation"]), MOST_FISHING)

    effort = jnp.where(settings.held, rate * truth.allocation / truth.catchability[:n], free)
    fishing = (truth.catchability[:n] * effort)[:, None] * truth.selectivity[:n]
    total, caught = total_mortality(fishing, state.natural), baranov_catch(numbers, fishing, state.natural)
    vulnerable = truth.catchability[n:, None] * truth.selectivity[n:]
    seen = jnp.concatenate([caught, survey_index(numbers, total, vulnerable, truth.survey_timing[:, None])])
    by_age = state.spread.by_age(numbers)
    held = jnp.where(settings.held[:, None], caught, 0.0).sum(axis=0)
    record = {
        "abundance": numbers.sum(),
        "recruits": by_age[0],
        "spawning_biomass": spawning_output(numbers, state.output, total, state.timing),
        "mean_age": by_age @ jnp.arange(len(by_age), dtype=float) / numbers.sum(),  # above the first age
        "quota": quota,
        "harvest": held.sum(),
        "yield": held @ state.weight,
        "shortfall": jnp.where(needed >= MOST_FISHING, allowed - held.sum(), 0.0),
        "fishing_mortality": state.spread.averaged(fishing.sum(axis=0), numbers).max(),
        "sport_harvest": jnp.where(settings.free[:, None], caught, 0.0).sum(),
        "sport_effort": free.sum(),
        "planned": planned,
    }
    return state.spread.older(numbers * survival(total), settings.plus_group), state.spread.by_age(seen), effort, record


def sampled(
    settings: Settings,
    kernel: CatchKernel,
    pattern: dict[str, Any],
    sigma: Array,
    seen: Float[Array, "series age"],
    effort: ByFishery,
    noise: dict[str, Array],
) -> dict[str, Array]:
    """A year's data. The kernel and the `pattern` of cells and sample sizes are for that year alone.

    A series that caught or saw nothing has no data.
    """
    values = {"sigma": sigma * jnp.ones(()), "composition_dispersion": jnp.ones((len(seen), 1))}
    found, n, nothing = {}, kernel.fisheries, seen.sum(axis=1) <= 0
    for name, family in kernel.distributions(seen[..., None], effort[:, None], values, pattern).items():
        error, cells = settings.observation_error * noise[name][..., None], pattern[name]
        if isinstance(family, LogNormal | Normal):
            shift = family.sd * error
            drawn = family.mean + shift if isinstance(family, Normal) else family.median * jnp.exp(shift)
            absent = nothing[n:] if name.startswith("index") else nothing[: len(cells)]
            absent = absent.reshape((-1,) + (1,) * (cells.ndim - 1)) | (drawn == 0)
        else:
            weights = jnp.where(jnp.isnan(cells), 0.0, family.weights * jnp.exp(settings.composition_sd * error))  # type: ignore[attr-defined]
            drawn = weights * jnp.nansum(cells, axis=0, keepdims=True) / weights.sum(axis=0, keepdims=True)
            absent = nothing[None, :, None]
        found[name] = jnp.where(jnp.isnan(cells) | absent, jnp.nan, drawn)[..., 0]
    return found
