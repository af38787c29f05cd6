"""The comparison of Yuan et al. on held-out years of E-OBS, and the warming under RCP8.5.

python benchmarks/downscale_iberia.py DATA_FOLDER
"""

import argparse
from pathlib import Path

import numpy as np
import xarray as xr

import xcalib

SCORES = {
    "iqd": "IQD",
    "iqd_upper": "upper",
    "iqd_middle": "middle",
    "iqd_lower": "lower",
    "semivariogram_error": "variogram",
}
LAGS = range(1, 11)


def fits(ref, hist):
    """With their names. Only the generator takes maps."""
    rows, columns = (xr.DataArray(np.arange(ref.sizes[d]) // 4, coords={d: ref[d]}) for d in ("lat", "lon"))
    maps = {"elevation": ref.orog}
    for method in ("eqm", "vecchia"):
        yield method, xcalib.Downscaler(method=method).fit(ref=ref.tas, hist=hist)
    removing = xcalib.Downscaler(keep_dependence_change=False)
    yield "vecchia, change removed", removing.fit(ref=ref.tas, hist=hist)
    for signal in ("Xstar", "XstarTrend", "XstarTrendVar"):
        yield signal, xcalib.Downscaler(method="generator", signal=signal).fit(ref=ref.tas, hist=hist, **maps)
    maps["regions"] = 100 * rows + columns
    yield "XstarTrend, 2° regions", xcalib.Downscaler(method="generator").fit(ref=ref.tas, hist=hist, **maps)


def area_mean(array):
    return array.weighted(np.cos(np.radians(array.lat))).mean(("lat", "lon"))


def autocorrelation(array):
    """Of the area mean without its monthly means, as far as the days follow each other."""
    series = area_mean(array).groupby("time.month")
    values, day = (series - series.mean()).values, array.time.values.astype("M8[D]").astype(int)
    return np.array([(values[k:] * values[:-k])[day[k:] - day[:-k] == k].mean() for k in LAGS]) / values.var()


def compare(title, ref, model, last_training_day, future=None):
    before, after = slice(None, last_training_day), slice(str(np.datetime64(last_training_day) + 1), None)
    hist, run, truth = model.sel(time=before), model.sel(time=after), ref.tas.sel(time=after)
    print(
        f"\n{title:24}",
        *(f"{name:>9}" for name in (*SCORES.values(), "ACF")),
        "warming" * (future is not None),
    )
    for name, fit in fits(ref.sel(time=before), hist):
        out = fit.apply(run)
        scores = out.calib.evaluate(ref=truth, group="year", average=True)
        row = [scores[score].item() for score in SCORES]
        row.append(np.abs(autocorrelation(out) - autocorrelation(truth)).mean())
        if future is not None:
            row.append(area_mean(fit.apply(future).mean("time") - fit.apply(hist).mean("time")).item())
        print(f"{name:24}", *(f"{value:9.4f}" for value in row), flush=True)
    if future is not None:
        change = (future.mean("time") - hist.mean("time")).sel(lat=ref.lat, lon=ref.lon, method="nearest")
        change = change.assign_coords(lat=ref.lat, lon=ref.lon).where(out.notnull().any("time"))
        print(f"The model warms by {area_mean(change).item():.4f} K over the same cells.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    ref = xr.load_dataset(data / "iberia_allyear/obs_eobs_0p5.nc")
    ref["tas"] = ((ref.tasmax + ref.tasmin) / 2).drop_attrs(deep=False).assign_attrs(units="degC")
    model = xr.load_dataset(data / "iberia_allyear/reanalysis_ncep_2p5.nc").tas.sel(time=slice("1991", None))
    compare("NCEP, all year", ref, model, "2000-12-31")
    ref = xr.load_dataset(data / "iberia_djf/obs_eobs_0p5.nc")
    model, future = (
        xr.load_dataset(data / f"iberia_djf/gcm_cnrm-cm5_{run}.nc").tas for run in ("historical", "rcp85")
    )
    compare("CNRM-CM5, winters", ref, model, "1992-06-30", future)


if __name__ == "__main__":
    main()
