"""``xcalib downscale`` and ``xcalib fit downscale``."""

from dataclasses import dataclass
from typing import Any

import click

import xcalib
from xcalib.cli import gauges, options, verbs
from xcalib.cli.job import Job
from xcalib.errors import InputError

_MAP = "NAME|PATH"
# Each is None unless it is given.
_grid_options = options.together(
    click.option(
        "--method", type=click.Choice(["vecchia", "generator", "eqm"]), help="For a grid. [default: vecchia]"
    ),
    click.option("--realizations", type=int, metavar="N", help="Draw so many fields, along a new dimension."),
    click.option(
        "--neighbors", type=int, metavar="N", help="vecchia: earlier cells to depend on. [default: 8]"
    ),
    click.option(
        "--keep-dependence-change/--remove-dependence-change",
        default=None,
        help="vecchia: the model's change in dependence. [default: keep]",
    ),
    click.option(
        "--signal",
        type=click.Choice(["Xstar", "XstarTrend", "XstarTrendVar"]),
        help="generator: what to take from the model. [default: XstarTrend]",
    ),
    click.option(
        "--regions", metavar=_MAP, help="generator: catchment labels, in OBS or a file of their own."
    ),
    click.option("--elevation-map", metavar=_MAP, help="generator: elevation, in OBS or a file of its own."),
    click.option("--tile-size", type=int, metavar="N", help="Fine cells along the side of a tile."),
    click.option("--seed", type=int, metavar="N", help="The same seed gives the same values. [default: 0]"),
)
_MAPS = {"regions": "regions", "elevation_map": "elevation"}
_FIELDS = ("method", "realizations", "neighbors", "keep_dependence_change", "signal", "tile_size", "seed")
_INPUTS = ("sim", "ref", "hist", "variables")


@dataclass(frozen=True)
class _WithMaps:
    method: Any
    maps: dict[str, Any]

    def fit(self, **inputs: Any) -> Any:
        return self.method.fit(**inputs, **self.maps)


def _dispatch(job: Job, given: dict[str, Any], for_grid: Any, for_stations: Any) -> None:
    from xcalib.methods.downscaling.verb import is_stations

    job.check_output(*(given.get(name) for name in ("sim", "ref", "hist")))
    inputs = {name: given.pop(name) for name in _INPUTS if name in given}
    scores = {"scores": given.pop("scores")} if "scores" in given else {}
    chosen, ref = options.chosen(given), job.open(inputs["ref"])
    if is_stations(ref):
        foreign = [name for name in chosen if name in (*_FIELDS, *_MAPS)]
        foreign = [name for name in foreign if name not in xcalib.GaugeDownscaler.__dataclass_fields__]
        _refuse(foreign + [name for name in scores if scores[name]], "stations", "a grid")
        for_stations(job, **inputs, **chosen)
        return
    _refuse([name for name in chosen if name not in (*_FIELDS, *_MAPS)], "a grid", "stations")
    maps = {role: _map(job, chosen.pop(flag), ref) for flag, role in _MAPS.items() if flag in chosen}
    for_grid(job, _WithMaps(xcalib.Downscaler(**chosen), maps), **inputs, **scores)


def _refuse(names: list[str], found: str, needed: str) -> None:
    if names:
        raise click.UsageError(
            f"--{names[0].replace('_', '-')} is for {needed}, and OBS is {found}. Drop it."
        )


def _map(job: Job, text: str, ref: Any) -> Any:
    """The name of a variable of OBS, or else the one map in a file."""
    if text in ref.variables:
        return text
    job.check_output(text)
    try:
        ds = job.open(text)
    except InputError as error:
        raise InputError(
            f"OBS has no variable {text!r}, and it is not a file of one map either. {error}"
        ) from error
    bounds = {variable.attrs.get("bounds") for variable in ds.variables.values()}
    maps = [array for name, array in ds.data_vars.items() if array.squeeze().ndim == 2 and name not in bounds]
    if len(maps) != 1:
        raise InputError(
            f"{text} has {len(maps)} maps. Give a file with one, or the name of a variable of OBS."
        )
    return maps[0]


@click.command()
@options.correcting
@_grid_options
@gauges.gauge_options
def downscale(job: Job, **given: Any) -> None:
    """Downscale SIM onto the finer grid of OBS, or with its stations onto the places of --to."""
    _dispatch(job, given, verbs.correct, gauges.run)


@click.command("downscale")
@options.fitting
@_grid_options
@gauges.gauge_options
def fit_downscale(job: Job, **given: Any) -> None:
    """Fit a downscaler and save the fit."""
    _dispatch(job, given, verbs.fit_and_save, gauges.fit_and_save)


COMMANDS, FITS = [downscale], [fit_downscale]
