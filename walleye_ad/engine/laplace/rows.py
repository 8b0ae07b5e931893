"""A model's objective as sums over rows, whose inputs are linear in the vector.

That needs the effects centred: each in its own units, as its deviation from its mean. The Laplace approximation is
the same in either form, as one is a multiple of the other.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import sparse

from ...parameters.forms import Effects, Lookup, effect_log_density, serial_step
from ...parameters.links import Link
from ...parameters.mapping import ParameterMap, unlinked
from ...parameters.priors import Priors
from ..problem import LinearPredictor, Problem, RowTerm

LEAST_LOG_SD = -250.0  # stands in for an sd of 0, whose effects have no density
_NATURAL = {Link.IDENTITY: jnp.asarray, Link.LOG: jnp.exp, Link.LOGIT: jax.nn.sigmoid, Link.CORRELATION: jnp.tanh}


class Affine(NamedTuple):
    """matrix @ vector + offset."""

    matrix: sparse.csr_array
    offset: np.ndarray

    def at(self, vector: np.ndarray) -> np.ndarray:
        return self.matrix @ vector + self.offset

    def taken(self, slots: np.ndarray, fixed: Any = 0.0) -> "Affine":
        """These of its results, or `fixed` for a slot of -1."""
        matrix, lengths = self.matrix, np.where(slots < 0, 0, np.diff(self.matrix.indptr)[slots])
        ends = np.append(0, np.cumsum(lengths))
        at = np.arange(ends[-1]) + (matrix.indptr[:-1][slots] - ends[:-1]).repeat(lengths)
        chosen = sparse.csr_array((matrix.data[at], matrix.indices[at], ends), shape=(len(slots), matrix.shape[1]))
        return Affine(chosen, np.where(slots < 0, fixed, self.offset[slots]))


class RowFunction(eqx.Module):
    """A term as a function of a matrix, whose columns are its rows' inputs on their scales of estimation."""

    function: Callable[..., Array] = eqx.field(static=True)
    inputs: tuple[tuple[str, tuple[int, ...], Link], ...] = eqx.field(static=True)  # each one's name, shape and link
    data: dict[str, Any]

    def by_row(self, at: Float[Array, "input row"]) -> Float[Array, " row"]:
        ends = np.cumsum([math.prod(shape) for _, shape, _ in self.inputs])
        inputs = {
            name: _NATURAL[link](part).reshape(*shape, -1)
            for (name, shape, link), part in zip(self.inputs, jnp.split(at, ends[:-1]), strict=True)
        }
        return jax.vmap(lambda row: self.function(**row), -1)(inputs | self.data)

    def objective(self, at: Float[Array, "input row"]) -> Array:
        return self.by_row(at).sum()


class Rows(NamedTuple):
    function: RowFunction
    inputs: Affine  # by input and then by row
    length: int


class _Input(NamedTuple):
    scaled: Affine
    shape: tuple[int, ...]  # with the row last
    link: Link = Link.IDENTITY


def _rows(function: Callable[..., Array], inputs: dict[str, _Input], data: dict[str, Any]) -> Rows:
    described = tuple((name, each.shape[:-1], each.link) for name, each in inputs.items())
    matrices, offsets = zip(*(each.scaled for each in inputs.values()), strict=True)
    stacked = Affine(sparse.vstack(matrices, format="csr"), np.concatenate(offsets))
    return Rows(RowFunction(function, described, data), stacked, next(iter(inputs.values())).shape[-1])


def _of_kernel(term: RowTerm, realised: Affine, links: np.ndarray) -> Rows:
    """Cells that are known in every row join the data, so that nothing is differentiated in them."""
    inputs, data = {}, dict(term.data)
    for name, each in term.inputs.items():
        if isinstance(each, LinearPredictor):
            weights = sparse.csr_array((each.weight, (each.place, each.slot)), shape=(each.offset.size, len(links)))
            scaled = Affine(weights @ realised.matrix, weights @ realised.offset + each.offset.ravel())
            inputs[name] = _Input(scaled, each.offset.shape)
        elif each.slot is None or (each.slot < 0).all():
            data[name] = each.fixed
        else:
            link = Link(links[each.slot.max()])
            inputs[name] = _Input(
                realised.taken(each.slot.ravel(), link.scaled(each.fixed).ravel()), each.slot.shape, link
            )
    return _rows(term.function, inputs, data)


