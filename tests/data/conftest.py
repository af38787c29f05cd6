import numpy as np
import pytest
import xarray as xr


@pytest.fixture
def weather():
    """Makes seeded daily temperature (degC) and precipitation (mm/day) on a regular grid."""

    def make(lat=(40, 41, 42), lon=(-2, -1, 0, 1), steps=20, start="2000-01-01", freq="D", **calendar):
        rng = np.random.default_rng(0)
        shape, dims = (steps, len(lat), len(lon)), ("time", "lat", "lon")
        tas = rng.normal(10, 5, shape).astype("f4")
        pr = np.maximum(rng.normal(0, 5, shape), 0).astype("f4")
        time = xr.date_range(start, periods=steps, freq=freq, **calendar)
        return xr.Dataset(
            {"pr": (dims, pr, {"units": "mm/day"}), "tas": (dims, tas, {"units": "degC"})},
            {"time": time, "lat": np.array(lat, float), "lon": np.array(lon, float)},
        )

    return make
