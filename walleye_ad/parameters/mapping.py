"""From the parameter vector to each quantity's cells, inside compiled code.

Everything here is data, so variants of a model that differ only in their rules can share a compilation.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .curves import Curves
from .forms import Carried, Effects, Penalties, inverse_logit
from .links import Link
from .priors import Priors


@jax.tree_util.register_dataclass  # a model has many, and these are made in a tenth of an equinox module's time
@dataclass(frozen=True, eq=False)
class CellMap:
    """Where each cell of one quantity gets its value. `slot` is None if all are known."""

    slot: Any  # the position in the parameter vector, or -1
    fixed: Any
    shares: bool = field(metadata={"static": True})

    def widened(self, shape: tuple[int, ...]) -> "CellMap":
        """The map repeated to at least this shape, whichever dimensions its rules name."""
        return jax.tree.map(lambda array: np.broadcast_to(array, np.broadcast_shapes(array.shape, shape)).copy(), self)

    def values(self, natural: Any, xp: ModuleType = jnp) -> Any:
        """The cells, from parameters on their natural scale. `xp` is NumPy or JAX's NumPy."""
        if self.slot is None:
            return self.fixed
        estimated = self.slot >= 0
        cells = natural[xp.maximum(self.slot, 0)]
        if self.shares:
            weight = xp.where(estimated, cells, 0.0)
            total = weight.sum(axis=-1, keepdims=True)
            cells = self.fixed * weight / xp.where(total == 0, 1.0, total)
        return xp.where(estimated, cells, self.fixed)


def unlinked(scaled: Any, link: Any, links: Collection[Link] = tuple(Link), xp: ModuleType = jnp) -> Any:
    """Parameters on their natural scale, where a share's is its weight. Only these `links` are provided for."""
    natural = scaled
    if Link.LOGIT in links:
        natural = xp.where(link == int(Link.LOGIT), inverse_logit(scaled, xp), natural)
    if Link.CORRELATION in links:
        natural = xp.where(link == int(Link.CORRELATION), xp.tanh(scaled), natural)
    if Link.LOG in links or Link.SHARE in links:
        logged = (link == int(Link.LOG)) | (link == int(Link.SHARE))
        natural = xp.where(logged, xp.exp(xp.where(logged, scaled, 0.0)), natural)
    return natural


class ParameterMap(eqx.Module):
    """Its methods work with NumPy as their `xp` too, and then compile nothing."""

    link: Int[Array, " parameter"]
    cells: dict[str, CellMap]
    priors: Priors | None
    effects: Effects | None = None
    curves: Curves | None = None
    carried: Carried | None = None
    penalties: Penalties | None = None
    links: tuple[Link, ...] = eqx.field(static=True, default=tuple(Link))  # those that its parameters may have

    def _followed(self, theta: Any, xp: ModuleType) -> Any:
        return theta if self.carried is None else self.carried.realised(theta, xp)

    def realised(self, theta: Any, xp: ModuleType = jnp) -> Any:
        theta = self._followed(theta, xp)
        return theta if self.effects is None else self.effects.realised(theta, xp)

    def log_sd(self, theta: Any) -> Any:
        """Of each entry that is a random effect, and 0 for any other."""
        return jnp.zeros_like(theta) if self.effects is None else self.effects.log_sd(self._followed(theta, jnp))

    def natural(self, theta: Any, xp: ModuleType = jnp) -> Any:
        natural = unlinked(self.realised(theta, xp), self.link, self.links, xp)
        return natural if self.curves is None else self.curves.filled(natural, xp)

    def values(self, theta: Float[Array, " parameter"]) -> dict[str, Array]:
        natural = self.natural(theta)
        return {name: cells.values(natural) for name, cells in self.cells.items()}

    def log_prior(self, theta: Any, xp: ModuleType = jnp) -> Any:
        """Each parameter's log prior density, on the scale of estimation."""
        if self.priors is None:
            return xp.zeros_like(theta)
        return self.priors.log_density(self.natural(theta, xp), xp)

    def log_penalty(self, theta: Any, xp: ModuleType = jnp) -> Any:
        return (
            xp.zeros_like(theta)
            if self.penalties is None
            else self.penalties.log_density(self._followed(theta, xp), xp)
        )

    def with_new_penalised(self, theta: Any, key: Any) -> Any:
        if self.penalties is None:
            return theta
        return jnp.where(self.penalties.like.drawn, self.penalties.redrawn(self._followed(theta, jnp), key), theta)

    def log_density(self, theta: Float[Array, " parameter"]) -> Float[Array, ""]:
        """Of the priors, penalties and random effects."""
        total = jnp.sum(self.log_prior(theta))
        total = total if self.penalties is None else total + self.log_penalty(theta).sum()
        return total if self.effects is None else total + self.effects.log_density(self._followed(theta, jnp))
