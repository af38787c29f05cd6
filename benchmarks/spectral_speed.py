"""CPU time of the sampler at the paper's size, and time and memory of the default on large grids.

Usage: python benchmarks/spectral_speed.py sampler [MARGINAL [ITERATIONS]]   (of two chains together)
       python benchmarks/spectral_speed.py grid [ROWS ...]                   (global grids, rising in size)
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import xarray as xr
from scipy import fft

import xcalib

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.spectral_truths import correlation, draw, labelled

MONTHS = 360


def sampler(marginal="gaussian", iterations="12000"):
    """815 cells of a 25 × 45 grid, 50 observed summers, and 9 members of 30."""
    rng, shape, summer = np.random.default_rng(0), (25, 45), (6, 7, 8)
    row, column = np.indices(shape)
    reach = np.hypot((row - 12) / 12, (column - 22) / 22) + 1e-6 * rng.random(shape)
    land = reach <= np.sort(reach, axis=None)[814]
    effects = {"skew": 1.0, "dof": 10.0} if marginal == "skew-t" else {}
    observed, modelled = correlation(shape, 8, 0.7, 0.02), correlation(shape, 12, 1.5, 0.002)
    ref = labelled(draw(rng, observed, 150, 20, 1.5, **effects), shape, months=summer).where(land)
    members = [labelled(draw(rng, modelled, 90, 22, 2, **effects), shape, months=summer) for _ in range(9)]
    hist = xr.concat(members, "member")
    xcalib.Spectral().fit(ref=ref[:, 10:14, 20:24], hist=hist[..., 10:14, 20:24])  # loads compiled kernels
    start = time.process_time()
    options = {"chains": 2, "iterations": int(iterations) // 2, "realizations": 2}
    summary = (
        xcalib.Spectral(marginal=marginal, estimate="posterior", **options).fit(ref=ref, hist=hist).summary
    )
    seconds = time.process_time() - start
    table = summary[["r_hat", "effective_size"]].squeeze(drop=True).to_dataframe()
    print(f"{iterations} iterations of ref and of hist: {seconds:.0f} CPU s")
    print(table.assign(per_cpu_second=table.effective_size / seconds).to_string(float_format="{:.2f}".format))


def smooth_maps(shape, reach, power, block_id):
    north, east = np.sin(np.pi * fft.fftfreq(2 * shape[0]))[:, None], np.sin(np.pi * fft.rfftfreq(shape[1]))
    gain = ((1 + reach**2 * (north**2 + east**2)) ** (-power / 2)).astype(np.float32)
    noise = np.random.default_rng([reach, block_id[0]]).standard_normal(
        (12, 2 * shape[0], shape[1]), np.float32
    )
    maps = fft.irfft2(fft.rfft2(noise) * gain)[:, : shape[0]]
    return 10 + 2 * maps / np.sqrt(np.mean(gain**2))


def stored(path, rows, reach, power):
    shape = (rows, 2 * rows)
    values = da.map_blocks(
        lambda block_id: smooth_maps(shape, reach, power, block_id),
        chunks=((12,) * (MONTHS // 12), (rows,), (2 * rows,)),
        meta=np.empty((0, 0, 0), np.float32),
    )
    coords = {
        "time": xr.date_range("1981-01-01", periods=MONTHS, freq="MS"),
        "lat": (np.arange(rows) + 0.5) * 180 / rows - 90,
        "lon": np.arange(2 * rows) * 180 / rows,
    }
    xr.DataArray(values, coords, name="tas", attrs={"units": "degC"}).to_zarr(path, consolidated=False)
    return xr.open_zarr(path, consolidated=False)


def grid(*sizes):
    """Zarr to Zarr with two threads. The peak is that of the whole process so far."""
    dask.config.set(num_workers=2)
    for rows in map(int, sizes or (90, 180, 360)):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            ref, hist = stored(folder / "ref", rows, 8, 1.7), stored(folder / "hist", rows, 16, 2.5)
            start = time.process_time()
            hist.calib.spectral(ref=ref, hist=hist).to_zarr(folder / "out", consolidated=False)
            seconds, cells = time.process_time() - start, 2 * rows**2
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
            out = xr.open_zarr(folder / "out", consolidated=False)
            rough = [float(x.tas[:24].diff("lon").var()) for x in (out, hist, ref)]
        print(
            f"{2 * rows} × {rows}: {seconds:.1f} CPU s, {1e6 * seconds / (cells * np.log(cells)):.1f} µs per "
            f"n log n, peak {peak:.2f} GB; variogram at one cell {rough[1] / rough[2]:.2f} of the observed "
            f"before and {rough[0] / rough[2]:.2f} after",
            flush=True,
        )


if __name__ == "__main__":
    {"sampler": sampler, "grid": grid}[sys.argv[1]](*sys.argv[2:])
