"""Random effects and carried errors inside compiled code. Every array is as long as the parameter vector."""

import math
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .links import expit

Vector = Float[Array, " parameter"]


def inverse_logit(x: Any, xp: ModuleType) -> Any:
    return jax.nn.sigmoid(x) if xp is jnp else expit(x)


class Lookup(eqx.Module):
    """For each entry of the vector, another entry or a known number."""

    slot: Int[Array, " parameter"]  # -1 where it is known
    fixed: Vector

    def __call__(self, vector: Any, xp: ModuleType = jnp) -> Any:
        return xp.where(self.slot < 0, self.fixed, vector[xp.maximum(self.slot, 0)])


class Series(eqx.Module):
    """How each effect follows the one before it."""

    previous: Int[Array, " parameter"]  # -1 for the first, and for an independent effect
    gap: Int[Array, " parameter"]
    walk: Bool[Array, " parameter"]
    correlation: Lookup

    def steps(self, theta: Any, xp: ModuleType = jnp) -> tuple[Any, Any]:
        return serial_step(xp.tanh(self.correlation(theta, xp)), self.gap, self.walk, self.previous >= 0, xp)


def serial_step(
    correlation: Array, gap: Array, walk: Array, follows: Array, xp: ModuleType = jnp
) -> tuple[Array, Array]:
    """The share of the previous effect that one keeps, and the variance that it adds."""
    kept = xp.where(follows & ~walk, correlation, 0.5) ** gap
    return (
        xp.where(follows, xp.where(walk, 1.0, kept), 0.0),
        xp.where(follows, xp.where(walk, gap, 1 - kept**2), 1.0),
    )


def effect_log_density(effect: Array, previous: Any = 0.0, kept: Any = 0.0, variance: Any = 1.0) -> Array:
    """Of a standardised effect, given the one before it."""
    step = effect - kept * previous
    return -(step * step / variance + jnp.log(2 * math.pi * variance)) / 2


class Effects(eqx.Module):
    """An effect is its mean plus its sd times a standardised entry. So an sd of 0 is an ordinary limit."""

    drawn: Bool[Array, " parameter"]  # the entries that have a density: all but the first of each walk
    mean: Lookup  # 0, and a log sd of 0, for entries that are not effects
    log_sd: Lookup
    series: Series | None

    def realised(self, theta: Any, xp: ModuleType = jnp) -> Any:
        """The vector with each effect on its quantity's scale of estimation."""
        return self.mean(theta, xp) + xp.exp(self.log_sd(theta, xp)) * theta

    def log_density(self, theta: Vector) -> Float[Array, ""]:
        series = self.series
        before = () if series is None else (theta[jnp.maximum(series.previous, 0)], *series.steps(theta))
        return jnp.where(self.drawn, effect_log_density(theta, *before), 0.0).sum()

    def redrawn(self, theta: Vector, key: PRNGKeyArray, scale: Any = 1.0) -> Vector:
        """The vector with new effects. An entry's draw does not depend on the vector's length."""
        noise = jax.vmap(lambda i: jax.random.normal(jax.random.fold_in(key, i)))(jnp.arange(len(theta)))
        noise = jnp.where(self.drawn, noise * scale, 0.0)
        if self.series is not None:

            def leap(_: int, chain: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                kept, total, back = chain  # each pass doubles how far back an effect's total reaches
                return kept * kept[back], total + kept * total[back], back[back]

            kept, variance = self.series.steps(theta)
            chain = kept, noise * jnp.sqrt(variance), jnp.maximum(self.series.previous, 0)
            noise = jax.lax.fori_loop(0, len(theta).bit_length(), leap, chain)[1]
        return jnp.where(self.drawn, noise, theta)


class Penalties(eqx.Module):
    """Parameters that have the density of random effects, but are their own entries and are not integrated out."""

    like: Effects  # such effects. The mean of a walk is its first entry.

    def log_density(self, theta: Any, xp: ModuleType = jnp) -> Any:
        """Of each entry."""
        like, kept, variance = self.like, 0.0, 1.0
        steps, log_sd = theta - like.mean(theta, xp), like.log_sd(theta, xp)
        if like.series is not None:
            kept, variance = like.series.steps(theta, xp)
            steps = steps - kept * steps[xp.maximum(like.series.previous, 0)]
        squares = xp.where(like.drawn, steps, 0.0) ** 2 * xp.exp(-2 * log_sd) / variance
        return xp.where(like.drawn, -(squares + xp.log(2 * math.pi * variance)) / 2 - log_sd, 0.0)

    def redrawn(self, theta: Vector, key: PRNGKeyArray) -> Vector:
        """Only the entries that are `drawn` mean anything."""
        return self.like.mean(theta) + self.like.redrawn(theta, key, jnp.exp(self.like.log_sd(theta)))


class Carried(eqx.Module):
    """Entries that follow others linearly: known values with errors, multiples, and the last of a zero sum."""

    follows: Bool[Array, " parameter"]
    centre: Vector
    loadings: Float[Array, "parameter error"]
    errors: Int[Array, " error"]

    def realised(self, theta: Any, xp: ModuleType = jnp) -> Any:
        return xp.where(self.follows, self.centre + self.loadings @ theta[self.errors], theta)
