"""The cost of building SPECD's lazy result for the globe at 0.25°: 30 training years and 86 future ones.

Usage: python benchmarks/global_graph.py DAYS_PER_CHUNK [--no-cluster]
"""

import resource
import sys
import time
from contextlib import nullcontext

import dask.array as da
import numpy as np
import xarray as xr
from distributed import Client

import xcalib  # noqa: F401


def run(first, last, seed, days_per_chunk):
    days = xr.date_range(str(first), f"{last}-12-31", calendar="noleap", use_cftime=True)
    coords = {"time": days, "lat": np.arange(720) / 4 - 89.875, "lon": np.arange(1440) / 4}
    shape, chunks = (len(days), 720, 1440), (days_per_chunk, -1, -1)
    return xr.Dataset(
        {
            name: (tuple(coords), da.full(shape, value + seed, chunks=chunks, dtype="f4"), {"units": units})
            for name, units, value in (("tas", "K", 280), ("pr", "mm/day", 1))
        },
        coords,
    )


if __name__ == "__main__":
    periods = [(1985, 2014), (1985, 2014), (2015, 2100)]
    ref, hist, sim = (run(*years, seed, int(sys.argv[1])) for seed, years in enumerate(periods))
    alone = "--no-cluster" in sys.argv
    with nullcontext() if alone else Client(n_workers=0, host="127.0.0.1", dashboard_address=None):
        start = time.perf_counter()
        out = sim.calib.specd(ref=ref, hist=hist)
        seconds = time.perf_counter() - start
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        sources = sum(len(ds.__dask_graph__()) for ds in (ref, hist, sim))
        tasks = len(out.__dask_graph__())
    print(f"{seconds:.1f} s, {peak:.2f} GiB, {tasks:,} tasks, of which {sources:,} read the inputs")
