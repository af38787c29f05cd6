"""Withheld cells of real global fields, predicted by the stationary model and by NS-LS.

    python benchmarks/spde_global.py DATA_FOLDER

A tenth of the cells is withheld at all times, so their climate is unknown too. The anomaly error is that left
after removing each cell's mean error in each calendar month: the part that the SPDE itself predicts.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import xcalib

CASES = {
    "access-tas": ("access-esm1-5_monthly_10deg.nc", "tas", 1),
    "access-pr": ("access-esm1-5_monthly_10deg.nc", "pr", 86400),
    "ncep-tas": ("ncep_djf_mean_t62.nc", "tas", 1),
}


def score(ds, name, factor, variant, **options):
    hidden = np.random.default_rng(0).random((ds.sizes["lat"], ds.sizes["lon"])) < 0.1
    hidden = xr.DataArray(hidden, dims=("lat", "lon")) & (abs(ds.lat) < 90)  # the poles are repeated
    given = ds[[name, *(["sftlf"] if "sftlf" in ds else [])]].assign({name: ds[name].where(~hidden)})
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = xcalib.SPDE(variant=variant, **options).fit(given)
    out, truth = fit.apply(given), ds[name].where(hidden)
    error = factor * (out[name] - truth)
    anomaly = error.groupby("time.month") - error.groupby("time.month").mean()
    covered = ((out[f"{name}_lower"] <= truth) & (truth <= out[f"{name}_upper"])).where(hidden)
    table = fit.hyperparameters
    print(
        f"  {variant:6} RMSE {np.sqrt((error**2).mean()):.4f}, "
        f"of anomalies {np.sqrt((anomaly**2).mean()):.4f}, "
        f"coverage {covered.mean():.1%}, log evidence {table.log_evidence.sum():.0f}, "
        f"converged {fit.converged}, "
        f"effective draws {table.effective_draws.values.round(1)}, "
        f"{time.process_time() - start:.0f} s of CPU",
        *(f"\n    {warning.message}" for warning in caught),
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--case", choices=CASES, action="append")
    parser.add_argument("--draws", type=int, default=16)
    arguments = parser.parse_args()
    for case in arguments.case or CASES:
        file, name, factor = CASES[case]
        print(case)
        for variant in ("S", "NS-LS"):
            score(
                xr.load_dataset(arguments.folder / "global" / file),
                name,
                factor,
                variant,
                draws=arguments.draws,
            )
