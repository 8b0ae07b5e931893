"""A mixed model's predictions."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...engine.padding import CellMaps, Padding, estimable
from ...engine.problem import AbstractKernel, LinearPredictor, Observed, Prediction, RowTerm
from ...engine.programs.program import Static
from ...likelihood import AbstractDistribution, Binomial, Gamma, NegativeBinomial, Normal, Poisson, ZeroTruncated
from ...likelihood.base import Weighted
from ...likelihood.mixtures import Tweedie
from ...parameters.mapping import CellMap

# Each family, with the quantity that sets its variance.
FAMILIES = {
    "gaussian": "residual_sd",
    "binomial": None,
    "gamma": "dispersion",
    "poisson": None,
    "negative_binomial": "dispersion",
    "truncated_poisson": None,
    "truncated_negative_binomial": "dispersion",
    "tweedie": "dispersion",
}


def standardised(name: str) -> str:
    """The independent effects from which a correlated term's are formed."""
    return f"{name}_standardised"


def correlations(block: Sequence[str]) -> str:
    return f"{block[0]}_correlation" if len(block) == 2 else f"{block[0]}_partial_correlation"


def _root(partials: Array, size: int) -> Array:
    """The Cholesky factor of a correlation matrix, from partial correlations by rows (Lewandowski and others 2009)."""
    rows, taken = [], iter(partials)
    for row in range(size):
        left, cells = jnp.ones(()), []
        for _ in range(row):
            cells.append((partial := next(taken)) * left)
            left *= jnp.sqrt(1 - partial**2)
        rows.append(jnp.stack([*cells, left, *[jnp.zeros(())] * (size - row - 1)]))
    return jnp.stack(rows)


def _errors(
    family: str, linear: Array, trials: Array | None, weights: Array | None, **spread: Any
) -> AbstractDistribution:
    if family == "gaussian":
        return Normal(linear, spread["spread"] / (1.0 if weights is None else jnp.sqrt(weights)))
    plain = _unweighted(family, linear, trials, **spread)
    return plain if weights is None else Weighted(plain, weights)


def _unweighted(
    family: str, linear: Array, trials: Array | None, spread: Any = 0.0, power: Any = 0.0
) -> AbstractDistribution:
    if family == "tweedie":
        return Tweedie(jnp.exp(linear), spread, power)
    if family == "binomial":
        return Binomial(1.0 if trials is None else trials, jax.nn.sigmoid(linear))
    if family.startswith("truncated"):  # under separation the mean is 0, and the density 0 / 0
        return ZeroTruncated(jnp.exp(jnp.maximum(linear, -100.0)), spread)
    if family == "poisson":
        return Poisson(jnp.exp(linear))
    return (Gamma if family == "gamma" else NegativeBinomial)(jnp.exp(linear), spread)


def response_term(family: Static[str], response: Array, linear: Array, slopes: Sequence[Array], **row: Any) -> Array:
    for n, slope in enumerate(slopes):
        linear += (slope * row.pop(f"sd {n}")) @ _root(row.pop(f"partials {n}"), len(slope)) @ row.pop(f"effects {n}")
    return -_errors(family.value, linear, **row).log_density(response)


def _stacked(cells: Sequence[CellMap]) -> CellMap:
    return jax.tree.map(lambda *each: np.stack(each), *cells)


