from contextlib import nullcontext
from pathlib import Path

import click
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from distributed import Client
from matplotlib.image import imread

import xcalib
from tests.spde_truths import weather
from xcalib.cli import gauges, main, options
from xcalib.parallel import cluster

DATA = weather(8)
STATIONS = weather(8, sites=np.random.default_rng(1).uniform(-0.8, 0.8, (2, 9)) + np.array([[-33], [-71]]))
QUICK = "--variable tas --variant S --cells 400"


@click.command()
@options.correcting
@gauges.gauge_options
def downscale(job, scores, **given):
    gauges.run(job, **given)


@click.command()
@options.fitting
@gauges.gauge_options
def fit_downscale(job, **given):
    gauges.fit_and_save(job, **given)


def run(line, command=main, status=0):
    result = CliRunner().invoke(command, line.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cluster, "start_local", lambda *size: nullcontext(lambda: None))
    DATA.to_netcdf("data.nc")
    STATIONS.to_netcdf("stations.nc")


def test_spde_on_a_cluster_gives_what_the_accessor_gives_and_draws_maps():
    with Client(n_workers=1, threads_per_worker=1, processes=False, dashboard_address="127.0.0.1:0"):
        run(f"spde data.nc --to stations.nc -o out.zarr --maps maps --draws 0 {QUICK}")
    expected = DATA.tas.calib.spde(to=STATIONS, variant="S", cells=400, draws=0)
    np.testing.assert_array_equal(xr.open_zarr("out.zarr").tas_upper, expected.tas_upper)
    assert all(imread(f"maps/{name}.png").std() > 0.1 for name in ("result", "structure"))
    assert "exists" in run("spde data.nc -o other.zarr --maps maps", status=2)
    assert "LAT,LON" in run("spde data.nc -o other.zarr --region here", status=2)
    assert not Path("other.zarr").exists()


def test_a_saved_spde_fit_is_applied():
    assert "converged" in run(
        f"fit spde data.nc -o fit.zarr --draws 0 --covariate orog --region -33,289,150 {QUICK}"
    )
    run("apply data.nc --fit fit.zarr -o out.nc")
    assert xcalib.load("fit.zarr").method.region == (-33, -71, 150)
    assert abs(xr.load_dataset("out.nc").tas - DATA.tas).mean() < 0.5


def test_gauges_are_used_at_once_or_through_a_saved_fit():
    run(f"data.nc --ref stations.nc --to data.nc --elevation -o out.zarr {QUICK}", downscale)
    run(f"--hist data.nc --ref stations.nc --elevation -o fit.zarr {QUICK}", fit_downscale)
    np.testing.assert_array_equal(xr.open_zarr("out.zarr").tas, xcalib.load("fit.zarr").apply(DATA, DATA).tas)
