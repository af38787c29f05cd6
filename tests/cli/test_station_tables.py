from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import xcalib
from xcalib.cli import main
from xcalib.data.opening import open_input
from xcalib.parallel import cluster

COMMAND = "adjust sim.nc --ref obs.csv --method shift --table-coordinates places.csv"
FLAGS = "--table-units tas=degC --table-encoding cp1252 --table-missing M"
FLAGS += " --table-decimal , --table-date-order dmy"


def run(line):
    return CliRunner().invoke(main, line.split(), catch_exceptions=False)


@pytest.fixture
def observed(tmp_path, monkeypatch):
    """A wide table as a German spreadsheet saves it, and a model that is 3 degrees warmer."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cluster, "start_local", lambda *size: nullcontext(lambda: None))
    time = pd.date_range("2001-01-01", "2003-12-31", name="Datum")
    values = np.random.default_rng(0).normal(10, 3, (len(time), 2)).round(1)
    table = pd.DataFrame(values, time, ["01", "02"]).to_csv(sep=";", decimal=",", date_format="%d.%m.%Y")
    Path("obs.csv").write_text(f"Lufttemperatur in °C\n{table}01.01.2004;M;M\n", "cp1252")
    Path("places.csv").write_text("station,lat,lon\n01,50,8\n02,51,9\n")
    coords = {"time": time.values, "lat": ("station", [50.0, 51]), "lon": ("station", [8.0, 9])}
    xr.Dataset({"tas": (("time", "station"), values + 3, {"units": "degC"})}, coords).to_netcdf("sim.nc")
    return values


def test_a_command_corrects_against_a_table(observed):
    result = run(f"{COMMAND} {FLAGS} -o out.nc")
    assert result.exit_code == 0, result.output
    np.testing.assert_allclose(xr.load_dataset("out.nc").tas, observed, atol=1e-3)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-o out.nc", "--table-encoding cp1252"),
        ("-o out.nc --table-units tas=C --table-units tas=K", "once for each variable"),
        (f"{FLAGS} -o places.csv --overwrite", "input"),
    ],
)
def test_refusals_name_their_cause(observed, flags, message):
    result = run(f"{COMMAND} {flags}")
    assert result.exit_code == 2 and message in result.output
    assert Path("places.csv").read_text().startswith("station")


def test_other_options_give_another_run(observed):
    options = {"coordinates": "places.csv", "encoding": "cp1252", "missing": "M"}
    opened = [open_input("obs.csv", tables={**options, "units": {"tas": unit}}) for unit in "CCF"]
    assert opened[0].tas.data.name == opened[1].tas.data.name != opened[2].tas.data.name
    xr.testing.assert_identical(opened[0], xcalib.read_stations("obs.csv", units={"tas": "C"}, **options))
