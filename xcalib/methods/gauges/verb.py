"""``ds.calib.downscale`` with stations."""

from typing import Any

import xarray as xr

from xcalib.data.pairing import Variables
from xcalib.data.training import training_run
from xcalib.methods.gauges.fit import FittedGaugeDownscaler
from xcalib.methods.gauges.method import GaugeDownscaler
from xcalib.methods.options import make_method
from xcalib.methods.spde.verb import require_small_result


def downscale_to_gauges(
    obj: Any, *, ref: Any, to: Any = None, hist: Any = None, variables: Variables = None, **options: Any
) -> xr.Dataset:
    """Fit on the dates that `hist` and the gauges share, and predict at `to` or else at the gauges."""
    method = make_method(GaugeDownscaler, options)
    require_small_result(obj, ref if to is None else to)
    return FittedGaugeDownscaler._train(method, ref, training_run(obj, ref, hist), variables, to).apply(
        obj, to
    )
