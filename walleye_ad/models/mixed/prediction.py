"""A mixed model at rows that it was not fitted to."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...design.definition import Predicting
from ...design.design import Design
from ...engine.curvature.delta import OWN_VARIANCE
from ...engine.problem import AbstractKernel, Observed, Prediction, Problem
from ...io.table import Table
from ...labels import combine
from ...parameters.links import Link
from .formula import Group, Regression, column_for
from .kernel import MixedKernel
from .start import null_space


class _PredictingKernel(AbstractKernel):
    kernel: MixedKernel
    unseen: dict[str, Array]  # the slopes of rows whose level has no effect, and whose variance is added instead
    name: str = eqx.field(static=True, default="prediction")

    def predict(self, values: dict[str, Array], observed: Observed, states: Array | None = None) -> Prediction:
        variance, slopes = jnp.zeros(len(self.kernel.offset)), dict(self.unseen)
        for block in self.kernel.blocks if slopes else ():
            own = jnp.stack([slopes.pop(name) for name in block], axis=1) @ self.kernel.root(block, values)
            variance += jnp.square(own).sum(axis=1)
        variance += sum(jnp.square(values[f"{name}_sd"]).mean() * slope**2 for name, slope in slopes.items())
        return Prediction({}, {self.name: self.kernel.linear(values), self.name + OWN_VARIANCE: variance}, {})


def _levels(group: Group, table: Table) -> np.ndarray:
    """Each row's, or -1 for one that the fit has not seen."""
    layout, count = group.layout, group.layout.shape[0]
    codes = [
        np.append(layout.positions[name], table.find(column_for(table, column), each)) + 1
        for (name, each), column in zip(layout.dimensions.items(), group.columns, strict=True)
    ]
    keys = combine(codes, count + len(table))
    known = dict(zip(keys[:count].tolist(), range(count), strict=True))
    return np.array([known.get(key, -1) for key in keys[count:].tolist()])


def predicting(data: Regression, design: Design, table: Table, effects: bool) -> Predicting:
    space, fitted = design.space, design.problem.kernel
    assert isinstance(fitted, MixedKernel)
    groups = data.groups if effects else ()
    frame = data.frame_for(table, groups)
    matrix, offset = data.fixed_part(table, frame)
    levels, slopes = {g.name: _levels(g, table) for g in groups}, {g.name: g.slope_for(table, frame) for g in groups}
    kernel = replace(
        fitted,
        matrix=jnp.asarray(matrix),
        offset=jnp.asarray(offset),
        levels={name: np.maximum(each, 0) for name, each in levels.items()},
        slopes={name: slopes[name] * (each >= 0) for name, each in levels.items()},
        blocks=fitted.blocks if effects else (),
    )
    unseen = {name: slopes[name] * (each < 0) for name, each in levels.items()}
    cells = {f"{g.name}_sd": space.cells(f"{g.name}_sd") for g in groups} | design.problem.parameters.cells
    slot, used = np.asarray(cells["coefficient"].slot if cells["coefficient"].slot is not None else -1), data.matrix
    open_ = np.broadcast_to(slot >= 0, used.shape[1:])
    held = (open_ & ~(space.free | space.latent)[slot] & (space.endless[slot] == 0)).any()
    null = null_space(used[:, open_])[1] if held else np.zeros((0, open_.sum()))
    lost = (np.abs(matrix[:, open_] @ null.T) > 1e-6 * np.abs(matrix[:, open_]) @ np.abs(null.T)).any(axis=1)
    table.refuse(lost, "the data cannot predict this row, as none of theirs has such a combination of terms.")
    link = {"gaussian": Link.IDENTITY, "binomial": Link.LOGIT}.get(fitted.family, Link.LOG)
    endless = (matrix[:, open_ & (space.endless[slot] != 0)] != 0).any(axis=1)
    return Predicting(Problem(space.mapping(cells), _PredictingKernel(kernel, unseen), {}), link, endless)
