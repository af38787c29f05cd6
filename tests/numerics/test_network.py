import numpy as np
import pytest
from scipy.special import softmax

from xcalib.numerics import network, splines

FUNCTIONS = [network.pdf, network.cdf, network.quantile]


def example(sizes, rows):
    random, sizes = np.random.default_rng(0), np.array(sizes)
    weights = np.float32(random.normal(0, 0.3, network.weight_count(sizes)))
    return weights, sizes, np.float32(random.normal(size=(rows, sizes[0]))), random.random(rows)


@pytest.mark.parametrize("sizes", [(10, 30, 20, 20), (3, 2), (1, 1, 5), (0, 4, 6), (19, 7, 18, 5, 33)])
@pytest.mark.parametrize("rows", [0, 1, 17, 333])
def test_matches_dense_algebra(sizes, rows):
    weights, sizes, x, y = example(sizes, rows)
    values = x.astype(float)
    for layer in network.split_layers(weights, sizes):
        logits = values @ layer[:-1] + layer[-1]
        values = np.maximum(logits, 0)
    shares = np.ascontiguousarray(softmax(logits, axis=1).T, np.float32)
    mixtures = [splines.mixture_pdf, splines.mixture_cdf, splines.mixture_quantile]
    for function, mixture in zip(FUNCTIONS, mixtures, strict=True):
        np.testing.assert_allclose(function(weights, sizes, x, y), mixture(shares, y), rtol=1e-4)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_a_row_depends_on_itself_alone(function):
    weights, sizes, x, y = example((10, 16, 16, 20), 200)
    x[3, 2] = y[90] = np.nan
    together = function(weights, sizes, x, y)
    alone = [function(weights, sizes, x[i : i + 1], y[i : i + 1])[0] for i in range(200)]
    np.testing.assert_array_equal(together, alone)
    assert np.flatnonzero(np.isnan(together)).tolist() == [3, 90]


def test_extreme_inputs_still_give_a_distribution():
    weights, sizes, x, u = example((10, 16, 16, 20), 200)
    x *= 1e6
    y = network.quantile(weights, sizes, x, u)
    np.testing.assert_allclose(network.cdf(weights, sizes, x, y), u, atol=1e-9)
    assert (network.pdf(weights, sizes, x, u) > 0).all()


def test_the_start_is_about_uniform():
    _, sizes, x, y = example((22, 30, 20, 20), 500)
    np.testing.assert_allclose(network.cdf(network.initial_weights(sizes, 1), sizes, x, y), y, atol=0.03)


def test_mismatched_shapes_are_refused():
    weights, sizes, x, y = example((3, 4, 5), 10)
    with pytest.raises(ValueError, match="weights"):
        network.cdf(weights[1:], sizes, x, y)
    with pytest.raises(ValueError, match="one row for each"):
        network.cdf(weights, sizes, x, y[1:])
    with pytest.raises(ValueError, match="one column for each"):
        network.cdf(weights, sizes, x[:, 1:].copy(), y)
