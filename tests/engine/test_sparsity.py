"""Sparse algebra, against the same done densely."""

import numpy as np
import pytest
from scipy import sparse

import walleye_ad as wa
from walleye_ad.engine.laplace.arrow import from_products, probes
from walleye_ad.engine.laplace.cholesky import Cholesky
from walleye_ad.engine.laplace.ordering import order
from walleye_ad.engine.laplace.sparsity import coloured, find_pattern


def shuffled(matrix, hubs):
    """A positive definite matrix with this pattern and some dense rows, in a random order."""
    random, size = np.random.default_rng(1), matrix.shape[0] + hubs
    dense = random.uniform(0.1, 1, (size, size)) * np.pad(matrix.toarray() != 0, (0, hubs), constant_values=True)
    dense = (dense + dense.T) * random.choice([-1, 1], size)[:, None]
    dense = np.tril(dense) + np.tril(dense).T
    mixed = random.permutation(size)
    return (dense + np.diag(np.abs(dense).sum(axis=0) + 1))[mixed][:, mixed]


def chain(size):
    return sparse.diags_array([1.0] * 2, offsets=[0, 1], shape=(size, size))


def links(size, first, second):
    return sparse.coo_array((np.ones(len(first)), (first, second)), shape=(size, size)) + sparse.eye_array(size)


RANDOM = np.random.default_rng(0)
PATTERNS = {
    "uneven blocks": sparse.block_diag([np.ones((n, n)) for n in [3, 4, 2] * 120]),
    "band": sparse.diags_array([1.0] * 3, offsets=[0, 1, 2], shape=(1201, 1201)),
    "one": sparse.eye_array(1),
    "independent": sparse.eye_array(200),
    "dense": sparse.coo_array(np.ones((70, 70))),
    "field": sparse.kronsum(chain(23), chain(31)),
    "tree": links(700, np.arange(1, 700), RANDOM.integers(np.arange(1, 700))),
    "crossed thinly": links(500, RANDOM.integers(400, size=1500), 400 + RANDOM.integers(100, size=1500)),
    "crossed fully": links(360, *(np.indices((300, 60)).reshape(2, -1) + np.array([[0], [300]]))),
    "at random": links(400, *RANDOM.integers(400, size=(2, 700))),
}


@pytest.mark.parametrize("hubs", [0, 3])
@pytest.mark.parametrize("name", PATTERNS)
def test_the_sparse_factor_gives_what_the_dense_inverse_does(name, hubs):
    random, matrix = np.random.default_rng(2), shuffled(PATTERNS[name], hubs)
    upper = sparse.triu(matrix, format="csc")
    at = upper.indices, np.arange(len(matrix)).repeat(np.diff(upper.indptr))
    factor, inverse = Cholesky(upper, {}).factor(upper.data), np.linalg.inv(matrix)
    assert 2 * factor.half_log_determinant() == pytest.approx(np.linalg.slogdet(matrix)[1])
    right = random.normal(size=len(matrix))
    np.testing.assert_allclose(factor.solve(right), inverse @ right, atol=1e-13)
    np.testing.assert_allclose(factor.inverse(), inverse[at], atol=1e-13)
    deviates = factor.deviates(np.eye(len(matrix)))
    np.testing.assert_allclose(deviates.T @ deviates, inverse, atol=1e-13)
    changes = random.normal(size=(2, upper.nnz))
    for change, found in zip(changes, factor.inverse_changes(changes), strict=True):
        whole = np.zeros_like(matrix)
        whole[at] = whole[at[::-1]] = change
        np.testing.assert_allclose(found, -(inverse @ whole @ inverse)[at], atol=1e-13)


@pytest.mark.parametrize("corner", [-1.0, 0.0, np.nan])
def test_a_matrix_that_is_not_positive_definite_has_no_factor_even_after_one_that_was(corner):
    cholesky = Cholesky(sparse.csc_array(np.eye(3)), {})
    assert cholesky.factor(np.ones(3)).half_log_determinant() == 0
    factor = cholesky.factor(np.array([1, corner, 1]))
    assert np.isnan([factor.half_log_determinant(), *factor.solve(np.ones(3))]).all()


@pytest.mark.parametrize(("name", "most"), [("band", 12), ("field", 16), ("uneven blocks", 7), ("crossed fully", 64)])
def test_hidden_structure_is_found_and_few_probes_show_every_entry(name, most):
    matrix = shuffled(PATTERNS[name], 3)
    pattern = find_pattern(lambda vectors: vectors @ matrix, len(matrix))
    np.testing.assert_array_equal(pattern.toarray(), matrix != 0)
    colour, hub = coloured(pattern, [])
    assert colour.max() < most
    products, (row, column) = (colour == np.arange(colour.max() + 1)[:, None]) @ matrix, matrix.nonzero()
    read = np.where(hub[row], products[colour[row], column], products[colour[column], row])
    np.testing.assert_array_equal(read, matrix[row, column])


@pytest.mark.parametrize(("name", "expected"), [("uneven blocks", (360, 4, 3, False)), ("band", (601, 2, 3, True))])
def test_the_compiled_factor_of_blocks_and_a_border_is_the_dense_one(name, expected):
    matrix, asked = shuffled(PATTERNS[name], 3), []
    pattern = find_pattern(lambda vectors: asked.append(len(vectors)) or vectors @ matrix, len(matrix))
    assert sum(asked) < len(matrix) / 2
    shape, position = order(pattern, [], 10_000, np.full(len(matrix), -1))
    assert shape == expected
    ordered = np.eye(shape.size)
    ordered[np.ix_(position, position)] = matrix
    right = np.random.default_rng(2).normal(size=shape.size)

    def worked(ordered):
        factor = from_products(shape, probes(shape) @ ordered).factor()
        return factor.half_log_determinant(), factor.solve(right)

    determinant, solved = wa.jit(worked)(ordered)
    assert 2 * determinant == pytest.approx(np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(solved, np.linalg.solve(ordered, right), atol=1e-12)


def test_many_effects_with_no_structure_are_refused_early():
    with pytest.raises(wa.InputError, match="20,000 random effects are tied to too many others"):
        find_pattern(lambda vectors: vectors.sum(axis=1, keepdims=True) + vectors, 20_000)


def test_a_factor_in_panels_is_that_of_the_dense_matrix():
    line = sparse.diags_array([-0.4, 1.2, -0.4], offsets=[-1, 0, 1], shape=(6, 6))
    upper = sparse.triu(sparse.kron(sparse.kron(line, line), sparse.kron(line, line)), format="csc").sorted_indices()
    upper.eliminate_zeros()
    dense, symbolic, right = (upper + sparse.triu(upper, 1).T).toarray(), {}, np.cos(np.arange(6**4))
    factor = Cholesky(upper, symbolic).factor(upper.data)
    assert "in panels" in symbolic
    assert factor.half_log_determinant() == pytest.approx(np.linalg.slogdet(dense)[1] / 2)
    assert factor.solve(right) == pytest.approx(np.linalg.solve(dense, right))
    assert factor.inverse() == pytest.approx(np.linalg.inv(dense)[upper.tocoo().coords])
    assert factor.whitened(factor.deviates(right[None]))[0] == pytest.approx(right)
    assert not Cholesky(upper, symbolic).factor(-upper.data).positive
