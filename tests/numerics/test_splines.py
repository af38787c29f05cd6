import numpy as np
import pytest
from scipy.interpolate import BSpline

from xcalib.numerics.splines import mixture_cdf, mixture_pdf, mixture_quantile


def repeat(shares, n):
    return np.repeat(np.float32(shares)[:, None], n, axis=1)


@pytest.mark.parametrize("count", [2, 3, 20])
def test_mixture_matches_scipy(count):
    random = np.random.default_rng(count)
    shares = np.float32(random.gamma(1, size=count))
    knots = np.r_[0, np.linspace(0, 1, count), 1]
    density = BSpline(knots, shares / shares.sum(dtype=float) * 2 / (knots[2:] - knots[:-2]), 1)
    y = np.r_[knots, random.random(200)]
    u = density.antiderivative()(y)
    np.testing.assert_allclose(mixture_pdf(repeat(shares, len(y)), y), density(y), atol=1e-12)
    np.testing.assert_allclose(mixture_cdf(repeat(shares, len(y)), y), u, atol=1e-12)
    np.testing.assert_allclose(mixture_quantile(repeat(shares, len(y)), u), y, atol=1e-10)


def test_quantiles_stay_ordered_across_empty_intervals():
    u = np.linspace(0, 1, 101)
    shares = repeat([0, 0, 1, 0, 0, 0, 1, 0, 0], len(u))
    y = mixture_quantile(shares, u)
    assert (np.diff(y) > 0).all()
    np.testing.assert_allclose(mixture_cdf(shares, y), u, atol=1e-12)


def test_values_outside_the_unit_interval_or_missing():
    values = np.array([-np.inf, -0.1, 1.1, np.inf, np.nan])
    shares = repeat([1, 2, 3], 5)
    np.testing.assert_array_equal(mixture_pdf(shares, values), [0, 0, 0, 0, np.nan])
    np.testing.assert_array_equal(mixture_cdf(shares, values), [0, 0, 1, 1, np.nan])
    np.testing.assert_allclose(mixture_quantile(shares, values), [0, 0, 1, 1, np.nan])


def test_too_few_columns_are_refused():
    with pytest.raises(ValueError, match="a column for each"):
        mixture_cdf(repeat([1, 1], 2), np.zeros(3))
