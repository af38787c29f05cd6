"""Fields with known parameters for the spectral calibration, by dense algebra and none of its code."""

import numpy as np
import xarray as xr

STEP_KM = 111.195  # one degree; the grids straddle the equator, so cells are nearly square


def correlation(shape, reach, smoothness, nugget=0.0, torus=(128, 128), averaged=False):
    """The lattice Matérn between all cells, summed frequency by frequency. `reach` is in cells."""
    north, east = (2 * np.pi * np.fft.fftfreq(size) for size in torus)
    spectrum = (1 + reach**2 * (np.sin(north / 2)[:, None] ** 2 + np.sin(east / 2) ** 2)) ** -(smoothness + 1)
    if averaged:
        spectrum *= (np.sinc(north / 2 / np.pi)[:, None] * np.sinc(east / 2 / np.pi)) ** 2
    waves = [
        np.cos(np.outer(np.arange(size), angles)) for size, angles in zip(shape, (north, east), strict=True)
    ]
    lagged = waves[0] @ spectrum @ waves[1].T / spectrum.sum()
    row, column = np.indices(shape).reshape(2, -1)
    matrix = lagged[np.abs(row[:, None] - row), np.abs(column[:, None] - column)]
    return (1 - nugget) * matrix + nugget * np.eye(len(row))


def draw(rng, matrix, steps, mean=0.0, scale=1.0, skew=0.0, dof=None):
    """(time, cell) values of the Gaussian or skew-t process."""
    maps = scale * (rng.standard_normal((steps, len(matrix))) @ np.linalg.cholesky(matrix).T)
    if dof is None:
        return mean + maps
    size = np.sqrt(dof / rng.chisquare(dof, (steps, 1)))
    return mean + size * (skew * np.abs(rng.standard_normal((steps, 1))) + maps)


def labelled(values, shape, name="tas", start=1950, months=range(1, 13), step=1.0):
    """Monthly maps, in the given calendar months of one year after another."""
    time = xr.date_range(
        f"{start}-01-01", periods=12 * (len(values) // len(months) + 1), freq="MS", use_cftime=True
    )
    coords = {
        "time": time[np.isin(time.month, months)][: len(values)],
        "lat": np.arange(shape[0]) - (shape[0] - 1) / 2,
        "lon": np.arange(shape[1]) * step,
    }
    units = {"tas": "degC", "pr": "mm/day"}[name]
    return xr.DataArray(
        values.reshape(-1, *shape).astype(np.float32), coords, name=name, attrs={"units": units}
    )


def variogram(maps, lags=(1, 2, 4, 8)):
    """Along both axes of (time, y, x) maps, about each cell's mean."""
    maps = np.asarray(maps) - np.mean(np.asarray(maps), axis=0)
    steps = ([maps[:, lag:] - maps[:, :-lag], maps[:, :, lag:] - maps[:, :, :-lag]] for lag in lags)
    return np.array([np.nanmean(np.concatenate([part.ravel() for part in both]) ** 2) / 2 for both in steps])
