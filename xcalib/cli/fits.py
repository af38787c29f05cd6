"""``xcalib fit`` and ``xcalib apply``."""

import click

import xcalib
from xcalib.cli import options
from xcalib.cli.job import Job


class _SpecdByDefault(click.Group):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        has_no_verb = args and args[0].startswith("-") and args[0] not in ctx.help_option_names
        return super().parse_args(ctx, ["specd", *args] if has_no_verb else args)


@click.group(cls=_SpecdByDefault)
def fit() -> None:
    """Fit a method once, to apply it to many runs. The default is specd."""


@click.command()
@click.argument("sim")
@click.option("--fit", "saved", metavar="FIT", required=True, help="A fit saved by `xcalib fit`.")
@options.corrected_output
def apply(job: Job, sim: str, saved: str) -> None:
    """Correct SIM with a saved fit."""
    job.check_output(sim, saved)
    run, loaded = job.open(sim), xcalib.load(saved, storage_options=job.storage_options)
    with job.cluster() as start_workers:
        result = loaded.apply(run)
        start_workers()
        job.write(result)


COMMANDS = [fit, apply]
