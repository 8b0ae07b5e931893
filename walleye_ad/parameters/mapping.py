"""From the parameter vector to each quantity's cells, inside compiled code.

Everything here is data, so variants of a model that differ only in their rules can share a compilation.
"""

from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .forms import Carried, Curves, Effects
from .links import Link
from .priors import FAMILIES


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


class ParameterMap(eqx.Module):
    link: Int[Array, " parameter"]
    cells: dict[str, CellMap]
    priors: dict[str, Float[Array, "2 parameter"]]  # by family: its two numbers, NaN where it does not apply
    effects: Effects | None = None
    curves: Curves | None = None
    carried: Carried | None = None
    correlated: bool = eqx.field(static=True, default=True)  # whether any parameter may be a correlation

    def realised(self, theta: Float[Array, " parameter"]) -> Float[Array, " parameter"]:
        theta = theta if self.carried is None else self.carried.realised(theta)
        return theta if self.effects is None else self.effects.realised(theta)

    def natural(self, theta: Float[Array, " parameter"]) -> Float[Array, " parameter"]:
        theta = self.realised(theta)
        logged = (self.link == int(Link.LOG)) | (self.link == int(Link.SHARE))
        others = jnp.where(self.link == int(Link.LOGIT), jax.nn.sigmoid(theta), theta)
        if self.correlated:
            others = jnp.where(self.link == int(Link.CORRELATION), jnp.tanh(theta), others)
        natural = jnp.where(logged, jnp.exp(jnp.where(logged, theta, 0.0)), others)
        return natural if self.curves is None else self.curves.filled(natural)

    def values(self, theta: Float[Array, " parameter"]) -> dict[str, Array]:
        natural = self.natural(theta)
        return {name: cells.values(natural) for name, cells in self.cells.items()}

    def log_prior(self, theta: Float[Array, " parameter"]) -> Float[Array, " parameter"]:
        """Each parameter's log prior density, on the scale of estimation."""
        total, theta = jnp.zeros_like(theta), theta if self.carried is None else self.carried.realised(theta)
        for family, (first, second) in self.priors.items():
            used = ~jnp.isnan(first)
            log_slope = jnp.where(self.link == int(Link.IDENTITY), 0.0, theta)
            log_slope -= jnp.where(self.link == int(Link.LOGIT), 2 * jax.nn.softplus(theta), 0.0)
            if self.correlated:
                log_slope += jnp.where(
                    self.link == int(Link.CORRELATION), jnp.log(4) + theta - 2 * jax.nn.softplus(2 * theta), 0.0
                )
            guarded = (jnp.where(used, array, 0.5) for array in (self.natural(theta), first, second))
            total += jnp.where(used, FAMILIES[family]._log_density(*guarded) + log_slope, 0.0)
        return total

    def log_density(self, theta: Float[Array, " parameter"]) -> Float[Array, ""]:
        """Of the priors and the random effects."""
        total = jnp.sum(self.log_prior(theta))
        return total if self.effects is None else total + self.effects.log_density(theta)
