"""``ds.calib.spde``."""

from typing import Any

import xarray as xr

from xcalib.data.axes import as_dataset
from xcalib.methods.options import make_method
from xcalib.methods.spde.method import MOST_REALIZATIONS, SPDE
from xcalib.methods.spde.reading import read_map, read_places
from xcalib.numerics.problems import check_count


def interpolate(obj: Any, *, to: Any = None, realizations: int | None = None, **options: Any) -> xr.Dataset:
    """Fit, and predict at `to`. With `realizations`, draw that many conditional simulations instead."""
    method = make_method(SPDE, options)
    check_request(method, to, realizations)
    fit = method.fit(obj)
    return fit.apply(obj, to) if realizations is None else fit.simulate(obj, to, realizations=realizations)


def check_request(method: SPDE, to: Any, realizations: int | None) -> None:
    """Refuse before the fit what would be refused after it."""
    if realizations is not None:
        check_count("realizations", realizations, 1, MOST_REALIZATIONS)
    if to is not None:
        space = read_places(to)
        for name in method.covariates:
            read_map(as_dataset(to, "to"), name, space, "to")
