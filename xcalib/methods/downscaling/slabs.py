"""Results are made in slabs of whole maps, from random numbers that belong to each time step."""

import numpy as np

_SLAB_VALUES, _MOST_STEPS = 2**23, 1024


def slab_lengths(steps: int, map_values: int, least: int) -> tuple[int, ...]:
    """They depend on the grid alone, so the chunks of the input cannot change a value."""
    length = min(max(_SLAB_VALUES // map_values, least), _MOST_STEPS)
    return tuple(min(length, steps - start) for start in range(0, steps, length))


def generator_of(*labels: int) -> np.random.Generator:
    """The stream that these whole numbers name. Steps before 1970 are negative."""
    return np.random.default_rng([int(label) % 2**64 for label in labels])
