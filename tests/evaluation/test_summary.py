import numpy as np
import pytest
from scipy.stats import wasserstein_distance

from xcalib.data.synthetic import synthetic_climate
from xcalib.evaluation.summary import summarize


def test_scores_match_direct_calculations():
    ref, hist, _ = synthetic_climate(shape=(1, 2), train_years=10, future_years=1)
    scores = {score.name: score for score in summarize(hist, ref, ref)}
    assert len(scores) == 8 and all(score.after == 0 for score in scores.values())

    def anomalies(ds):
        monthly = ds.groupby("time.month")
        return (monthly - monthly.mean()).isel(lat=0)

    def error(statistic):
        return np.mean([abs(statistic(anomalies(hist), i) - statistic(anomalies(ref), i)) for i in (0, 1)])

    distances = [wasserstein_distance(hist.tas[:, 0, i] - 273.15, ref.tas[:, 0, i]) for i in (0, 1)]
    expected = {
        "tas: Wasserstein distance (degC)": np.mean(distances),
        "pr: dry-day share": abs((hist.pr * 86400 < 1).mean("time") - (ref.pr < 1).mean("time")).mean(),
        "tas: spatial correlation": error(lambda a, _: np.corrcoef(a.tas.T)[0, 1]),
        "pr: lag-1 correlation": error(lambda a, i: np.corrcoef(a.pr[1:, i], a.pr[:-1, i])[0, 1]),
        "tas and pr: correlation": error(lambda a, i: np.corrcoef(a.tas[:, i], a.pr[:, i])[0, 1]),
    }
    for name, value in expected.items():
        assert scores[name].before == pytest.approx(float(value), rel=0.01), name


def test_a_large_masked_grid_is_sampled_alike_from_numpy_and_dask():
    ref, hist, _ = synthetic_climate(shape=(20, 20), train_years=1, future_years=1)
    ref, shapes = ref.where(ref.lon > 2), []

    def compute(array):
        shapes.append(array.shape)
        return array.compute()

    scores = summarize(hist.chunk(lat=7), hist.chunk(time=100, lon=9), ref.chunk(), compute=compute)
    assert scores == summarize(hist, hist, ref)
    assert all(score.before == score.after > 0 for score in scores)
    assert 16 <= shapes[0][-1] <= 128
