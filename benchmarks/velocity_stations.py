"""Convergence and predictive coverage of the velocity field on real stations.

A random 15% of the station-years is withheld and predicted, with the default options.
Usage: python benchmarks/velocity_stations.py DATA_FOLDER [--withhold years|sites] [--errors independent]
"""

import argparse
import time
from pathlib import Path

import numpy as np
import xarray as xr

import xcalib
from xcalib.data.annual import annual
from xcalib.data.field import read_field

CASES = {
    "colorado_stations/stations_monthly.nc": ("pr", "tasmax"),
    "germany_stations/stations_daily.nc": ("pr", "tas"),
}
SHARE = 0.15


def by_year(ds: xr.Dataset, name: str) -> xr.DataArray:
    field = read_field(ds, role="the data", names=[name])
    series = annual(field, 0)
    values = field.label(series.values[0], ["year"]).assign_coords(year=series.years)
    return values.rename(name).assign_attrs(units=series.units)


def withheld(values: xr.DataArray, kind: str) -> np.ndarray:
    years, sites = values.shape
    if kind == "years":
        return np.arange(years)[:, None] >= (1 - SHARE) * years
    return np.random.default_rng(0).random(sites if kind == "sites" else (years, sites)) < SHARE


def score(values: xr.DataArray, kind: str, method: xcalib.Velocity) -> str:
    hidden, name = np.broadcast_to(withheld(values, kind), values.shape), values.name
    start = time.process_time()
    fit = method.fit(values.where(~hidden))
    seconds = time.process_time() - start
    truth = values.where(hidden).dropna("year", how="all").dropna("station", how="all")
    result = fit.apply(truth, forecast=truth.year.values)
    inside = (result[f"{name}_forecast_lower"] <= truth) & (truth <= result[f"{name}_forecast_upper"])
    about, unsure = result[f"{name}_velocity"].attrs, (result[f"{name}_flag"] & 1).mean()
    return (
        f"{about['knots']:3d} knots, R-hat {about['r_hat']:.3f}, least ESS {about['effective_size']:4.0f}, "
        f"covers {float(inside.sum() / truth.count()):.1%} of {int(truth.count())}, "
        f"trend's sign uncertain at {float(unsure):.0%}, {seconds:.0f} s of CPU"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--withhold", choices=["station-years", "years", "sites"], default="station-years")
    parser.add_argument("--errors", default="shared")
    parser.add_argument("--elevation", help="the name of the heights: elevation")
    parser.add_argument("--variable", help="only this one")
    args = parser.parse_args()
    method = xcalib.Velocity(errors=args.errors, elevation=args.elevation)
    for path, names in CASES.items():
        ds = xr.load_dataset(args.folder / path)
        for name in (name for name in names if args.variable in (None, name)):
            print(
                f"{path.split('_')[0]:9}{name:7}", score(by_year(ds, name), args.withhold, method), flush=True
            )


if __name__ == "__main__":
    main()
