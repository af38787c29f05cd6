import numpy as np
import pytest

from xcalib.geometry.grid import Grid
from xcalib.geometry.remap import remap_weights
from xcalib.geometry.sphere import unit_vectors

GLOBE = Grid.regular(np.arange(-90, 91, 5.0), np.arange(0, 360, 5.0))
AXIS = np.arange(-10, 11, 2.0)


def turned(lat, lon, tilt, east):
    """Geographic angles of rotated ones, whose origin lies at latitude `tilt` and longitude `east`."""
    x, y, z = np.moveaxis(unit_vectors(lat, lon), -1, 0)
    cos, sin = np.cos(np.radians(tilt)), np.sin(np.radians(tilt))
    x, z = cos * x - sin * z, sin * x + cos * z
    return np.degrees(np.arcsin(z.clip(-1, 1))), (np.degrees(np.arctan2(y, x)) + east + 180) % 360 - 180


def rotated(tilt, east):
    return Grid(*turned(*np.meshgrid(AXIS, AXIS, indexing="ij"), tilt, east))


def areas(grid):
    lat, lon = grid.edges
    return np.outer(np.diff(np.sin(np.radians(lat))), np.diff(np.radians(lon))).ravel()


def test_the_global_integral_is_conserved():
    target = Grid.regular(np.arange(-84, 90, 12.0), np.arange(-177, 180, 9.0))
    values = np.random.default_rng(0).random(GLOBE.shape)
    result = remap_weights(GLOBE, target).apply(values)
    assert result.ravel() @ areas(target) == pytest.approx(values.ravel() @ areas(GLOBE), rel=1e-12)


@pytest.mark.parametrize(("tilt", "east"), [(50, 1), (-30, 180), (89, 40)], ids=["0°", "180°", "pole"])
def test_overlap_with_a_rotated_grid_matches_counting_points(tilt, east):
    grid = rotated(tilt, east)
    shares = remap_weights(GLOBE, grid).matrix.toarray()
    np.testing.assert_allclose(shares.sum(axis=1), 1, atol=1e-7)
    offsets = (np.arange(200) + 0.5) / 100 - 1
    for j, i in [(5, 5), (6, 5), (3, 7)]:
        lat, lon = turned(*np.meshgrid(AXIS[j] + offsets, AXIS[i] + offsets), tilt, east)
        cells = np.rint((lat + 90) / 5).astype(int) * 72 + np.rint(lon / 5).astype(int) % 72
        counted = np.bincount(cells.ravel(), minlength=GLOBE.size) / cells.size
        np.testing.assert_allclose(shares[j * AXIS.size + i], counted, atol=0.005)
    covered = remap_weights(grid, GLOBE).matrix.sum(axis=1) @ areas(GLOBE)
    assert covered == pytest.approx(np.radians(22) * 2 * np.sin(np.radians(11)), rel=2e-3)


def test_gaps_are_renormalised_until_half_the_area_is_gone():
    weights = remap_weights(Grid.regular([-1, 1], [0, 2]), Grid.regular([0, 4], [1, 5]))
    nan = np.nan
    maps = np.array([[[1, 2], [3, 6]], [[1, 2], [6, nan]], [[1, nan], [3, nan]], [[1, nan], [nan, nan]]])
    result = weights.apply(maps)
    np.testing.assert_allclose(result[:, 0, 0], [3, 3, 2, nan])
    assert np.isnan(result[:, 1]).all()


def test_bilinear_crosses_the_seam():
    values = GLOBE.lat + np.where(GLOBE.lon == 0, 100, 0)
    result = remap_weights(GLOBE, Grid([12, 12, 90], [-1, -4, 20]), "bilinear").apply(values)
    np.testing.assert_allclose(result, [92, 32, 90])


@pytest.mark.parametrize("tilt", [50, 89])
def test_stations_in_a_rotated_grid(tilt):
    y, x = np.array([0.3, -7.2, 9.9, 11.5, 0]), np.array([4.9, 1.2, -9.5, 0, 180])
    stations, values = Grid(*turned(y, x, tilt, 180)), AXIS[:, None] + 3 * AXIS
    bilinear = remap_weights(rotated(tilt, 180), stations, "bilinear").apply(values)
    np.testing.assert_allclose(bilinear, [*(y + 3 * x)[:3], np.nan, np.nan], atol=0.01)
    nearest = remap_weights(rotated(tilt, 180), stations, "nearest").apply(values)
    np.testing.assert_array_equal(nearest, [12, -2, -20, np.nan, np.nan])


def test_cells_take_the_mean_of_their_stations():
    weights = remap_weights(Grid([0.1, -0.2, 1, 30], [359.9, 0.3, 1, 0]), Grid.regular([0, 1], [0, 1]))
    result = weights.apply(np.array([[1, 3, 5, 99], [np.nan, 3, np.nan, 99]]))
    np.testing.assert_array_equal(result.reshape(2, 4), [[2, np.nan, np.nan, 5], [3, *[np.nan] * 3]])


def test_stations_only_match_stations_at_the_same_place():
    weights = remap_weights(Grid([10, 20], [350, 5]), Grid([20.001, 10, 15], [5, -10, 0]))
    np.testing.assert_array_equal(weights.apply(np.array([1.0, 2.0])), [2, 1, np.nan])
