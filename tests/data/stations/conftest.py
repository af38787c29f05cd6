import pytest

import xcalib


@pytest.fixture
def write(tmp_path):
    def write(text, name="table.csv"):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / name

    return write


@pytest.fixture
def read(write):
    return lambda text, name="table.csv", **options: xcalib.read_stations(write(text, name), **options)
