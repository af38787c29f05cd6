import os
from pathlib import Path

import dask
import pytest


@pytest.fixture(scope="session")
def real_data():
    """The folder of real model output and observations."""
    folder = os.environ.get("XCALIB_TEST_DATA")
    if not folder:
        pytest.skip("XCALIB_TEST_DATA is unset, so there is no real data to test on")
    assert Path(folder).is_dir(), f"XCALIB_TEST_DATA={folder} is not a folder"
    return Path(folder)


@pytest.fixture
def no_compute():
    """A context in which any Dask computation fails the test."""

    def refuse(*args, **kwargs):
        raise AssertionError("Dask computed before it was asked to")

    return lambda: dask.config.set(scheduler=refuse)
