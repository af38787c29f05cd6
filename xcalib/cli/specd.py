"""``xcalib specd`` and ``xcalib fit specd``."""

from typing import Any

import click

import xcalib
from xcalib.cli import options, verbs
from xcalib.cli.job import Job

_method_options = options.together(
    click.option("--published", is_flag=True, help="Use the method as published."),
    click.option(
        "--neighbors", type=int, metavar="N", help="Earlier cells that each cell depends on. [default: 10]"
    ),
    click.option("--seed", type=int, metavar="N", help="The same seed gives the same values. [default: 0]"),
    click.option("--engine", type=click.Choice(["numba", "torch"]), help="The trainer. [default: numba]"),
    click.option("--device", help="The device of the torch engine, such as cuda."),
    click.option("--tile-size", type=int, metavar="N", help="Cells along the side of a tile."),
    click.option("--keep-dependence-change", is_flag=True, help="Keep the model's change in dependence."),
)
_FIELDS = ("neighbors", "seed", "engine", "device", "tile_size", "keep_dependence_change")


def _take_method(given: dict[str, Any]) -> Any:
    """Options that were left out keep the defaults of the class."""
    values = {name: given.pop(name) for name in _FIELDS}
    chosen = {name: value for name, value in values.items() if value is not None and value is not False}
    return xcalib.SPECD.published(**chosen) if given.pop("published") else xcalib.SPECD(**chosen)


@click.command()
@options.correcting
@_method_options
def specd(job: Job, **given: Any) -> None:
    """Correct SIM jointly across variables, space and time."""
    method = _take_method(given)
    verbs.correct(job, method, **given)


@click.command("specd")
@options.fitting
@_method_options
def fit_specd(job: Job, **given: Any) -> None:
    """Fit SPECD and save the fit."""
    method = _take_method(given)
    verbs.fit_and_save(job, method, **given)


COMMANDS, FITS = [specd], [fit_specd]
