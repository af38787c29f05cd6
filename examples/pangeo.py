"""From cloud CMIP6 stores to a corrected Zarr store. If it is interrupted, run it again.

    python examples/pangeo.py OBS OUT --historical URL [URL ...] --scenario URL [URL ...]

CMIP6 keeps one store for each variable and experiment: take their URLs from the `zstore` column of the Pangeo
catalogue. URLs on Google Cloud need gcsfs. The region is that of the observations.
"""

import argparse

import xarray as xr
from distributed import Client

import xcalib  # noqa: F401


def open_experiment(urls):
    dates = xr.coders.CFDatetimeCoder(use_cftime=True)
    stores = [
        xr.open_zarr(
            url, decode_times=dates, storage_options={"token": "anon"} if url.startswith("gs:") else None
        )
        for url in urls
    ]
    return xr.merge(stores, compat="override", join="exact", combine_attrs="drop_conflicts")


def over(model, obs, margin=2.0):
    """The model's cells around the observations, whichever way each counts longitude."""
    west, width = float(obs.lon[0]) - margin, float(obs.lon[-1] - obs.lon[0]) % 360 + 2 * margin
    rows = (model.lat >= obs.lat.min() - margin) & (model.lat <= obs.lat.max() + margin)
    return model.isel(lat=rows.values, lon=((model.lon - west) % 360 <= width).values)


def correct(obs_url, out_url, historical, scenario):
    obs = xr.open_zarr(obs_url)
    hist, sim = (over(open_experiment(urls), obs) for urls in (historical, scenario))
    hist = hist.isel(time=hist.time.dt.year.isin(obs.time.dt.year.values).values)
    sim.calib.specd(ref=obs, hist=hist).calib.write(out_url, resume=True, progress=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("obs_url")
    parser.add_argument("out_url")
    parser.add_argument("--historical", nargs="+", required=True)
    parser.add_argument("--scenario", nargs="+", required=True)
    arguments = parser.parse_args()
    # Or a cluster from Dask Gateway or dask-jobqueue: see docs/deployment.md.
    with Client(threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"):
        correct(**vars(arguments))