def independent_effect(deviation: Array, log_sd: Array) -> Array:
    return log_sd - effect_log_density(deviation * jnp.exp(-log_sd))


def serial_effect(
    deviation: Array, log_sd: Array, correlation: Array, gap: Array, walk: Array, follows: Array
) -> Array:
    """The deviations and sds are of an effect and of the one before it."""
    effect, previous = deviation * jnp.exp(-log_sd)
    return log_sd[0] - effect_log_density(effect, previous, *serial_step(correlation, gap, walk, follows))


def prior(scaled: Array, link: Array, priors: Priors) -> Array:
    return -priors.log_density(unlinked(scaled, link))


def _of_effects(effects: Effects, followed: Affine, log_sd: Affine) -> Rows:
    own, series = np.flatnonzero(effects.drawn), effects.series
    if series is None:
        inputs = {"deviation": followed.taken(own), "log_sd": log_sd.taken(own)}
        return _rows(independent_effect, {name: _Input(each, own.shape) for name, each in inputs.items()}, {})
    previous, gap, walk = (np.asarray(each)[own] for each in (series.previous, series.gap, series.walk))
    both, shape = np.concatenate([own, previous]), (2, len(own))
    serial = {
        "deviation": _Input(followed.taken(both), shape),
        "log_sd": _Input(log_sd.taken(both), shape),
        "correlation": _Input(_looked_up(series.correlation, followed).taken(own), own.shape, Link.CORRELATION),
    }
    return _rows(serial_effect, serial, {"gap": gap, "walk": walk, "follows": previous >= 0})


def _looked_up(lookup: Lookup, followed: Affine) -> Affine:
    return followed.taken(np.asarray(lookup.slot), lookup.fixed)


def _followed(parameters: ParameterMap) -> Affine:
    """The vector with the entries that follow others filled in."""
    size, carried = len(parameters.link), parameters.carried
    if carried is None:
        return Affine(sparse.eye_array(size, format="csr"), np.zeros(size))
    follows, loadings = np.asarray(carried.follows), np.asarray(carried.loadings)
    row, error = np.nonzero(loadings * follows[:, None])
    led = sparse.csr_array((loadings[row, error], (row, np.asarray(carried.errors)[error])), shape=(size, size))
    return Affine(led + sparse.diags_array(1.0 * ~follows, format="csr"), np.where(follows, carried.centre, 0.0))


def as_rows(problem: Problem, inner: np.ndarray) -> tuple[list[Rows], Affine] | None:
    """The terms, and each entry's log sd, which is 0 unless it is an effect. None if the model has no such form."""
    parameters, links = problem.parameters, np.asarray(problem.parameters.link)
    terms = problem.kernel.row_terms(parameters.cells, problem.observed)
    if terms is None or parameters.curves is not None or parameters.penalties is not None:
        return None
    realised = followed = _followed(parameters)
    log_sd, found = followed.taken(np.full(len(links), -1)), []
    if (effects := parameters.effects) is not None:
        mean, log_sd = (_looked_up(each, followed) for each in (effects.mean, effects.log_sd))
        if log_sd.matrix[:, inner].nnz:
            return None
        log_sd = log_sd._replace(offset=np.maximum(log_sd.offset, LEAST_LOG_SD))
        realised = Affine(followed.matrix + mean.matrix, followed.offset + mean.offset)
        found += [_of_effects(effects, followed, log_sd)] if effects.drawn.any() else []
    if (priors := parameters.priors) is not None:
        own = np.flatnonzero(priors.used)
        data = {"link": links[own], "priors": Priors(*(each[..., own] for each in priors))}
        found.append(_rows(prior, {"scaled": _Input(followed.taken(own), own.shape)}, data))
    found = [*(_of_kernel(term, realised, links) for term in terms), *found]
    # A known cell may lie just outside the range of its link, and so have no value on that scale.
    return None if any(np.isnan(each.inputs.offset).any() for each in found) else (found, log_sd)
