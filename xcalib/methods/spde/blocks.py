"""What a task makes of a (variable, day, site) block of values."""

from collections.abc import Sequence

import numpy as np

from xcalib.data.presets import Preset, enforce_physics
from xcalib.methods.spde.change import Change
from xcalib.methods.spde.forecast import Forecaster, Steps
from xcalib.methods.spde.predictive import summarize


def physical(statistics: Sequence[list[np.ndarray]], presets: Sequence[Preset]) -> np.ndarray:
    """All variables' statistics in one array, with means and intervals in physical bounds and order."""
    for index in (0, 2, 3):
        bounded = enforce_physics(np.array([own[index] for own in statistics]), presets)
        for own, values in zip(statistics, bounded, strict=True):
            own[index] = values
    return np.array([values for own in statistics for values in own], np.float32)


def statistics_of_block(
    forecaster: Forecaster, block: np.ndarray, steps: Steps, change: Change
) -> np.ndarray:
    days = map(forecaster.by_variable, forecaster.marginals(block, steps, change.shift, change.shift))
    return np.stack([physical([summarize(own) for own in day], forecaster.presets) for day in days], axis=1)


def realizations_of_block(
    forecaster: Forecaster, block: np.ndarray, steps: Steps, change: Change, count: int, seed: int
) -> np.ndarray:
    """Precipitation is the product of its two parts."""
    parts = forecaster.by_variable(list(zip(forecaster.parts, change.shift, strict=True)))
    drawn = [
        np.prod(
            [
                part.simulate(block[i], steps, shift, count, (seed, i, j))
                for j, ((i, part), shift) in enumerate(own)
            ],
            axis=0,
        )
        for own in parts
    ]
    return np.concatenate(list(enforce_physics(np.array(drawn), forecaster.presets)))