class MixedKernel(AbstractKernel):
    matrix: Float[Array, "row term"]
    offset: Float[Array, " row"]
    trials: Float[Array, " row"] | None
    weights: Float[Array, " row"] | None
    levels: dict[str, Int[Array, " row"]]
    slopes: dict[str, Float[Array, " row"]]
    family: str = eqx.field(static=True)
    response: str = eqx.field(static=True)
    blocks: tuple[tuple[str, ...], ...] = eqx.field(static=True)  # of terms whose effects are correlated

    def root(self, block: Sequence[str], values: dict[str, Array]) -> Array:
        """The Cholesky factor of a block's covariance."""
        sd = jnp.stack([values[f"{name}_sd"] for name in block])
        return sd[:, None] * _root(jnp.ravel(values[correlations(block)]), len(block))

    def _derived(self, values: dict[str, Array]) -> dict[str, Array]:
        found: dict[str, Array] = {}
        for block in self.blocks:
            effects = self.root(block, values) @ jnp.stack([values[standardised(name)] for name in block])
            found |= dict(zip(block, effects, strict=True))
            if len(block) > 2:
                root = _root(values[correlations(block)], len(block))
                found[f"{block[0]}_correlation"] = (root @ root.T)[np.tril_indices(len(block), -1)]
        return found

    def linear(self, values: dict[str, Array]) -> Float[Array, " row"]:
        values = values | self._derived(values)
        effects = (values[name][level] * self.slopes.get(name, 1.0) for name, level in self.levels.items())
        return sum(effects, self.matrix @ values["coefficient"] + self.offset)

    def _given(self, values: dict[str, Any]) -> dict[str, Any]:
        names = {"spread": FAMILIES[self.family], "power": "power" if self.family == "tweedie" else None}
        return {key: values[name] for key, name in names.items() if name}

    def predict(self, values: dict[str, Array], observed: Observed, states: Array | None = None) -> Prediction:
        errors = _errors(self.family, self.linear(values), self.trials, self.weights, **self._given(values))
        return Prediction({self.response: errors}, self._derived(values), {})

    def row_terms(self, cells: CellMaps, observed: Observed) -> list[RowTerm]:
        cells, rows = estimable(cells), self.offset.shape
        slot, known = np.asarray(cells["coefficient"].slot), cells["coefficient"].fixed
        parts: list[Any] = list(zip(self.matrix.T, slot, known, strict=True))
        parts += [
            (self.slopes.get(name, 1.0), cells[name].slot[at], cells[name].fixed[at])
            for name, at in self.levels.items()
            if name in cells
        ]
        inputs: dict[str, Any] = {"linear": LinearPredictor.of(np.asarray(self.offset), parts)}
        inputs |= {name: each.widened(rows) for name, each in self._given(cells).items()}
        for n, block in enumerate(self.blocks):
            own = _stacked([cells[standardised(name)] for name in block])
            inputs[f"effects {n}"] = jax.tree.map(lambda each, at=self.levels[block[0]]: each[:, at], own)
            inputs[f"sd {n}"] = _stacked([cells[f"{name}_sd"].widened(rows) for name in block])
            inputs[f"partials {n}"] = jax.tree.map(
                lambda each: each.reshape(-1, 1), cells[correlations(block)]
            ).widened(rows)
        data = {"family": Static(self.family), "response": observed[self.response], "trials": self.trials}
        slopes = [np.stack([self.slopes[name] for name in block]) for block in self.blocks]
        return [RowTerm(response_term, inputs, data | {"weights": self.weights, "slopes": slopes})]

    def padded(self, pad: Padding, cells: CellMaps, observed: Observed) -> tuple[Self, CellMaps, Observed] | None:
        if self.blocks:
            return None
        rows, terms = pad.rows("row", len(self.offset)), pad.rows("term", self.matrix.shape[1])
        axes = {name: pad.rows(f"level of {name}", len(cells[name].fixed)) for name in self.levels} | {
            "coefficient": terms
        }
        kernel = rows(replace(self, matrix=terms(self.matrix, fill=0.0)), 0)
        cells = {name: axes[name](each) if name in axes else each for name, each in pad.estimable(cells).items()}
        return kernel, cells, rows(observed, fill=np.nan)

    def observing(self, drawn: Observed, observed: Observed) -> dict[str, Any] | None:
        """New counts may be separated, which only a model built from them can see."""
        return super().observing(drawn, observed) if self.family in ("gaussian", "gamma") else None
