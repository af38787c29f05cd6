import json

import numpy as np
import pytest

from xcalib.data.presets import PRESETS, Preset, enforce_physics
from xcalib.data.units import conversion
from xcalib.errors import InputError


@pytest.mark.parametrize(
    ("kind", "units", "days", "stated", "expected"),
    [
        ("tas", "K", 1, 300, 26.85),
        ("tas", "°C", 1, 3, 3),
        ("tas", "degrees Celsius", 1, 3, 3),
        ("tas", "degF", 1, 212, 100),
        ("pr", "kg m-2 s-1", 1, 1e-4, 8.64),
        ("pr", "kg m**-2 s**-1", 1, 1e-4, 8.64),
        ("pr", "kg/m2/s", 1, 1e-4, 8.64),
        ("pr", "kg.m-2.s-1", 1, 1e-4, 8.64),
        ("pr", "mm h-1", 1, 1, 24),
        ("pr", "m", 1, 0.002, 2),
        ("pr", "0.1 mm", 1, 25, 2.5),
        ("pr", "inches", 1, 1, 25.4),
        ("pr", "kg m^-2", 0.25, 1, 4),
        ("pr", "cm", 31, 3.1, 1),
        ("pr", "mm/month", 28, 28, 1),
        ("pr", "mm yr-1", 1, 365.25, 1),
        ("hurs", "1", 1, 0.5, 50),
        ("huss", "g/kg", 1, 5, 0.005),
        ("huss", "1", 1, 0.005, 0.005),
        ("psl", "Pa", 1, 101300, 1013),
        ("psl", "mb", 1, 1013, 1013),
        ("sfcWind", "km/h", 1, 36, 10),
        ("rsds", "MJ m-2", 1, 8.64, 100),
        ("rsds", "MJ m-2 d-1", 1, 8.64, 100),
    ],
)
def test_conversions(kind, units, days, stated, expected):
    scale, offset = conversion(units, PRESETS[kind], days, "x")
    assert stated * scale + offset == pytest.approx(expected)


@pytest.mark.parametrize(("units", "message"), [("", "no units"), ("K", "cannot be"), ("((", "cannot be")])
def test_refusals(units, message):
    with pytest.raises(InputError, match=message):
        conversion(units, PRESETS["pr"], 1, "x")


def test_presets_survive_strict_json():
    for preset in [*PRESETS.values(), Preset("tos", "K")]:
        assert Preset.from_dict(json.loads(json.dumps(preset.to_dict(), allow_nan=False))) == preset


def test_physics_sorts_temperatures_around_gaps_and_keeps_bounds():
    presets = [PRESETS[name] for name in ("tasmin", "tas", "tasmax", "hurs", "pr")]
    nan = np.nan
    values = np.array([[3, 2, 1, 120, -1], [3, nan, 1, nan, 2], [nan, 5, 4, -3, nan], [2, 3, 1, 50, 0]]).T
    before = values.copy()
    expected = [[1, 2, 3, 100, 0], [1, nan, 3, nan, 2], [nan, 4, 5, 0, nan], [1, 2, 3, 50, 0]]
    np.testing.assert_array_equal(enforce_physics(values, presets).T, expected)
    np.testing.assert_array_equal(values, before)
