"""The one decorator that compiles kernels."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Everything in fastmath except the flags that make isnan and isinf false.
_REORDER_ARITHMETIC = {"reassoc", "contract", "nsz", "arcp"}


def _compile(function: Function, **options: Any) -> Function:
    # Serial and nogil: Dask supplies the parallelism, and numba's own aborts on the workqueue layer.
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable cache folder
        return numba.njit(**options)(function)


def kernel(function: Function) -> Function:
    """Compile on first call, with strict floating-point arithmetic."""
    return _compile(function)


def vector_kernel(function: Function) -> Function:
    """Compile on first call, letting the compiler reorder sums so that loops vectorise."""
    return _compile(function, fastmath=_REORDER_ARITHMETIC)
