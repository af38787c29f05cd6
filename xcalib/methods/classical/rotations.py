"""The N-dimensional transform of MBCn: quantile delta mapping along randomly rotated axes, over and over.

Series have the shape (cell, variable, step). A step that lacks one variable takes no part.
"""

import numpy as np

from xcalib.methods.classical.corrector import quantiles_of
from xcalib.numerics.compiling import kernel

LEVELS = 50


def random_rotations(count: int, variables: int, seed: int) -> np.ndarray:
    """Uniformly distributed orthogonal matrices."""
    q, r = np.linalg.qr(np.random.default_rng(seed).standard_normal((count, variables, variables)))
    return (q * np.sign(np.diagonal(r, axis1=1, axis2=2))[:, None]).astype(np.float32)


def learn(ref: np.ndarray, hist: np.ndarray, rotations: np.ndarray) -> np.ndarray:
    """The moves, of shape (cell, iteration, axis, level), that give `hist` the distribution of `ref`."""
    ref, hist = _standardised(ref), _standardised(hist)
    moves = np.empty((len(ref), *rotations.shape[:2], LEVELS), np.float32)
    for k, (rotation, turn) in enumerate(zip(rotations, _turns(rotations), strict=True)):
        hist = turn @ hist
        modelled = quantiles_of(hist, LEVELS)
        moves[:, k] = quantiles_of(rotation @ ref, LEVELS) - modelled
        _move(hist, modelled, moves[:, k].copy())
    return moves


def transform(sim: np.ndarray, rotations: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """`sim`, standardised and then moved at its own quantiles."""
    sim = _standardised(sim)
    for k, turn in enumerate(_turns(rotations)):
        sim = turn @ sim
        _move(sim, quantiles_of(sim, LEVELS), moves[:, k].copy())
    return rotations[-1].T @ sim


def _turns(rotations: np.ndarray) -> np.ndarray:
    """From each set of axes to the next."""
    return np.concatenate([rotations[:1], rotations[1:] @ rotations[:-1].swapaxes(1, 2)])


def _standardised(series: np.ndarray) -> np.ndarray:
    whole = ~np.isnan(series).any(axis=1, keepdims=True)
    count = np.maximum(whole.sum(axis=-1, keepdims=True), 1)
    values = np.where(whole, series, 0).astype(np.float64)
    values = whole * (values - values.sum(axis=-1, keepdims=True) / count)
    spread = np.sqrt((values**2).sum(axis=-1, keepdims=True) / count)
    return np.where(whole, values / np.where(spread > 0, spread, 1), np.nan).astype(np.float32, order="C")


@kernel
def _move(series: np.ndarray, quantiles: np.ndarray, moves: np.ndarray) -> None:
    """Add `moves` in place, interpolated between the series' own quantiles and constant beyond them."""
    nodes, slopes = np.full(64, np.inf), np.zeros(LEVELS)
    for cell in range(series.shape[0]):
        for axis in range(series.shape[1]):
            values, move = series[cell, axis], moves[cell, axis]
            for k in range(LEVELS):
                nodes[k] = quantiles[cell, axis, k]
            for k in range(LEVELS - 1):
                width = nodes[k + 1] - nodes[k]
                slopes[k] = (move[k + 1] - move[k]) / width if width > 0 else 0.0
            for t in range(len(values)):
                value, below = values[t], np.uint64(0)
                for step in (32, 16, 8, 4, 2, 1):  # a search without branches, which noise would mispredict
                    below += np.uint64(step) * np.uint64(nodes[below + np.uint64(step)] <= value)
                below = min(below, np.uint64(LEVELS - 1))
                values[t] = value + move[below] + slopes[below] * max(value - nodes[below], 0.0)
