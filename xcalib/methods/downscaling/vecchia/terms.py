"""What each fine cell is regressed on. Training and drawing both go through here.

A fine value is the smooth *base* that the coarse cells give, plus a monthly offset, plus a *residual*.
Variables that change by ratios are taken as square roots, which steadies the variance of their residuals.
Arrays are (variable, cell, step). Those that cells index have a last row that stands for cell -1.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xcalib.data.presets import Preset
from xcalib.methods.downscaling.nesting import HOME, STENCIL
from xcalib.numerics.compiling import kernel
from xcalib.numerics.smoothing import Smoother
from xcalib.numerics.timeline import Timeline

DRY_NEIGHBORS = 3  # how many neighbours tell whether they are dry, apart from their residual
_BEFORE, _ACROSS = 4, 2  # how many give their step before, and their other variables


class Background(NamedTuple):
    """The coarse field as the fine cells see it."""

    base: np.ndarray
    level: np.ndarray  # the base without its run's climate, so that warming is never extrapolated
    contrasts: np.ndarray  # (variable, cell, 9, step): the levels around, minus the cell's
    is_wet: np.ndarray  # false where the coarse cell leaves nothing to draw


def roots_of(presets: Sequence[Preset]) -> np.ndarray:
    return np.array([preset.relative for preset in presets])


def transformed(values: np.ndarray, roots: np.ndarray) -> np.ndarray:
    result = np.array(values, np.float32)
    result[roots] = np.sqrt(np.maximum(result[roots], 0))
    return result


def coarse_series(values: np.ndarray, roots: np.ndarray, timeline: Timeline) -> np.ndarray:
    """From (variable, cell, column) to the transformed variables followed by their levels."""
    values = transformed(values, roots)
    levels, smoother = values.copy(), Smoother(timeline)
    for variable, cell in np.argwhere(~roots[:, None] & ~np.isnan(values).all(axis=-1)):
        levels[variable, cell] = smoother.anomalies(values[variable, cell])
    return np.concatenate([values, levels])


def with_last_row(array: np.ndarray, fill: float) -> np.ndarray:
    return np.concatenate([array, np.full((len(array), 1, array.shape[2]), fill, array.dtype)], axis=1)


@kernel
def interpolated(coarse: np.ndarray, stencils: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted mean over each stencil of those that have a value, or NaN if the home cell has none."""
    result = np.full((len(coarse), len(stencils), coarse.shape[2]), np.nan, np.float32)
    for variable, cell, t in np.ndindex(result.shape):
        if not np.isnan(coarse[variable, stencils[cell, HOME], t]):
            total = weight = 0.0
            for k in range(STENCIL):
                value = coarse[variable, stencils[cell, k], t]
                if not np.isnan(value):
                    total, weight = total + weights[cell, k] * value, weight + weights[cell, k]
            result[variable, cell, t] = total / weight
    return result


def background(
    coarse: np.ndarray, stencils: np.ndarray, weights: np.ndarray, roots: np.ndarray
) -> Background:
    """From `coarse_series` with a last row of NaN."""
    values, levels = np.split(coarse, 2)
    level = interpolated(levels, stencils, weights)
    is_wet = ~roots[:, None, None] | (values[:, stencils[:, HOME]] > 0)
    contrasts = _contrasts(levels, stencils, level)
    return Background(
        interpolated(values, stencils, weights), np.where(np.isnan(level), 0, level), contrasts, is_wet
    )


@kernel
def _contrasts(levels: np.ndarray, stencils: np.ndarray, level: np.ndarray) -> np.ndarray:
    result = np.empty((len(levels), len(stencils), STENCIL, levels.shape[2]), np.float32)
    for variable, cell in np.ndindex(level.shape[:2]):
        for k in range(STENCIL):
            for t in range(levels.shape[2]):
                contrast = levels[variable, stencils[cell, k], t] - level[variable, cell, t]
                result[variable, cell, k, t] = 0 if np.isnan(contrast) else contrast
    return result


def term_count(variables: int, neighbors: int) -> int:
    return neighbors + DRY_NEIGHBORS + 1 + _BEFORE + STENCIL + variables + (variables - 1) * (1 + _ACROSS) + 1


def known_terms(
    variable: int,
    behind: Background,
    cells: np.ndarray,
    neighbors: np.ndarray,
    today: np.ndarray,
    before: np.ndarray,
) -> np.ndarray:
    """(cell, term, step) of all that is known before a variable's cells are drawn, with its own lag first.

    In a cell's saved coefficients they follow those of its neighbours' residuals and dryness. `today` and
    `before` are residuals, with 0 where there is none.
    """
    group = np.column_stack([cells, neighbors])
    parts = [
        before[variable][group[:, : 1 + _BEFORE]],
        behind.contrasts[variable],
        behind.level.swapaxes(0, 1),
    ]
    for other in range(len(today)):
        if other != variable:  # a later variable is not drawn yet, so its step before stands in
            parts.append((today if other < variable else before)[other][group[:, : 1 + _ACROSS]])
    return np.concatenate([*parts, np.ones_like(parts[0][:, :1])], axis=1)
