"""Reweighting in the eigenvectors of the average of the two correlation matrices.

In the sample that made it, a trailing eigenvector has variance from one source and none from the other,
so the plain ratio is 0 or infinite. Here variances come from held-out times and are pooled over
neighbouring ranks, which shrinks the weights towards that of the space that no eigenvector spans.
"""

from collections.abc import Sequence

import numpy as np

from xcalib.methods.spectral.conditionals import NEIGHBORS, Imputation, neighbor_table, whitening_rows
from xcalib.methods.spectral.layouts import Places
from xcalib.methods.spectral.process import LEAST_NUGGET, Shape

MOST_COMPONENTS = 256
_FOLDS, _POOLED_SHARE = 5, 0.2


def contrasts(maps: np.ndarray, month: np.ndarray) -> np.ndarray:
    """Helmert contrasts within months. Unlike anomalies, held-out ones are independent of the others."""
    parts = []
    for each in np.unique(month):
        rows = maps[month == each].astype(np.float64)
        count = np.arange(1, len(rows))[:, None]
        parts.append((rows.cumsum(axis=0)[:-1] - count * rows[1:]) / np.sqrt(count * (count + 1)))
    return np.concatenate(parts)


def learn(ref: np.ndarray, hist: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvectors as rows, and each source's variance along each and then along the rest."""
    cells = ref.shape[1]
    vectors = np.linalg.svd(np.vstack([x / np.sqrt(len(x)) for x in (ref, hist)]), full_matrices=False)[2]
    scores = [x @ vectors.T for x in (ref, hist)]
    trained_on = sum(len(x) - -(-len(x) // _FOLDS) for x in scores)
    count = min(cells, trained_on, MOST_COMPONENTS)
    variances = _held_out_variances(scores, count)
    rest = np.array([np.sum(x**2) / len(x) for x in scores]) - variances.sum(axis=1)
    rest = rest / (cells - count) if cells > count else np.ones(2)
    return vectors[:count], np.column_stack([_pooled(variances), np.maximum(rest, 0)])


def _held_out_variances(scores: list[np.ndarray], count: int) -> np.ndarray:
    variances = np.zeros((2, count))
    for fold in range(_FOLDS):
        held = [np.arange(len(x)) % _FOLDS == fold for x in scores]
        kept = [x[~out] for x, out in zip(scores, held, strict=True)]
        vectors = np.linalg.eigh(sum(x.T @ x / len(x) for x in kept))[1][:, ::-1][:, :count]
        for total, x, out in zip(variances, scores, held, strict=True):
            total += np.sum((x[out] @ vectors) ** 2, axis=0) / len(x)
    return variances


def _pooled(variances: np.ndarray) -> np.ndarray:
    rank = np.arange(variances.shape[1])
    window = np.abs(rank[:, None] - rank) <= _POOLED_SHARE * rank
    return variances @ window / window.sum(axis=0)


def filled(
    maps: np.ndarray, places: Places, cells: np.ndarray, shape: Shape, rngs: Sequence[np.random.Generator]
) -> np.ndarray:
    """The maps with their gaps drawn, given the nearest values."""
    result, points = maps.astype(np.float64), places.grid.points[cells]
    for values, rng in zip(result, rngs, strict=True):
        if (gaps := np.isnan(values)).any():
            table = neighbor_table(points, np.argsort(gaps, kind="stable"), int((~gaps).sum()), NEIGHBORS)
            covariances = places.between(cells[table][:, :, None], cells[table][:, None])(shape)
            entry = np.arange(covariances.size, dtype=np.int32).reshape(covariances.shape)
            entry[table < 0] = -1
            Imputation(table, whitening_rows(covariances.ravel(), entry)).fill(values, rng)
    return result


class PCABasis:
    """`variances` are the target's and the model's, and `shape` serves to fill gaps."""

    def __init__(
        self, places: Places, cells: np.ndarray, shape: Shape, vectors: np.ndarray, variances: np.ndarray
    ) -> None:
        self._process, self._vectors = (places, cells, shape), vectors.astype(np.float64)
        self.weights = np.sqrt((variances[0] + LEAST_NUGGET) / (variances[1] + LEAST_NUGGET))
        self.fineness = np.log1p(np.arange(len(self.weights))) / np.log(len(self.weights))

    def filtered(
        self, maps: np.ndarray, rngs: Sequence[np.random.Generator], filters: np.ndarray, kept: np.ndarray
    ) -> np.ndarray:
        """The maps under each set of weights, as (filter, time, kept cell)."""
        rest, vectors = filters[:, -1:], self._vectors[:, kept]
        # One map at a time, so that rounding does not depend on the chunks.
        results = [
            rest * values[kept] + ((filters[:, :-1] - rest) * (self._vectors @ values)) @ vectors
            for values in filled(maps, *self._process, rngs)
        ]
        return np.stack(results, axis=1)
