"""Symmetric matrices that are block diagonal or block tridiagonal, but for a dense border."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float


class Shape(NamedTuple):
    blocks: int
    width: int  # of each block
    border: int
    coupled: bool  # whether each block meets the one before it

    @property
    def band(self) -> int:
        return self.blocks * self.width

    @property
    def size(self) -> int:
        return self.band + self.border

    @property
    def colours(self) -> int:
        """How many products with the matrix show every entry."""
        return self.width * (3 if self.coupled else 1) * (self.blocks > 0) + self.border


def _t(matrices: Array) -> Array:
    return jnp.swapaxes(matrices, -1, -2)


def _times(left: Array, right: Array) -> Array:
    return left * right if left.shape[-1] == 1 else left @ right


def _inverse_root(matrices: Array) -> Array:
    """The inverse of each lower Cholesky factor. NaN where there is none."""
    if matrices.shape[-1] == 1:
        return jax.lax.rsqrt(matrices)
    identity = jnp.broadcast_to(jnp.eye(matrices.shape[-1]), matrices.shape)
    return solve_triangular(jnp.linalg.cholesky(matrices), identity, lower=True)


class Factor(NamedTuple):
    """The lower Cholesky factor L, with its diagonal blocks held inverted."""

    inverse: Float[Array, "block row column"]
    below: Float[Array, "block row column"] | None
    edge: Float[Array, "band border"]
    corner: Float[Array, "border border"]

    def half_log_determinant(self) -> Float[Array, ""]:
        return jnp.log(jnp.diagonal(self.corner)).sum() - jnp.log(jnp.diagonal(self.inverse, 0, 1, 2)).sum()

    def forward_band(self, right: Float[Array, "band column"]) -> Float[Array, "band column"]:
        parts = right.reshape(*self.inverse.shape[:2], right.shape[1])
        if self.below is None:
            return _times(self.inverse, parts).reshape(right.shape)

        def down(last: Array, block: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            inverse, below, part = block
            found = _times(inverse, part - _times(below, last))
            return found, found

        return jax.lax.scan(down, jnp.zeros_like(parts[0]), (self.inverse, self.below, parts))[1].reshape(right.shape)

    def _corner(self, right: Array, trans: int) -> Array:
        return solve_triangular(self.corner, right, trans, lower=True) if len(right) else right

    def backward(self, right: Float[Array, "size column"]) -> Float[Array, "size column"]:
        """x in L'x = right. For a unit vector, x is one standard deviation long if the matrix is a precision."""
        band = len(self.edge)
        border = self._corner(right[band:], 1)
        parts = (right[:band] - self.edge @ border).reshape(*self.inverse.shape[:2], right.shape[1])
        if self.below is None:
            parts = _times(_t(self.inverse), parts)
        else:

            def up(pulled: Array, block: tuple[Array, Array, Array]) -> tuple[Array, Array]:
                inverse, below, part = block
                found = _times(_t(inverse), part - pulled)
                return _times(_t(below), found), found

            parts = jax.lax.scan(up, jnp.zeros_like(parts[0]), (self.inverse, self.below, parts), reverse=True)[1]
        return jnp.concatenate([parts.reshape(band, right.shape[1]), border])

    def solve(self, right: Float[Array, " size"]) -> Float[Array, " size"]:
        band = self.forward_band(right[: len(self.edge), None])
        border = self._corner(right[len(self.edge) :, None] - self.edge.T @ band, 0)
        return self.backward(jnp.concatenate([band, border]))[:, 0]


class Arrow(NamedTuple):
    diagonal: Float[Array, "block row column"]
    below: Float[Array, "block row column"] | None  # each block's rows against the columns of the one before
    edge: Float[Array, "band border"]
    corner: Float[Array, "border border"]

    @classmethod
    def zeros(cls, shape: Shape) -> "Arrow":
        blocks = jnp.zeros((shape.blocks, shape.width, shape.width))
        below = blocks if shape.coupled else None
        return cls(blocks, below, jnp.zeros((shape.band, shape.border)), jnp.zeros((shape.border, shape.border)))

    def main_diagonal(self) -> Float[Array, " size"]:
        return jnp.concatenate([jnp.diagonal(self.diagonal, 0, 1, 2).ravel(), jnp.diagonal(self.corner)])

    def plus_diagonal(self, added: Float[Array, " size"]) -> "Arrow":
        band, (blocks, width, _) = len(self.edge), self.diagonal.shape
        return self._replace(
            diagonal=self.diagonal + added[:band].reshape(blocks, width, 1) * jnp.eye(width)[None],
            corner=self.corner + added[band:, None] * jnp.eye(len(self.corner)),
        )

    def factor(self) -> Factor:
        """It holds NaN unless the matrix is positive definite."""
        if self.below is None:
            inverse, below = _inverse_root(self.diagonal), None
        else:

            def down(last: Array, block: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
                below = _times(block[1], _t(last))
                inverse = _inverse_root(block[0] - _times(below, _t(below)))
                return inverse, (inverse, below)

            inverse, below = jax.lax.scan(down, jnp.zeros_like(self.diagonal[0]), (self.diagonal, self.below))[1]
        band = Factor(inverse, below, self.edge, self.corner)
        if not len(self.corner):
            return band
        edge = band.forward_band(self.edge)
        return band._replace(edge=edge, corner=jnp.linalg.cholesky(self.corner - edge.T @ edge))


def probes(shape: Shape) -> Float[Array, "colour size"]:
    """Vectors whose products with a matrix of this shape show every entry."""
    period, position = shape.colours - shape.border, jnp.arange(shape.size)
    colour = jnp.where(position < shape.band, position % max(period, 1), position - shape.band + period)
    return (jnp.arange(shape.colours)[:, None] == colour[None]).astype(float)


def from_products(shape: Shape, products: Float[Array, "colour size"]) -> Arrow:
    """The matrix that gave these products with `probes`."""
    period = shape.colours - shape.border
    edge, corner = products[period:, : shape.band].T, products[period:, shape.band :]
    if not shape.blocks:
        return Arrow.zeros(shape)._replace(corner=corner)
    seen = products[:period, : shape.band].reshape(-1, shape.width, shape.blocks, shape.width).transpose(0, 2, 3, 1)
    if not shape.coupled:
        return Arrow(seen[0], None, edge, corner)
    turn = (jnp.arange(shape.blocks)[None] - jnp.arange(3)[:, None])[..., None, None] % 3
    return Arrow(jnp.where(turn == 0, seen, 0.0).sum(0), jnp.where(turn == 1, seen, 0.0).sum(0), edge, corner)
