import numpy as np
import pytest
from scipy.signal import lfilter

from xcalib.numerics.chains import effective_size, r_hat

NOISE = np.random.default_rng(0).standard_normal((4, 5000, 2))


def test_effective_size_of_an_autoregression_is_the_closed_form():
    draws = np.stack([NOISE[..., 0], lfilter([1], [1, -0.8], NOISE[..., 1], axis=1)], axis=-1)
    assert effective_size(draws) == pytest.approx([20000, 20000 * 0.2 / 1.8], rel=0.15)


def test_r_hat_notices_a_shifted_chain_a_wider_chain_and_a_drift():
    draws, first = NOISE[..., 0], np.arange(4)[:, None] == 0
    assert r_hat(draws) < 1.005
    for faulty in (draws + first, draws * (1 + 3 * first), draws + np.linspace(0, 2, 5000)):
        assert r_hat(faulty) > 1.05


def test_a_constant_has_no_diagnostics_and_leaves_the_others_alone():
    draws = NOISE * [0, 1]
    for diagnostic in (r_hat, effective_size):
        np.testing.assert_array_equal(diagnostic(draws), [np.nan, diagnostic(NOISE[..., 1])])
