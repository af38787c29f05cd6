import pickle

import numpy as np
import pytest
from scipy import stats

from xcalib import InputError
from xcalib.methods.specd.spqr import SPQR


def sample(rows, seed):
    """A curved mean and a growing spread, on scales far from [0, 1], with one useless input."""
    random = np.random.default_rng(seed)
    x = random.uniform([1000, -1e-4], [1010, 1e-4], (rows, 2))
    truth = stats.norm(280 + 4 * np.sin((x[:, 0] - 1000) / 2), 1 + (x[:, 0] - 1000) / 5)
    return x, truth.rvs(random_state=random), truth


@pytest.fixture(scope="module")
def fit():
    return SPQR().fit(*sample(20_000, 0)[:2])


def test_recovers_a_known_distribution_on_new_data(fit):
    x, y, truth = sample(3000, 1)
    levels = np.array([[0.05], [0.5], [0.95]])
    assert np.abs(fit.quantile(x, levels) - truth.ppf(levels)).mean() < 0.25
    assert np.abs(fit.cdf(x, y) - truth.cdf(y)).mean() < 0.025
    assert np.abs(fit.pdf(x, y) - truth.pdf(y)).mean() < 0.02
    assert fit.validation_loss == pytest.approx(truth.entropy().mean(), abs=0.08)


def test_recovers_two_modes_whose_shares_depend_on_x():
    random = np.random.default_rng(0)
    x = random.random(6000)
    fit = SPQR().fit(x, random.normal(np.where(random.random(6000) < x, -3, 3)))
    np.testing.assert_allclose(fit.cdf([0.2, 0.5, 0.8], 0), [0.2, 0.5, 0.8], atol=0.05)
    np.testing.assert_allclose(fit.pdf(0.5, [-3, 0, 3]), [0.2, 0.004, 0.2], atol=0.03)


def test_pdf_cdf_and_quantile_describe_one_distribution(fit):
    x, grid = [[1003, 0]], np.linspace(*fit.bounds, 2001)
    assert np.trapezoid(fit.pdf(x, grid), grid) == pytest.approx(1, abs=1e-4)
    levels = np.linspace(0, 1, 11)
    np.testing.assert_allclose(fit.cdf(x, fit.quantile(x, levels)), levels, atol=1e-9)
    assert fit.pdf(x, [0, 999]).tolist() == [0, 0]
    assert fit.cdf(x, [0, 999]).tolist() == [0, 1]


def test_missing_values_affect_only_their_rows(fit):
    x = np.ma.masked_equal([[1003, 0], [-9999, 0], [np.nan, 0], [1003, 0]], -9999)
    assert np.isnan(fit.quantile(x, [0.5, 0.5, 0.5, np.nan])).tolist() == [False, True, True, True]


def test_bounds_set_the_support_and_a_constant_input_is_ignored():
    x, y, _ = sample(300, 0)
    x[:, 1] = 0.1
    fit = SPQR(bounds=(250, 300), max_epochs=3).fit(x, y)
    np.testing.assert_allclose(fit.quantile(x[:1], [0, 1]), [250, 300])
    assert fit.cdf([[1003, 0.1]], 280) == fit.cdf([[1003, 50]], 280)
    assert "2 input(s), hidden (30, 20), 20 splines on [250, 300]; 3 epochs" in repr(fit)


def test_a_pickled_fit_gives_the_same_values(fit):
    x, y, _ = sample(20, 2)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fit)).cdf(x, y), fit.cdf(x, y))


@pytest.mark.parametrize(
    "option",
    [
        {"hidden": 30},
        {"hidden": (30, 0)},
        {"splines": 1},
        {"bounds": (1, 0)},
        {"bounds": (0, np.inf)},
        {"learning_rate": -1},
        {"batch_size": 2.5},
        {"max_epochs": 0},
        {"patience": None},
        {"validation_share": 1},
        {"seed": -1},
        {"engine": "jax"},
        {"device": "cuda"},
    ],
)
def test_a_bad_option_is_named(option):
    with pytest.raises(InputError, match=next(iter(option))):
        SPQR(**option)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: SPQR().fit([1, 2, 3], [1, 2]), "3 rows"),
        (lambda fit: SPQR().fit([], []), "at least 2"),
        (lambda fit: SPQR().fit([1, np.nan, 3], [1, 2, np.inf]), "2 row"),
        (lambda fit: SPQR().fit([1, 2], [5, 5]), "varies"),
        (lambda fit: SPQR().fit(["a", "b"], [1, 2]), "real numbers"),
        (lambda fit: SPQR().fit(np.zeros((2, 2, 2)), [1, 2]), "Reshape"),
        (lambda fit: SPQR(bounds=(0, 1)).fit([1, 2], [1, 2]), "Widen"),
        (lambda fit: fit.cdf([1, 2], 280), "column"),
        (lambda fit: fit.cdf([[np.inf, 0]], 280), "infinite"),
        (lambda fit: fit.pdf(np.zeros((3, 2)), [1, 2]), "do not match"),
        (lambda fit: fit.quantile([[1003, 0]], 95), "percentages"),
    ],
)
def test_bad_data_is_refused(fit, call, message):
    with pytest.raises(InputError, match=message):
        call(fit)
