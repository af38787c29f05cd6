"""What ``xcalib downscale`` and ``xcalib fit downscale`` do when OBS is stations."""

from pathlib import Path
from typing import Any

import click

import xcalib
from xcalib.cli import options, spde, verbs
from xcalib.cli.job import Job

# Each is None unless it is given.
gauge_options = options.together(
    spde.to_option,
    click.option("--elevation", is_flag=True, default=None, help="Regress the gauges on elevation too."),
    click.option("--form", type=click.Choice(["default", "published"]), help="The gauges' daily regression."),
    spde.model_options,
    spde.maps_option,
)


def run(
    job: Job,
    *,
    sim: str,
    ref: str,
    hist: str | None,
    variables: verbs.Names,
    to: str | None = None,
    maps: Path | None = None,
    **given: Any,
) -> None:
    from xcalib.data.training import training_run

    method = xcalib.GaugeDownscaler(**options.chosen(given))
    job.check_output(sim, ref, hist, to)
    spde.check_maps(job, maps)
    field, observed, places = job.open(sim), job.open(ref), None if to is None else job.open(to)
    past = training_run(field, observed, None if hist is None else job.open(hist))
    with job.cluster(at_once=True):
        fit = _fit(method, observed, past, variables, places)
        job.write(fit.apply(field, places))
        spde.report(job, fit, maps, with_result=True)


def fit_and_save(
    job: Job,
    *,
    ref: str,
    hist: str,
    variables: verbs.Names,
    to: str | None = None,
    maps: Path | None = None,
    **given: Any,
) -> None:
    """Here `to` can only lend its elevations to the gauges."""
    method = xcalib.GaugeDownscaler(**options.chosen(given))
    job.require_zarr()
    job.check_output(ref, hist, to)
    spde.check_maps(job, maps)
    observed, past, places = job.open(ref), job.open(hist), None if to is None else job.open(to)
    with job.cluster(at_once=True):
        fit = _fit(method, observed, past, variables, places)
        job.save(fit)
        spde.report(job, fit, maps, with_result=False)


def _fit(method: Any, ref: Any, hist: Any, variables: verbs.Names, to: Any) -> Any:
    from xcalib.methods.gauges.fit import FittedGaugeDownscaler

    hist, pairs = verbs.selected(hist, ref, variables)
    return FittedGaugeDownscaler._train(method, ref, hist, pairs, to)
