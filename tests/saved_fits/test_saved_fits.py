import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xcalib
from xcalib.methods.loading import FITS

ARCHIVES = sorted(Path(__file__).parent.glob("format_*/*.tar.xz"))


@pytest.mark.parametrize("archive", ARCHIVES, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_a_stored_fit_opens_and_gives_what_it_gave(archive, tmp_path):
    with tarfile.open(archive) as packed:
        packed.extractall(tmp_path, filter="data")
    result = xcalib.load(tmp_path / "fit.zarr").apply(xr.load_dataset(tmp_path / "run.nc"))
    for name, expected in xr.load_dataset(tmp_path / "result.nc").items():
        assert result[name].dims == expected.dims
        got, expected = result[name].values.astype(float), expected.values.astype(float)
        np.testing.assert_array_equal(np.isnan(got), np.isnan(expected))
        # Another processor may round differently, and so swap two neighbouring ranks.
        assert np.nanmean(np.abs(got - expected)) <= 0.002 * np.nanstd(expected) + 1e-6 * np.nanmax(
            np.abs(expected)
        ), name


def test_every_kind_of_fit_has_an_example():
    kinds = set()
    for archive in ARCHIVES:
        with tarfile.open(archive) as packed:
            kinds.add(json.load(packed.extractfile("./fit.zarr/zarr.json"))["attributes"]["method"])
    assert kinds == set(FITS)
