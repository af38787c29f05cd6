"""Errors of spatial correlation inside tiles, across their edges and far apart, on held-out winters.

Usage: python benchmarks/seams.py DATA, the folder that holds iberia_djf.
RACMO is interpolated to 0.25° E-OBS.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xcalib
from xcalib.data.field import read_field
from xcalib.data.remapping import remap
from xcalib.geometry.tiling import Tiling

folder = Path(sys.argv[1]) / "iberia_djf"
obs = xr.load_dataset(folder / "obs_eobs_0p25.nc")[["tas", "pr"]]
racmo = xr.load_dataset(folder / "rcm_racmo22e_historical.nc").sel(time=obs.time, method="nearest")
field = read_field(obs, role="ref")
model = field.restore(remap(read_field(racmo, role="sim"), field, how="bilinear").values, "interpolated")
odd = ((obs.time.dt.year + (obs.time.dt.month == 12)) % 2 == 1).values
ref, hist, truth, sim = (ds.isel(time=rows) for rows in (odd, ~odd) for ds in (obs, model))

land = np.isfinite((obs + model).to_dataarray().values).all(axis=(0, 1))
y, x = np.nonzero(land)
distance = np.hypot(y[:, None] - y, x[:, None] - x)
(height, *_), (width, *_) = Tiling(field.grid, 16).chunks
across = (y[:, None] // height != y // height) | (x[:, None] // width != x // width)
pairs = {"inside": (distance == 1) & ~across, "across": (distance == 1) & across, "far": distance > 20}
runs = {"raw": sim, "noise": ref}
for name, size in (("12 tiles", 16), ("one tile", 64)):
    runs[name] = xcalib.SPECD(tile_size=size).fit(ref=ref, hist=hist).apply(sim)

table = {}
for variable in ("tas", "pr"):
    observed = np.corrcoef(truth[variable].values[:, land].T)
    for name, run in runs.items():
        corrected = np.corrcoef(run[variable].values[:, land].T)
        table[variable, name] = {kind: np.abs(corrected - observed)[k].mean() for kind, k in pairs.items()}
        table[variable, name]["roughness"] = (1 - corrected)[distance == 1].mean() / (1 - observed)[
            distance == 1
        ].mean()
print(pd.DataFrame(table).T.round(3).to_string())
