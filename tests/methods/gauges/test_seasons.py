import numpy as np
from scipy.special import ndtri

from xcalib.methods.gauges.seasons import monthly_offsets

MONTH = np.repeat(np.arange(1, 12), 600)  # no December
NOISE = 2 * np.random.default_rng(0).normal(size=(len(MONTH), 1)) + np.zeros(3)
MEAN, VARIANCE = np.zeros(NOISE.shape), np.full(NOISE.shape, 4.0)


def test_known_offsets_are_recovered_from_values_and_from_signs():
    truth = np.append(2 * ndtri(np.linspace(0.1, 0.9, 11)), 0)
    values = truth[MONTH - 1, None] + NOISE
    for given, is_binary in ((values, False), ((values > 0) * 1.0, True)):
        given[::2, 0] = given[::50] = np.nan
        found = monthly_offsets(MEAN, VARIANCE, given, MONTH, is_binary)
        np.testing.assert_allclose(found, truth, atol=0.35)
        assert abs(found[11]) < 1e-9


def test_months_that_differ_by_chance_are_shrunk_although_the_gauges_agree():
    raw = NOISE[:, 0].reshape(11, -1).mean(axis=1)
    assert np.abs(monthly_offsets(MEAN, VARIANCE, NOISE, MONTH, False)).max() < 0.5 * np.abs(raw).max()
