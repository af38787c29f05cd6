"""``xcalib demo``."""

from dataclasses import replace

import click
import xarray as xr

import xcalib
from xcalib.cli import options
from xcalib.cli.job import Job
from xcalib.cli.tables import print_scores

SHAPE, YEARS = (8, 10), 15  # as many years are fitted, held out and in the future
_INPUTS = ("ref", "hist", "held_out_ref", "held_out", "future")
_OUTPUTS = ("fit", "held_out_corrected", "future_corrected")


@click.command()
@options.job("The folder for the stores.", default="xcalib-demo", show_default=True)
def demo(job: Job) -> None:
    """Correct a synthetic climate, from Zarr to Zarr, and print scores."""
    from xcalib.evaluation.summary import summarize

    folder = job.location
    if folder.is_file():
        raise xcalib.InputError(f"{folder} is a file. Choose a folder for the demo's stores.")
    jobs = {name: replace(job, output=(folder / f"{name}.zarr").url) for name in (*_INPUTS, *_OUTPUTS)}
    for each in jobs.values():
        each.check_output()
    click.echo("The data is synthetic: seeded random numbers that describe no real place or model.")
    data = _store_inputs(jobs)
    with job.cluster() as start_workers:
        start_workers()
        jobs["fit"].save(xcalib.SPECD().fit(ref=data["ref"], hist=data["hist"]))
        fit = xcalib.load(jobs["fit"].output, storage_options=job.storage_options)
        for name in ("held_out", "future"):
            output = jobs[f"{name}_corrected"]
            output.write(fit.apply(data[name]))
            data[f"{name}_corrected"] = job.open(output.output)
        scores = summarize(data["held_out"], data["held_out_corrected"], data["held_out_ref"])
        before, after = (_warming(data[f"held_out{end}"], data[f"future{end}"]) for end in ("", "_corrected"))
    print_scores(f"Errors on {YEARS} held-out synthetic years (lower is better)", scores)
    print_scores("Climate change signal (should stay as it is)", [("tas: mean warming (K)", before, after)])


def _store_inputs(jobs: dict[str, Job]) -> dict[str, xr.Dataset]:
    from xcalib.data.synthetic import synthetic_climate
    from xcalib.parallel.writing import write

    ref, hist, future = synthetic_climate(shape=SHAPE, train_years=2 * YEARS, future_years=YEARS)
    split = int(ref["time"].dt.year[0]) + YEARS
    fitted, held_out = slice(None, str(split - 1)), slice(str(split), None)
    parts = [ds.sel(time=years) for years in (fitted, held_out) for ds in (ref, hist)]
    opened = {}
    for name, ds in zip(_INPUTS, (*parts, future), strict=True):
        job = jobs[name]
        write(ds, job.output, overwrite=job.overwrite, resume=job.resume, storage_options=job.storage_options)
        opened[name] = job.open(job.output)
    return opened


def _warming(past: xr.Dataset, future: xr.Dataset) -> float:
    return float(future["tas"].mean(dtype=float) - past["tas"].mean(dtype=float))


COMMANDS = [demo]
