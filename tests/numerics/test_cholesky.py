import numpy as np
import pytest
from scipy.spatial import KDTree

from xcalib.numerics.cholesky import Pattern


def random_matrix(size, radius, seed=0):
    rng = np.random.default_rng(seed)
    points = rng.random((size, 2))
    pairs = KDTree(points).query_pairs(radius, output_type="ndarray")
    pattern = Pattern.of(pairs[:, 0], pairs[:, 1], points)
    values = rng.normal(size=len(pattern.row))
    values[:size] = 0
    values[:size] = abs(pattern.to_sparse(values)).sum(axis=1) + 0.1
    return pattern, values


@pytest.mark.parametrize(("size", "radius"), [(1, 1), (30, 0.3), (500, 0.1), (300, 0.02), (120, 2)])
def test_agrees_with_dense_algebra(size, radius):
    pattern, values = random_matrix(size, radius)
    extra, vectors = np.linspace(0, 1, size), np.random.default_rng(1).normal(size=(3, size))
    dense = pattern.to_sparse(values).toarray()
    np.testing.assert_allclose(pattern.multiply(values, vectors[0]), dense @ vectors[0], atol=1e-10)
    factor, inverse = pattern.factorize(values, extra), np.linalg.inv(dense + np.diag(extra))
    assert factor.log_determinant == pytest.approx(-np.linalg.slogdet(inverse)[1])
    np.testing.assert_allclose(factor.solve(vectors), vectors @ inverse, atol=1e-12)
    np.testing.assert_allclose(factor.selected_inverse(), inverse[pattern.row, pattern.column], atol=1e-12)
    root = factor.sample(np.eye(size))
    np.testing.assert_allclose(root.T @ root, inverse, atol=1e-12)


def test_entries_are_found_from_either_triangle():
    pattern, values = random_matrix(200, 0.1)
    np.testing.assert_array_equal(pattern.find(pattern.column, pattern.row), np.arange(len(values)))


@pytest.mark.parametrize("bad", [-1.0, np.nan])
def test_indefinite_matrices_and_wrong_sizes_are_refused(bad):
    pattern, values = random_matrix(200, 0.1)
    with pytest.raises(ValueError, match="Expected"):
        pattern.factorize(values[1:])
    with pytest.raises(ValueError, match="Expected"):
        pattern.factorize(values).solve(np.ones(199))
    values[77] = bad
    with pytest.raises(np.linalg.LinAlgError):
        pattern.factorize(values)
