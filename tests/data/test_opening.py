import numpy as np
import pytest
import xarray as xr
import zarr

from xcalib import InputError
from xcalib.data import opening
from xcalib.data.locations import locate
from xcalib.data.opening import open_input
from xcalib.data.stores import read_array
from xcalib.data.synthetic import synthetic_climate
from xcalib.parallel.writing import write

_, _, SIM = synthetic_climate(shape=(3, 4), train_years=1, future_years=2)


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("unlimited", [[], ["time"]])
def test_netcdf_opens_lazily_unless_it_is_truncated(tmp_path, no_compute, kind, unlimited):
    file = tmp_path / "run [1].nc"
    SIM.to_netcdf(
        file, format=kind, engine="netcdf4", unlimited_dims=unlimited, encoding={"time": {"dtype": "f8"}}
    )
    with no_compute():
        ds = open_input(file)
    assert ds["tas"].chunks
    xr.testing.assert_identical(ds, SIM)
    (tmp_path / "cut.nc").write_bytes(file.read_bytes()[:-9000])
    with pytest.raises(InputError, match="truncated"):
        open_input(tmp_path / "cut.nc")


def test_a_glob_is_joined_across_variables_and_the_year_2262(tmp_path):
    late = SIM.assign_coords(time=xr.date_range("2262", periods=730, calendar="standard", use_cftime=True))
    for name in ("tas", "pr"):
        for label, days in (("b", slice(50)), ("a", slice(50, None))):
            late[[name]].isel(time=days).to_netcdf(tmp_path / f"{name}_{label}.nc")
    xr.testing.assert_equal(open_input(tmp_path / "*.nc"), late)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda ds: ds.assign(tas=ds["tas"].assign_attrs(units="degC")), "other units"),
        (lambda ds: ds.assign_coords(height=("lat", [1.0, 2.0, 4.0])), "other values"),
        (lambda ds: ds.assign_coords(lon=ds["lon"] + 0.1), "do not join|other"),
    ],
)
def test_files_that_disagree_are_refused(tmp_path, change, message):
    ds = SIM.assign_coords(height=("lat", [1.0, 2.0, 3.0]))
    ds.isel(time=slice(365)).to_netcdf(tmp_path / "a.nc")
    change(ds.isel(time=slice(365, None))).to_netcdf(tmp_path / "b.nc")
    with pytest.raises(InputError, match=message):
        open_input(tmp_path / "*.nc")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("no.nc", "does not exist"),
        ("*.zarr", "No file matches"),
        ("", "is a folder"),
        ("text", "cannot be read"),
    ],
)
def test_what_is_no_input_is_named(tmp_path, name, message):
    (tmp_path / "text").write_text("not data")
    with pytest.raises(InputError, match=message):
        open_input(tmp_path / name)


def test_a_damaged_chunk_is_bad_input(tmp_path):
    write(SIM, tmp_path / "sim.zarr")
    (tmp_path / "sim.zarr/tas/c/0/0/0").write_bytes(b"damaged")
    with pytest.raises(InputError, match=r"sim\.zarr cannot be read"):
        open_input(tmp_path / "sim.zarr").compute()


def test_chunks_join_whole_stored_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(opening, "CHUNK_BYTES", 100 * 12 * 4)
    SIM.chunk(time=30).to_zarr(tmp_path / "sim.zarr", zarr_format=2)
    assert open_input(tmp_path / "sim.zarr")["tas"].data.chunksize == (90, 3, 4)


def test_names_follow_the_content_not_the_spelling(tmp_path, monkeypatch):
    write(SIM, tmp_path / "sim.zarr")
    monkeypatch.chdir(tmp_path)
    names = [open_input(path)["tas"].data.name for path in ("sim.zarr/", f"file://{tmp_path}/sim.zarr")]
    write(SIM + np.float32(1), "sim.zarr", overwrite=True)
    assert names[0] == names[1] != open_input("sim.zarr")["tas"].data.name


@pytest.mark.parametrize(
    "url",
    [
        "s3://id:hush/hush@bucket/a",
        "s3://bucket/a?sig=hush",
        "http://id:hush/x@127.0.0.1/a",
        "zip::s3://hush",
    ],
)
def test_urls_that_could_leak_are_refused_unquoted(url):
    with pytest.raises(InputError) as refusal:
        locate(url)
    assert "hush" not in str(refusal.value)


def test_an_array_that_is_marked_boolean_is_read_as_boolean(tmp_path):
    group = zarr.open_group(tmp_path / "store")
    group.create_array("land", shape=(2,), dtype="i1", attributes={"dtype": "bool"})[:] = [0, 1]
    assert (~read_array(group, "land")).tolist() == [True, False]
