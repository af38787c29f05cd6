"""The ``xcalib`` command. Its modules import heavy libraries only when a command runs."""

import click

from xcalib.cli import demo, fits, specd
from xcalib.cli.failures import Reporting


@click.group(cls=Reporting, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="xarray-calib")
def main() -> None:
    """Bias-correct climate-model output.

    Inputs are NetCDF files, quoted globs, Zarr stores or URLs.
    """


fits.fit.add_command(specd.fit_specd)
for command in (specd.specd, fits.fit, fits.apply, demo.demo):
    main.add_command(command)
