"""``ds.calib.spde``."""

from typing import Any

import xarray as xr
from dask.base import is_dask_collection

from xcalib.data.axes import as_dataset
from xcalib.data.field import maps_in, space_of
from xcalib.data.limits import require_room
from xcalib.data.maps import read_map
from xcalib.data.places import read_places
from xcalib.methods.options import make_method
from xcalib.methods.spde.graph import require_small_step
from xcalib.methods.spde.method import MOST_REALIZATIONS, SPDE
from xcalib.methods.spde.predictive import STATISTICS
from xcalib.numerics.problems import check_count


def interpolate(obj: Any, *, to: Any = None, realizations: int | None = None, **options: Any) -> xr.Dataset:
    """Fit, and predict at `to`. With `realizations`, draw that many conditional simulations instead."""
    method = make_method(SPDE, options)
    check_request(method, to, realizations)
    require_small_result(obj, to, realizations)
    fit = method.fit(obj)
    return fit.apply(obj, to) if realizations is None else fit.simulate(obj, to, realizations=realizations)


def require_small_result(obj: Any, to: Any, realizations: int | None = None) -> None:
    """Before the fit, and so of one variable. The result itself is judged again."""
    space = space_of(obj, "the data") if to is None else read_places(to)
    step = space.grid.size * (realizations or len(STATISTICS))
    require_small_step(step)
    if not is_dask_collection(obj):
        require_room(step * maps_in(obj, "the data"))


def check_request(method: SPDE, to: Any, realizations: int | None) -> None:
    """Refuse before the fit what would be refused after it."""
    if realizations is not None:
        check_count("realizations", realizations, 1, MOST_REALIZATIONS)
    if to is not None:
        space = read_places(to)
        for name in method.covariates:
            read_map(as_dataset(to, "to"), name, space, "to")
