"""Terms that a user declares row by row, and how their inputs follow from the parameters."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...engine.problem import LinearPredictor, RowTerm
from ...engine.programs.program import Static
from ...engine.programs.traces import Trace
from ...errors import InputError
from ...likelihood import AbstractDistribution
from ...parameters.links import Link
from ...parameters.mapping import CellMap

_MOST_INPUTS = 24  # that a row can be differentiated in four times
_STRIDES = (1, 2, 3, 5, 11, 23, 47, 101, 211, 431, 863)


class Rows(eqx.Module):
    """A term that is a sum over rows, each of which depends on only a few numbers. Random effects then fit faster.

    Args:
        function: Of one row's inputs, by name. It returns that row's part of minus the log-likelihood, or else the
            distribution of the one number that the row observes. It may also use parameters that all rows share.
        inputs: Arrays whose first axis is the rows. Each is data, or cells picked from a parameter, or a linear
            function of parameters whose scale is "identity".
    """

    trace: Trace = eqx.field(static=True)
    inputs: dict[str, Array]
    shared: list[Array]

    def __init__(self, function: Callable[..., Any], /, **inputs: Any) -> None:
        self.inputs = {name: jnp.asarray(each) for name, each in inputs.items()}
        if len({each.shape[:1] for each in self.inputs.values()}) != 1 or not all(
            each.ndim for each in self.inputs.values()
        ):
            shapes = {name: each.shape for name, each in self.inputs.items()}
            raise InputError(f"every input of wa.Rows needs one first axis of rows, but their shapes are {shapes}.")
        row = {name: jax.ShapeDtypeStruct(each.shape[1:], each.dtype) for name, each in self.inputs.items()}
        closed, result = jax.make_jaxpr(lambda row: function(**row), return_shape=True)(row)
        if any(leaf.shape for leaf in jax.tree.leaves(result)) or isinstance(result, Mapping | tuple | list):
            raise InputError("the function of wa.Rows must return one number, or the distribution of one.")
        self.trace, self.shared = Trace.of(function, closed, jax.tree.structure(result)), list(closed.consts)

    def whole(self) -> Any:
        """The distribution of all the rows, or their sum."""
        found = jax.vmap(lambda row: self.trace.replay(self.shared, row))(self.inputs)
        return found if isinstance(found, AbstractDistribution) else found.sum()


def row_term(trace: Static[Trace], names: Static[tuple[str, ...]], count: Static[int], **row: Any) -> Array:
    shared = [row[f"shared {number}"] for number in range(count.value)]
    found = trace.value.replay(shared, {name: row[f"own {name}"] for name in names.value})
    return -found.log_density(row["observed"]) if isinstance(found, AbstractDistribution) else found


def arrays_of(rows: Rows, observed: Any = None) -> dict[str, Array]:
    """Under the names that `row_term` takes, with the row last."""
    count = len(next(iter(rows.inputs.values())))
    found = {f"own {name}": jnp.moveaxis(each, 0, -1) for name, each in rows.inputs.items()}
    found |= {
        f"shared {n}": jnp.broadcast_to(jnp.asarray(each)[..., None], (*jnp.shape(each), count))
        for n, each in enumerate(rows.shared)
    }
    return found | ({} if observed is None else {"observed": observed})


def jacobian(changes: Callable[[np.ndarray], np.ndarray], sizes: list[int]) -> tuple[np.ndarray, ...]:
    """The rows, columns and values of a sparse matrix, from its products with rows over parameters of these sizes.

    Columns a stride apart are probed together, once plainly and once times their number, which shows each lone entry.
    """
    found, random = [], np.random.default_rng(0)
    for first, size in zip(np.cumsum([0, *sizes]), sizes, strict=False):
        numbers, check = np.arange(size), random.uniform(1, 2, size)

        def products(rows: np.ndarray, first: int = first, size: int = size) -> np.ndarray:
            return changes(np.pad(rows, ((0, 0), (first, sum(sizes) - first - size))))

        due = products(check[None])[0]
        for stride in (*(each for each in _STRIDES if 8 * each < size), size):
            probes = 1.0 * (numbers % stride == np.arange(stride)[:, None])
            plain = products(probes)
            probe, row = np.nonzero(plain)
            value = plain[probe, row]
            column = (
                probe
                if stride == size
                else np.round(products(probes * numbers)[probe, row] / value).clip(0, size - 1).astype(int)
            )
            if np.allclose(np.bincount(row, value * check[column], len(due)), due, 1e-11, 1e-13):
                break
        found.append((row, first + column, value))
    return tuple(map(np.concatenate, zip(*found, strict=True)))


def as_input(at_zero: np.ndarray, entries: tuple[np.ndarray, ...], cells: CellMap, links: np.ndarray) -> Any:
    """A linear function of the parameters' cells as a row term takes it, or None if it cannot."""
    place, cell, weight = entries
    slot, known = cells.slot[cell], cells.fixed[cell]
    if (links[cell][slot >= 0] == Link.IDENTITY).all():
        offset = at_zero + np.bincount(place, weight * known * (slot < 0), at_zero.size).reshape(at_zero.shape)
        return (
            LinearPredictor(offset, place[slot >= 0], slot[slot >= 0], weight[slot >= 0])
            if (slot >= 0).any()
            else offset
        )
    if (weight != 1).any() or at_zero.flat[place].any() or len(set(place.tolist())) < len(place) or np.ptp(links[cell]):
        return None
    slots, fixed = np.full(at_zero.shape, -1), at_zero.copy()
    slots.flat[place], fixed.flat[place] = slot, known
    return CellMap(slots, fixed, False)


def as_term(rows: Rows, given: Mapping[str, Any]) -> RowTerm | None:
    """From each of its arrays as data, or as `as_input` gives it."""
    inputs = {name: each for name, each in given.items() if isinstance(each, CellMap | LinearPredictor)}
    shapes = [(each.fixed if isinstance(each, CellMap) else each.offset).shape[:-1] for each in inputs.values()]
    if any(each is None for each in given.values()) or not 0 < sum(map(np.prod, shapes)) <= _MOST_INPUTS:
        return None
    data = {"trace": Static(rows.trace), "names": Static(tuple(rows.inputs)), "count": Static(len(rows.shared))}
    return RowTerm(row_term, inputs, data | {name: each for name, each in given.items() if name not in inputs})
