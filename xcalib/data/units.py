"""Conversion from the units that files state to those of a preset."""

import re
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from xcalib.data.presets import Preset, is_generic
from xcalib.errors import InputError

# Scale and offset to degC. Pint would read "C" as coulombs and "F" as farads.
_TEMPERATURES = {
    "c": (1.0, 0.0),
    "celsius": (1.0, 0.0),
    "centigrade": (1.0, 0.0),
    "k": (1.0, -273.15),
    "kelvin": (1.0, -273.15),
    "kelvins": (1.0, -273.15),
    "f": (5 / 9, -160 / 9),
    "fahrenheit": (5 / 9, -160 / 9),
}
_SPELLINGS = {
    "mm d-1": "mm/day",
    "mm/d": "mm/day",
    "mm day-1": "mm/day",
    "mm/dy": "mm/day",
    "m of water equivalent": "m",
    "mb": "hPa",
    "hpa": "hPa",
    "pa": "Pa",
    "w/m2": "W m-2",
    "kt": "knot",
    "kts": "knot",
    "fraction": "1",
    "(0 - 1)": "1",
    "0-1": "1",
}
_PER_PERIOD = re.compile(r"(.+?)\s*(?:/\s*|\bper\s+)(mon|month|yr|year)|(.+?)\s+(mon|month|yr|year)\^?-1")
_PERIOD_DAYS = {"mon": 365.25 / 12, "month": 365.25 / 12, "yr": 365.25, "year": 365.25}


class Conversion(NamedTuple):
    """canonical = stated * scale + offset. Totals per month have a scale for each time step."""

    scale: float | np.ndarray
    offset: float = 0.0


def conversion(units: str, preset: Preset, step_days: float | np.ndarray, what: str) -> Conversion:
    """How to bring `what`, in `units`, to the units of `preset`."""
    if not units:
        example = preset.units or "1"
        raise InputError(f"{what} has no units. State them, for example with .attrs['units'] = '{example}'.")
    found = between(units, preset.units) if is_generic(preset) else _to_preset(units, preset, step_days)
    if found is None:
        raise InputError(
            f"{what} has units {units!r}, which cannot be converted to {preset.units!r}, the units of "
            f"{preset.name}. Correct its 'units' attribute, or pair another variable."
        )
    return found


def between(source: str, target: str) -> Conversion | None:
    """The conversion between two units of one dimension, or None."""
    source, target = (_SPELLINGS.get(units.lower(), units) for units in (source, target))
    if source == target:
        return Conversion(1.0)
    old, new = _temperature(source), _temperature(target)
    if old and new:
        return Conversion(old[0] / new[0], (old[1] - new[1]) / new[0])
    scale = None if old or new else _ratio(source, target)
    return None if scale is None else Conversion(scale)


def is_water_rate(units: str) -> bool:
    """Whether the units are ones in which precipitation is commonly given, and little else."""
    return _SPELLINGS.get(units.lower(), units) in ("mm/day", "kg m-2 s-1")


def _to_preset(units: str, preset: Preset, step_days: float | np.ndarray) -> Conversion | None:
    if preset.units == "mm/day":
        return _water(units, step_days)
    found = between(units, preset.units)
    if found is None and preset.units == "W m-2" and (energy := between(units, "J m-2")):
        return Conversion(energy.scale / (86400 * step_days))
    return found


def _water(units: str, step_days: float | np.ndarray) -> Conversion | None:
    """Rates, and totals per time step, as depths or as masses per area."""
    if period := _PER_PERIOD.fullmatch(units):
        units, days = period[1] or period[3], _PERIOD_DAYS[period[2] or period[4]]
        if not np.allclose(step_days, days, rtol=0.1):  # else each month has its own length
            step_days = days
    for target, per_days in (("mm/day", 1), ("kg m-2 day-1", 1), ("mm", step_days), ("kg m-2", step_days)):
        if found := between(units, target):
            return Conversion(found.scale / per_days)
    return None


def _temperature(units: str) -> tuple[float, float] | None:
    return _TEMPERATURES.get(re.sub(r"degrees?|deg|[°º_.\s]", "", units.lower()))


@cache
def _ratio(source: str, target: str) -> float | None:
    try:
        return float((_quantity(source) / _quantity(target)).to("dimensionless").magnitude)
    except Exception:  # pint's parser raises many kinds, down to the tokenizer's
        return None


def _quantity(units: str) -> Any:
    """Parse UDUNITS spellings such as "kg m-2 s-1" and "kg.m-2"."""
    units = re.sub(r"(?<=[A-Za-z\d])\.(?=[A-Za-z])", " ", units).replace("%", "percent")
    units = re.sub(r"(?<=[A-Za-z])(?<!\de)(-?\d+)", r"**\1", units)
    return _registry().Quantity(_registry().parse_expression(units))


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
