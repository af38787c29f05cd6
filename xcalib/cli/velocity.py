"""``xcalib velocity`` and ``xcalib fit velocity``."""

from typing import Any

import click

import xcalib
from xcalib.cli import options
from xcalib.cli.job import Job

_data_and_method = options.together(
    click.argument("data"),
    click.option("--variable", "variables", metavar="NAME", multiple=True, help="Fit only this. Repeatable."),
    click.option("--knots", type=int, metavar="N", help="The number of knots. [default: from the data]"),
    click.option("--order", type=click.Choice(["0", "1", "aic", "bic"]), help="The model. [default: 1]"),
    click.option("--elevation", metavar="NAME", help="A variable with heights, for a linear term in them."),
    click.option(
        "--errors",
        type=click.Choice(["shared", "independent"]),
        help="Whether sites share each year's weather. [default: shared]",
    ),
    click.option(
        "--statistic", type=click.Choice(["auto", "total", "mean"]), help="Of a year. [default: auto]"
    ),
    click.option(
        "--completeness", type=float, metavar="SHARE", help="Of days that a year needs. [default: 0.9]"
    ),
    click.option("--max-sites", type=int, metavar="N", help="Fit an even sample of so many. [default: 2000]"),
    click.option("--chains", type=int, metavar="N", help="Markov chains. [default: 4]"),
    click.option("--warmup", type=int, metavar="N", help="Iterations that a chain discards. [default: 100]"),
    click.option("--draws", type=int, metavar="N", help="Iterations that a chain keeps. [default: 250]"),
    click.option("--seed", type=int, metavar="N", help="The same seed gives the same values. [default: 0]"),
)


def _chosen(given: dict[str, Any]) -> dict[str, Any]:
    """Options that were left out keep their defaults."""
    chosen = {name: value for name, value in given.items() if value not in (None, ())}
    return chosen | ({"order": int(given["order"])} if given["order"] in ("0", "1") else {})


@click.command()
@_data_and_method
@click.option("--to", metavar="PLACES", help="A file with latitude and longitude. [default: those of DATA]")
@click.option("--year", type=float, help="When gradients are taken. [default: the middle of the record]")
@click.option("--direction", type=float, metavar="DEGREES", help="Add the velocity along this bearing.")
@click.option("--forecast", type=int, metavar="YEAR", multiple=True, help="Forecast this year. Repeatable.")
@click.option("--level", type=float, metavar="P", help="The probability of intervals. [default: 0.95]")
@options.job("The velocities: a Zarr store, or NetCDF if it ends in .nc.")
def velocity(job: Job, data: str, to: str | None, **given: Any) -> None:
    """Find how fast, and which way, the climate of DATA is moving."""
    job.check_output(data, to)
    ds, places = job.open(data), None if to is None else job.open(to)
    with job.cluster(at_once=True):
        job.write(ds.calib.velocity(to=places, **_chosen(given)))


@click.command("velocity")
@_data_and_method
@options.job("The Zarr store to save the fit in.")
def fit_velocity(job: Job, data: str, variables: tuple[str, ...], **given: Any) -> None:
    """Fit the velocity field of DATA and save the fit."""
    method = xcalib.Velocity(**_chosen(given))
    job.require_zarr()
    job.check_output(data)
    ds = job.open(data)
    with job.cluster(at_once=True):
        job.save(method.fit(ds, variables=variables))


COMMANDS, FITS = [velocity], [fit_velocity]
