import numpy as np
import pytest
from scipy import sparse

import walleye_ad as wa
from walleye_ad.inference.arrow import from_products, probes
from walleye_ad.inference.sparsity import find_pattern, order


def shuffled(matrix, hubs):
    """A positive definite matrix with this pattern and some dense rows, in a random order."""
    random, size = np.random.default_rng(1), matrix.shape[0] + hubs
    dense = random.uniform(0.1, 1, (size, size)) * np.pad(matrix.toarray() != 0, (0, hubs), constant_values=True)
    dense = (dense + dense.T) * random.choice([-1, 1], size)[:, None]
    dense = np.tril(dense) + np.tril(dense).T
    mixed = random.permutation(size)
    return (dense + np.diag(np.abs(dense).sum(axis=0) + 1))[mixed][:, mixed]


PATTERNS = {
    "uneven blocks": (sparse.block_diag([np.ones((n, n)) for n in [3, 4, 2] * 120]), (360, 4, 3, False)),
    "band": (sparse.diags_array([1.0] * 3, offsets=[0, 1, 2], shape=(1201, 1201)), (601, 2, 3, True)),
}


@pytest.mark.parametrize("name", PATTERNS)
def test_hidden_structure_is_found_and_its_factor_is_the_dense_one(name):
    matrix, expected = shuffled(PATTERNS[name][0], 3), PATTERNS[name][1]
    size, asked = len(matrix), []
    pattern = find_pattern(lambda vectors: asked.append(len(vectors)) or vectors @ matrix, size)
    np.testing.assert_array_equal(pattern.toarray(), matrix != 0)
    assert sum(asked) < size / 2
    shape, position = order(pattern, np.zeros(size, bool), [], 10_000)
    assert shape == expected
    ordered = np.eye(shape.size)
    ordered[np.ix_(position, position)] = matrix
    right = np.random.default_rng(2).normal(size=shape.size)

    def worked(ordered):
        factor = from_products(shape, probes(shape) @ ordered).factor()
        return factor.half_log_determinant(), factor.solve(right), factor.band_variances()

    determinant, solved, variances = wa.jit(worked)(ordered)
    assert 2 * determinant == pytest.approx(np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(solved, np.linalg.solve(ordered, right), atol=1e-12)
    np.testing.assert_allclose(variances, np.diag(np.linalg.inv(ordered[: shape.band, : shape.band])))


def test_many_effects_with_no_structure_are_refused_early():
    with pytest.raises(wa.InputError, match="20,000 random effects have too little block or band structure"):
        find_pattern(lambda vectors: vectors.sum(axis=1, keepdims=True) + vectors, 20_000)
