"""Checks on the values of one block of one variable."""

from dataclasses import dataclass

import numpy as np

from xcalib.data.presets import Preset, is_generic
from xcalib.errors import InputError

_HUGE = 1e19  # 1e20, 1e30 and NetCDF's default of 9.97e36 are all above it
_FILLS = (-99999.0, -9999.9, -9999.0, -999.0)
_FILLS_OF_MAPS = (-99999.0, -32768.0, -32767.0, -9999.0)  # -999 could be the sea floor
_SMALL_FILLS = (-999.9, -99.99, -99.9, -99.0)  # could be data in a variable that we do not know
_RAIN_FILLS = (-9.99, -9.9, -9.0, 999.9, 9999.0, 9999.9)  # would pass as totals over a month
_STEPS_TO_PEAK = 360
_NOISE = 1e-3  # a peak this far below the least is a dry model's rounding, not another unit


@dataclass(frozen=True)
class ValueCheck:
    """All but the check of the peak look at single values, so chunking cannot change their verdict."""

    what: str
    units: str
    preset: Preset
    step_days: float
    sees_whole_maps: bool

    def stated(self, values: np.ndarray) -> None:
        """Refuse infinities and undeclared fill values, in the units of the file."""
        found = undeclared_fills(values, self._fills())
        if np.isinf(found).any():
            raise InputError(f"{self.what} has infinite values. Mask them with .where(np.isfinite(x)).")
        if found:
            raise InputError(
                f"{self.what} holds {found[0]:g}, which looks like a fill value that is not declared as "
                f"missing. Mask it with .where(x != {found[0]:g}), or set _FillValue in the file."
            )

    def converted(self, values: np.ndarray, steps: int) -> None:
        """Refuse values, in the units of the preset, that the stated units make impossible."""
        preset = self.preset
        low, high = _extremes(values)
        # Bursts of rain are more intense than any whole day.
        ceiling = preset.plausible_max / (min(self.step_days, 1) ** 0.5 if preset.intermittent else 1)
        if low < preset.plausible_min or high > ceiling:
            raise InputError(
                f"{self.what} reaches {high if high > ceiling else low:g} {preset.units} when read in its "
                f"stated units, {self.units!r}, which is impossible for {preset.name}. Correct its 'units' "
                "attribute, or mask the value if it is an undeclared fill value."
            )
        is_long = self.sees_whole_maps and steps >= _STEPS_TO_PEAK
        if is_long and _NOISE * preset.least_peak < high < preset.least_peak:
            raise InputError(
                f"{self.what} never exceeds {high:g} {preset.units} when read in its stated units, "
                f"{self.units!r}, which is implausible for {preset.name}. Correct its 'units' attribute."
            )

    def _fills(self) -> tuple[float, ...]:
        if is_generic(self.preset):
            return _FILLS
        return _FILLS + _SMALL_FILLS + (_RAIN_FILLS if self.preset.intermittent else ())


def undeclared_fills(values: np.ndarray, fills: tuple[float, ...] = _FILLS_OF_MAPS) -> list[float]:
    """Those of `fills` that occur, and extremes that are huge or infinite."""
    low, high = _extremes(values)
    huge = [value for value in (low, high) if abs(value) >= _HUGE]
    return huge + [fill for fill in fills if _holds(values, fill, low, high)]


def _holds(values: np.ndarray, fill: float, low: float, high: float) -> bool:
    in_range = low - 0.01 <= fill <= high + 0.01
    return in_range and bool((values.astype(np.float32, copy=False) == np.float32(fill)).any())


def _extremes(values: np.ndarray) -> tuple[float, float]:
    """The least and greatest value; NaN if there is none."""
    if not values.size:
        return np.nan, np.nan
    return float(np.fmin.reduce(values, axis=None)), float(np.fmax.reduce(values, axis=None))
