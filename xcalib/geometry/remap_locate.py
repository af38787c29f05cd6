"""Where points lie in a grid."""

import numpy as np

from xcalib.geometry.grid import Grid
from xcalib.geometry.sphere import EARTH_RADIUS_KM

_NEWTON_STEPS = 6
_SLACK = 1e-6


def nearest_points(grid: Grid, places: Grid, within_km: float = np.inf) -> np.ndarray:
    """The flat index of the centre nearest to each place, or -1."""
    from scipy.spatial import KDTree

    distance, index = KDTree(grid.points).query(places.points)
    return np.where(distance * EARTH_RADIUS_KM <= within_km, index, -1)


def containing_cells(grid: Grid, places: Grid) -> np.ndarray:
    """The flat index of the cell that holds each place, or -1."""
    y, x = fractional_indices(grid, places)
    inside = ~np.isnan(y)
    if grid.is_regular:
        angles = (places.lat.ravel(), _east_of(grid, places))
        j, i = (np.searchsorted(edges, at, "right") - 1 for edges, at in zip(grid.edges, angles, strict=True))
    else:
        j, i = (np.floor(np.nan_to_num(index) + 0.5).astype(np.int64) for index in (y, x))
    return np.where(inside, np.ravel_multi_index((j, i), grid.shape, mode="clip"), -1)


def fractional_indices(grid: Grid, places: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Row and column of each place, whole at cell centres, and NaN outside the cells."""
    y, x, inside = _in_regular(grid, places) if grid.is_regular else _in_curvilinear(grid, places)
    return np.where(inside, y, np.nan), np.where(inside, x, np.nan)


def _east_of(grid: Grid, places: Grid) -> np.ndarray:
    """Longitudes counted on from the grid's western edge."""
    west = grid.edges[1][0] - _SLACK
    lon = places.lon.ravel()
    return lon - 360 * np.floor((lon - west) / 360)


def _in_regular(grid: Grid, places: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    lat, lon = places.lat.ravel(), _east_of(grid, places)
    (south, north), east = grid.edges[0][[0, -1]], grid.edges[1][-1]
    centres, columns = grid.lon[0], np.arange(grid.shape[1])
    if grid.is_periodic:
        centres = np.concatenate([centres[-1:] - 360, centres, centres[:1] + 360])
        columns = np.arange(-1, grid.shape[1] + 1)
    inside = (lat >= south - _SLACK) & (lat <= north + _SLACK) & (lon <= east + _SLACK)
    return np.interp(lat, grid.lat[:, 0], np.arange(grid.shape[0])), np.interp(lon, centres, columns), inside


def _in_curvilinear(grid: Grid, places: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Invert the bilinear map from indices to the sphere, by Newton's method from the nearest centre."""
    (ny, nx), wanted = grid.shape, places.points
    centres = grid.points.reshape(ny, nx, 3)
    y, x = (index.astype(float) for index in np.divmod(nearest_points(grid, places), nx))
    with np.errstate(all="ignore"):  # far places and collapsed cells diverge, and count as outside
        for _ in range(_NEWTON_STEPS):
            at, along_y, along_x = _patch(centres, y, x)
            # Cramer's rule for at + dy * along_y + dx * along_x = a multiple of wanted.
            across_x, across_y = np.cross(along_x, wanted), np.cross(wanted, along_y)
            determinant = np.vecdot(along_y, across_x)
            dy, dx = -np.vecdot(at, across_x) / determinant, -np.vecdot(at, across_y) / determinant
            y, x = np.clip(np.nan_to_num(y + dy), -1, ny), np.clip(np.nan_to_num(x + dx), -1, nx)
    converged = (np.hypot(dy, dx) < 1e-3) & (np.vecdot(at, wanted) > 0)
    inside = (np.abs(y - (ny - 1) / 2) <= ny / 2 + _SLACK) & (np.abs(x - (nx - 1) / 2) <= nx / 2 + _SLACK)
    return y, x, converged & inside


def _patch(centres: np.ndarray, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The bilinear blend of the four centres around (y, x), and its two derivatives."""
    j = np.clip(np.floor(y), 0, centres.shape[0] - 2).astype(np.int64)
    i = np.clip(np.floor(x), 0, centres.shape[1] - 2).astype(np.int64)
    v, u = (y - j)[:, None], (x - i)[:, None]
    origin = centres[j, i]
    up, right = centres[j + 1, i] - origin, centres[j, i + 1] - origin
    twist = centres[j + 1, i + 1] - origin - up - right
    return origin + v * up + u * right + u * v * twist, up + u * twist, right + v * twist
