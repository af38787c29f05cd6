"""Bias correction of climate-model output, as the ``.calib`` accessor of xarray."""

from xcalib.errors import InputError

__all__ = ["InputError"]
