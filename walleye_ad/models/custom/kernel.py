"""A user's function, as it was traced."""

import zlib
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ...engine.padding import CellMaps, estimable
from ...engine.problem import AbstractKernel, Observed, Prediction, RowTerm
from ...engine.programs.program import program
from ...engine.programs.traces import Trace
from ...engine.threads import in_blocks
from ...likelihood import AbstractDistribution
from ...parameters.links import Link
from .quantities import Derived
from .rows import Rows, arrays_of, as_input, as_term, jacobian

_PROBES = 16


def whole(outputs: dict[str, Any]) -> dict[str, Any]:
    return {name: each.whole() if isinstance(each, Rows) else each for name, each in outputs.items()}


class TraceKernel(AbstractKernel):
    """Replays a trace. What the function read from its surroundings is data, frozen when the model was made."""

    trace: Trace = eqx.field(static=True)
    captured: list[Array]
    inputs: dict[str, Array]
    links: tuple[tuple[str, Link], ...] = eqx.field(static=True)  # of each parameter
    in_rows: bool = eqx.field(static=True)  # whether every term is a `Rows`

    def outputs(self, values: dict[str, Array], observed: Observed) -> dict[str, Any]:
        return self.trace.replay(self.captured, values, self.inputs | observed)

    def predict(self, values: dict[str, Array], observed: Observed, states: Array | None = None) -> Prediction:
        found = Prediction({}, {}, {})
        for name, each in whole(self.outputs(values, observed)).items():
            if isinstance(each, Derived):
                found.derived[name] = jnp.asarray(each.value, float)
            elif not isinstance(each, AbstractDistribution):
                found.terms[name] = each
            elif name in observed:
                found.data[name] = each
            else:
                found.terms[name] = -each.log_density(values[name])
        return found

    def new_effects(self, values: dict[str, Array], observed: Observed, key: PRNGKeyArray) -> dict[str, Array]:
        """Of the parameters that have distributions. Those may rest on each other, or on their own earlier cells."""

        def drawn(cells: dict[str, Array]) -> dict[str, Array]:
            families = whole(self.outputs(values | cells, observed))
            return {
                name: each.sample(jax.random.fold_in(key, zlib.crc32(name.encode())), values[name])
                for name, each in families.items()
                if isinstance(each, AbstractDistribution) and name not in observed
            }

        def unsettled(state: tuple) -> Array:
            moved = jnp.array([(state[0][name] != state[1][name]).any() for name in first])
            return moved.any() & (state[2] <= sum(each.size for each in first.values()))

        if not (first := drawn({})):
            return {}
        start = first, {name: values[name] for name in first}, 0
        last = jax.lax.while_loop(unsettled, lambda state: (drawn(state[0]), state[0], state[2] + 1), start)[0]
        return {name: each - values[name] for name, each in last.items()}

    def row_terms(self, cells: CellMaps, observed: Observed) -> list[RowTerm] | None:
        if not self.in_rows:
            return None
        names, links = [name for name, _ in self.links], [link for _, link in self.links]
        maps = [estimable(cells)[name] for name in names]
        sizes, shapes = (
            [each.fixed.size for each in maps],
            {name: each.fixed for name, each in zip(names, maps, strict=True)},
        )
        flat = jax.tree.map(lambda *each: np.concatenate(each, axis=None), *maps)
        point, zeros = np.random.default_rng(0).uniform(0.3, 0.7, sum(sizes)), np.zeros((_PROBES, sum(sizes)))
        run = _row_inputs.given(self, observed, shapes)
        (declared, at_zero, _), at_point = run(0 * point, zeros), run(point, zeros)[1]
        row, cell, weight = jacobian(lambda rows: in_blocks(lambda block: run(point, block)[2], rows, _PROBES), sizes)
        terms, first = [], 0
        for name in sorted(at_zero):
            given = {}
            for key in sorted(at_zero[name]):
                base, there = at_zero[name][key], at_point[name][key]
                own = (row >= first) & (row < first + base.size)
                entries, first = (row[own] - first, cell[own], weight[own]), first + base.size
                linear = base + np.bincount(entries[0], entries[2] * point[entries[1]], base.size).reshape(base.shape)
                if not np.allclose(linear, there, 1e-10, 1e-12, equal_nan=not own.any()):
                    return None
                given[key] = as_input(base, entries, flat, np.repeat(links, sizes)) if own.any() else base
            terms.append(as_term(declared[name], given))
        return None if any(each is None for each in terms) else [each for each in terms if each is not None]


@program()
def _row_inputs(
    kernel: TraceKernel, observed: Observed, shapes: dict[str, Array], cells: Array, directions: Array
) -> Any:
    """At the parameters' cells laid end to end: the `Rows`, their arrays, and the changes in those laid likewise."""

    def arrays(cells: Array) -> tuple[Array, Any]:
        names = [name for name, _ in kernel.links]
        parts = jnp.split(cells, np.cumsum([shapes[name].size for name in names])[:-1])
        values = {name: part.reshape(shapes[name].shape) for name, part in zip(names, parts, strict=True)}
        rows = {name: each for name, each in kernel.outputs(values, observed).items() if isinstance(each, Rows)}
        found = {name: arrays_of(each, observed.get(name, values.get(name))) for name, each in rows.items()}
        return jnp.concatenate([each.ravel().astype(float) for each in jax.tree.leaves(found)]), (rows, found)

    changes = jax.vmap(lambda direction: jax.jvp(lambda at: arrays(at)[0], (cells,), (direction,))[1])(directions)
    return *arrays(cells)[1], changes
