import pickle

import numpy as np
import pytest

from xcalib.geometry.grid import Grid

LAT, LON = np.arange(-89.875, 90, 0.25), np.arange(0, 360, 0.25)


def test_matching_allows_rounding_and_turns_but_no_shift():
    grid = Grid.regular(LAT, LON)
    assert grid.matches(Grid.regular(LAT.round(2), LON - 360))
    assert not grid.matches(Grid.regular(LAT, LON + 0.125))
    assert not grid.matches(Grid.regular(LAT[1:], LON))
    fine = np.arange(5) / 1000
    assert not Grid.regular(fine, fine).matches(Grid.regular(fine, fine + 0.001))


def test_a_global_grid_is_stored_by_its_axes():
    grid = Grid.regular(LAT, LON)
    assert grid.is_periodic and grid.points.shape == (720 * 1440, 3)
    assert len(pickle.dumps(grid)) < 20_000


@pytest.mark.parametrize(
    "grid",
    [
        Grid.regular([1, 2], [3, 4, 5], lat_edges=np.array([0, 1.2, 3])),
        Grid([[1, 1.1], [2, 2.1]], [[3, 4], [3.1, 4.1]]),
        Grid([1, 2], [3, 4]),
    ],
)
def test_round_trip_through_arrays(grid):
    loaded = Grid.from_arrays(grid.to_arrays())
    for name in ("lat", "lon", "lat_edges", "is_regular", "is_stations"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(grid, name))
