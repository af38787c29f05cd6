"""``ds.calib.velocity``."""

from collections.abc import Sequence
from typing import Any

import xarray as xr
from dask.base import is_dask_collection

from xcalib.data.limits import require_room
from xcalib.methods.options import make_method
from xcalib.methods.velocity.fit import ask, locate
from xcalib.methods.velocity.method import Velocity

_OF_APPLY = ("year", "direction", "forecast", "level")


def climate_velocity(
    obj: Any, *, to: Any = None, variables: str | Sequence[str] | None = None, **options: Any
) -> xr.Dataset:
    """Fit and apply. The options are those of `Velocity` and of its fit's `apply`."""
    asked = {name: options.pop(name) for name in _OF_APPLY if name in options}
    method = make_method(Velocity, options)
    question = ask(method, **asked)  # a bad argument is refused before the sampler runs
    if to is not None:
        space, _ = locate(method, question, to)
        if not (is_dask_collection(obj) or is_dask_collection(to)):
            require_room(question.size * space.grid.size)
    return method.fit(obj, variables=variables).apply(to, **asked)
