"""Time and peak worker memory of SPECD from Zarr to Zarr, as cells and workers grow. Needs an idle machine.

Thirty years of daily temperature and rain in each input, stored as whole maps. Workers have 1.5 GiB each.
Usage: python benchmarks/scaling.py [FOLDER], where the inputs are kept for the next run
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import xarray as xr
from distributed import get_client

import xcalib  # noqa: F401
from xcalib.data.synthetic import synthetic_climate
from xcalib.parallel.cluster import start_local

NAMES = ("ref", "hist", "sim")


def store(folder, shape, years=30):
    if (folder / NAMES[-1]).exists():
        return folder
    for name, ds in zip(
        NAMES, synthetic_climate(shape=shape, train_years=years, future_years=years), strict=True
    ):
        ds.chunk(time=30).to_zarr(folder / name, consolidated=False)
    return folder


def correct(folder):
    ref, hist, sim = (xr.open_zarr(folder / name, consolidated=False) for name in NAMES)
    sim.calib.specd(ref=ref, hist=hist).calib.write(folder / "out", overwrite=True, resume=False)


def warm_up():
    """Load the compiled kernels."""
    ref, hist, _ = synthetic_climate(shape=(2, 2), train_years=4, future_years=1)
    hist.calib.specd(ref=ref)


def usage():
    peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if "VmHWM" in line)
    return int(peak.split()[1]) / 1024, sum(resource.getrusage(resource.RUSAGE_SELF)[:2])


def measure(folder, workers):
    with start_local(workers, 3 * 2**29) as start_workers:
        start_workers()
        client = get_client()
        client.run(warm_up)
        start, idle = time.perf_counter(), sum(cpu for _, cpu in client.run(usage).values())
        correct(folder)
        seconds = time.perf_counter() - start
        peaks, cpu = zip(*client.run(usage).values(), strict=True)
    print(
        f"{folder.name} cells, {workers} worker(s): {seconds:.0f} s, {max(peaks):.0f} MiB at most, "
        f"{1000 * (sum(cpu) - idle) / int(folder.name):.1f} ms of worker CPU a cell",
        flush=True,
    )
    return seconds, max(peaks)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        root = sys.argv[1] if sys.argv[1:] else temporary
        small, large = (store(Path(root, str(y * x)), (y, x)) for y, x in ((25, 40), (100, 100)))
        (time_small, peak_small), (time_large, peak_large) = measure(small, 2), measure(large, 2)
        print(f"10 times the cells take {time_large / time_small:.1f} times the time")
        print(f"and {peak_large / peak_small:.2f} times the memory")
        print(f"Two workers are {measure(large, 1)[0] / time_large:.2f} times as fast as one")
