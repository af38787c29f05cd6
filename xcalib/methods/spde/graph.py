"""The Dask graph that applies a fit: one task for each block of days."""

import warnings
from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np

from xcalib.data.field import Field
from xcalib.errors import InputError
from xcalib.methods.spde.change import change_on, survey
from xcalib.methods.spde.forecast import Forecaster, Steps
from xcalib.methods.spde.objective import BLOCK_DAYS, Sealed
from xcalib.methods.spde.reading import dates_of
from xcalib.parallel.workflow import Record, Workflow, call

_BLOCK_VALUES, _MOST_DAY_VALUES = 2**24, 2**28


def as_dask(values: Any, chunks: tuple[int, ...]) -> da.Array:
    return da.from_array(values, chunks) if isinstance(values, np.ndarray) else values.rechunk(chunks)


def require_small_step(size: int) -> None:
    if size > _MOST_DAY_VALUES:
        raise InputError(
            f"One time step of the result has {size:,} values, and the limit is {_MOST_DAY_VALUES:,}. "
            "Ask for fewer places or realizations at a time."
        )


def predict(
    identity: Any,
    ingredients: tuple[Any, ...],
    field: Field,
    position: np.ndarray,
    shape: tuple[int, ...],
    function: Callable[..., np.ndarray],
    *args: Any,
    follows_change: bool,
) -> da.Array:
    """The (row, member, time, *space) array of function(forecaster, block, steps, change, *args).

    `ingredients` make the forecaster, and `shape` is (row, *space). Finding the change takes a pass
    over all blocks first.
    """
    require_small_step(size := int(np.prod(shape)))
    days, dates = int(np.clip(_BLOCK_VALUES // size, 1, BLOCK_DAYS)), dates_of(field)
    values = as_dask(field.values, (-1, 1, days, *[-1] * len(field.grid.shape)))
    work = Workflow("spde-apply", identity, function.__name__, shape, position, dates, values, follows_change)
    forecaster = work.task("forecaster", 0, _forecaster, work.share("fit", Sealed(ingredients)))
    shared = work.share("arguments", Sealed((function, shape, *args)))
    steps = [
        Steps(member, position[start : start + days], dates[start : start + days])
        for member in range(values.shape[1])
        for start in range(0, len(dates), days)
    ]
    given = work.read(values)
    found = survey(work, forecaster, given, steps) if follows_change else None
    blocks = [call(_block, shared, forecaster, *pair, found) for pair in zip(given, steps, strict=True)]
    chunks = ((shape[0],), *values.chunks[1:3], *((size,) for size in shape[1:]))
    return work.array("spde", blocks, chunks, np.float32)


def served_positions(field: Field, months: tuple[int, ...]) -> np.ndarray:
    """Harmonics mean nothing in months that the fit has not seen, so those take the nearest that it has."""
    position, unseen = field.time.position.copy(), ~np.isin(field.time.month, months)
    if unseen.any():
        warnings.warn(
            f"The fit has not seen the months {np.unique(field.time.month[unseen]).tolist()}, which get the "
            "seasonal mean of the nearest month that it has. Fit on all seasons to avoid this.",
            stacklevel=4,
        )
        middles = (np.array(months) - 0.5) / 12
        position[unseen] = middles[np.abs((position[unseen, None] - middles + 0.5) % 1 - 0.5).argmin(axis=1)]
    return position


def _forecaster(ingredients: Sealed) -> Forecaster:
    return Forecaster(*ingredients.value)


def _block(
    shared: Sealed, forecaster: Forecaster, block: np.ndarray, steps: Steps, found: Record | None
) -> np.ndarray:
    function, shape, *args = shared.value
    block, change = block.reshape(len(block), len(steps.date), -1), change_on(forecaster, steps, found)
    result = function(forecaster, block, steps, change, *args)
    return result.astype(np.float32, copy=False).reshape(shape[0], 1, len(steps.date), *shape[1:])
