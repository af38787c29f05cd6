"""A field on another grid."""

from dataclasses import replace
from typing import Any

import numpy as np

from xcalib.data.blocks import LARGE_SLAB_BYTES
from xcalib.data.field import Field
from xcalib.data.space import Space
from xcalib.errors import InputError
from xcalib.geometry.grid import Grid
from xcalib.geometry.remap import Weights, remap_weights


def remap(
    field: Field,
    onto: Field | Grid,
    how: str = "conservative",
    *,
    roles: tuple[str, str] = ("the data", "the target"),
) -> Field:
    """Remap by "conservative", "bilinear" or "nearest" weights. The result can `label` but not `restore`."""
    space = onto.space if isinstance(onto, Field) else Space.of_grid(onto)
    if field.grid.matches(space.grid):
        return replace(field, space=space) if isinstance(onto, Field) else field
    weights = overlapping_weights(field.grid, space.grid, how, roles)
    if field.is_lazy:
        values = _remap_lazily(field, space.grid, how, weights)
    else:
        values = weights.windowed().apply(field.values[(..., *weights.source_window())])
    return replace(field, values=values, space=space, source=None)


def overlapping_weights(source: Grid, target: Grid, how: str, roles: tuple[str, str]) -> Weights:
    """Weights that give at least one target a value."""
    weights = remap_weights(source, target, how)
    if not weights.covered.any():
        raise InputError(
            f"The grids do not overlap: {roles[0]} ({source}) covers no station and not half of any cell "
            f"of {roles[1]} ({target}). Check the coordinates, and select a region that both cover."
        )
    return weights


def _remap_lazily(field: Field, target: Grid, how: str, weights: Weights) -> Any:
    import dask
    import dask.array as da

    window = weights.source_window()
    values = field.values[(..., *window)]
    variables, members, steps = (max(sizes) for sizes in values.chunks[:3])
    map_bytes = 4 * members * max(int(np.prod(values.shape[3:])), target.size)
    chunks = dict.fromkeys(range(3, values.ndim), -1)
    if steps * map_bytes > LARGE_SLAB_BYTES:
        chunks[2] = max(LARGE_SLAB_BYTES // (variables * map_bytes), 1)
    values = values.rechunk(chunks)
    # Built again on a worker, since the grids are far smaller than the weights.
    name = f"remap-weights-{dask.base.tokenize(field.grid.to_arrays(), target.to_arrays(), how)}"
    shared = dask.delayed(_window_weights, pure=True)(
        field.grid.to_arrays(), target.to_arrays(), how, dask_key_name=name
    )
    new_axes = dict(enumerate(target.shape, values.ndim))
    return da.blockwise(
        _apply,
        (0, 1, 2, *new_axes),
        values,
        tuple(range(values.ndim)),
        shared,
        None,
        new_axes=new_axes,
        concatenate=True,
        token="remap",
        meta=np.empty((0,) * (3 + len(new_axes)), np.float32),
    )


def _window_weights(source: dict[str, np.ndarray], target: dict[str, np.ndarray], how: str) -> Weights:
    return remap_weights(Grid.from_arrays(source), Grid.from_arrays(target), how).windowed()


def _apply(block: np.ndarray, weights: Weights) -> np.ndarray:
    return weights.apply(block)
