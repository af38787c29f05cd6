"""The limits on size that several verbs share. All are judged from shapes, before any work."""

import math
from typing import Any

from xcalib.errors import InputError
from xcalib.geometry.tiling import Tiling

MOST_VALUES_IN_MEMORY = 2 * 10**9
MOST_VALUES_IN_TILE = 2 * 10**9


def require_room(values: int) -> None:
    """Refuse a result that is too large to be returned as NumPy arrays."""
    if values > MOST_VALUES_IN_MEMORY:
        raise InputError(
            f"The result has {values:,} values, and the limit in memory is {MOST_VALUES_IN_MEMORY:,}. "
            "Call .chunk() on the data first, and write the lazy result with .calib.write."
        )


def require_small_tiles(tiling: Tiling, *arrays: Any) -> None:
    """One task holds a tile of all these (variable, member, time, *space) arrays."""
    values = tiling.cells(0).size * sum(math.prod(array.shape[:3]) for array in arrays)
    if values > MOST_VALUES_IN_TILE:
        raise InputError(
            f"A tile of ref and hist has {values:,} values (cells × variables × members × time steps), and "
            f"the limit is {MOST_VALUES_IN_TILE:,}. Lower tile_size, or train on fewer members."
        )
