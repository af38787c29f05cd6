"""Bias correction of climate-model output, as the ``.calib`` accessor of xarray."""

from pkgutil import resolve_name as _resolve_name
from typing import TYPE_CHECKING

from xcalib import accessor as _accessor  # noqa: F401  (registers .calib)
from xcalib.errors import InputError

if TYPE_CHECKING:
    from xcalib.methods.loading import load
    from xcalib.methods.specd.method import SPECD
    from xcalib.methods.specd.spqr import SPQR

__all__ = ["SPECD", "SPQR", "InputError", "load"]

# Imported on first use: numba and Dask take far longer to load than xarray.
_MODULES = {
    "SPECD": "methods.specd.method",
    "SPQR": "methods.specd.spqr",
    "load": "methods.loading",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'xcalib' has no attribute {name!r}")
    return _resolve_name(f"xcalib.{_MODULES[name]}:{name}")


def __dir__() -> list[str]:
    return sorted(__all__)
