"""``xcalib spectral`` and ``xcalib fit spectral``."""

from dataclasses import fields
from typing import Any

import click

import xcalib
from xcalib.cli import options, verbs
from xcalib.cli.job import Job

_method_options = options.together(
    click.option("--basis", metavar="NAME", help="fourier or pca. [default: fourier, and pca on stations]"),
    click.option("--marginal", metavar="NAME", help="gaussian or skew-t. [default: gaussian]"),
    click.option("--weighted/--unweighted", default=None, help="Correct spatial correlation. [default: yes]"),
    click.option("--match-variogram/--no-match-variogram", default=None, help="Tune weights. [default: yes]"),
    click.option("--group", metavar="NAME", help="month, season or year. [default: season]"),
    click.option("--measurement-error", is_flag=True, help="Leave the uncorrelated part of OBS out."),
    click.option("--support", metavar="NAME", help="same or, if OBS holds point values, point or cell."),
    click.option("--estimate", metavar="NAME", help="point or posterior. [default: point]"),
    click.option("--chains", type=int, metavar="N", help="Markov chains. [default: 4]"),
    click.option("--iterations", type=int, metavar="N", help="The length of each chain. [default: 3000]"),
    click.option("--realizations", type=int, metavar="N", help="Posterior draws. [default: 10]"),
    click.option("--seed", type=int, metavar="N", help="The same seed gives the same values. [default: 0]"),
)


def _take_method(given: dict[str, Any]) -> Any:
    values = {field.name: given.pop(field.name) for field in fields(xcalib.Spectral)}
    return xcalib.Spectral(**options.chosen(values))


@click.command()
@options.correcting
@_method_options
def spectral(job: Job, **given: Any) -> None:
    """Correct the marginal distributions and spatial correlation of SIM."""
    method = _take_method(given)
    verbs.correct(job, method, fit_computes=method.estimate == "posterior", **given)


@click.command("spectral")
@options.fitting
@_method_options
def fit_spectral(job: Job, **given: Any) -> None:
    """Fit the spectral calibration and save the fit."""
    method = _take_method(given)
    verbs.fit_and_save(job, method, fit_computes=method.estimate == "posterior", **given)


COMMANDS, FITS = [spectral], [fit_spectral]
