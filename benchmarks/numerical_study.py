"""The numerical study of Majumder et al. on our own skew-t generator: 50 Junes to train, 14 to score.

Usage: python benchmarks/numerical_study.py [DATA_SETS]
"""

import sys

import numpy as np
import pandas as pd
from scipy.stats import wasserstein_distance
from skew_t import simulate

import xcalib

METHODS = {
    "single-cell": xcalib.SPECD.published(neighbors=0),
    "spatial": xcalib.SPECD.published(),
    "default": xcalib.SPECD(),
}
# The out-of-sample half of the paper's Table 2, in the order of `errors`.
PAPER = {
    "paper: single-cell": [0.2681, 0.3398, 0.4728, 0.0471, 0.1375, 0.3970, 0.0349, 0.0007],
    "paper: spatial": [0.3552, 0.6236, 0.1517, 0.0801, 0.2949, 0.2514, 0.0393, 0.0012],
}


def errors(run, truth):
    """Mean absolute errors over the cells, or over all pairs of cells."""
    run, truth = (
        {name: ds[name].values.reshape(-1, 25).T for name in ("tasmax", "pr")} for ds in (run, truth)
    )

    def error(statistic):
        return np.abs(statistic(run) - statistic(truth)).mean()

    result = {}
    for name in run:
        result[f"{name} Wasserstein"] = np.mean(list(map(wasserstein_distance, run[name], truth[name])))
        result[f"{name} 0.95 quantile"] = error(lambda d, name=name: np.quantile(d[name], 0.95, axis=1))
        result[f"{name} spatial"] = error(lambda d, name=name: np.corrcoef(d[name])[np.triu_indices(25, 1)])
    result["dry share"] = error(lambda d: (d["pr"] == 0).mean(axis=1))
    result["cross"] = error(lambda d: np.diag(np.corrcoef(d["tasmax"], d["pr"]), 25))
    return result


def one_data_set(seed):
    obs, model = simulate(seed)
    ref, hist = (ds.isel(time=slice(1500)) for ds in (obs, model))
    truth, sim = (ds.isel(time=slice(1500, None)) for ds in (obs, model))
    runs = {name: method.fit(ref=ref, hist=hist).apply(sim) for name, method in METHODS.items()}
    return pd.DataFrame(
        {name: errors(run, truth) for name, run in {"raw": sim, **runs, "noise": ref}.items()}
    )


if __name__ == "__main__":
    tables = [one_data_set(seed) for seed in range(int(sys.argv[1]) if sys.argv[1:] else 100)]
    print((sum(tables) / len(tables)).assign(**PAPER).round(3).to_string())
