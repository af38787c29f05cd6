"""The symbolic half of a sparse Cholesky factorisation, by geometric nested dissection."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

_LEAF = 48
_TURNS = np.linspace(0, np.pi, 6, endpoint=False)


class Tree(NamedTuple):
    """Supernodes, children first. Each has a dense column-major panel: its own rows, then those below."""

    order: np.ndarray  # the unknown at each place of the elimination
    first: np.ndarray  # each supernode's first place, and the end
    children: np.ndarray  # (supernode, 2), or -1
    below_start: np.ndarray
    below: np.ndarray  # the places of the rows below each supernode
    in_parent: np.ndarray  # for each of those, its row in the parent's panel
    panel_start: np.ndarray
    update_start: np.ndarray  # where its square of rows below lies in the workspace, and the size of that


def dissect(graph: csr_array, points: np.ndarray) -> Tree:
    """From a symmetric pattern of ones, and a point in two or more dimensions for each unknown."""
    owned: list[np.ndarray] = []
    children: list[list[int]] = []
    depths: list[int] = []

    def visit(unknowns: np.ndarray, part: Any, depth: int) -> int:
        own, below = unknowns, []
        if len(unknowns) > _LEAF:
            separator, sides = _bisect(part, points[unknowns])
            own = unknowns[separator]
            below = [visit(unknowns[side], _within(part, side), depth + 1) for side in sides if side.size]
        owned.append(own)
        children.append([*below, -1, -1][:2])
        depths.append(depth)
        return len(owned) - 1

    visit(np.arange(len(points)), graph, 0)
    order, first = np.concatenate(owned), _starts([len(own) for own in owned])
    below, in_parent = _rows_below(graph[order][:, order], first, children)
    widths, counts = np.diff(first), np.array([len(rows) for rows in below])
    return Tree(
        order,
        first,
        np.array(children, np.int64),
        _starts(counts),
        np.concatenate(below),
        np.concatenate(in_parent),
        _starts(widths * (widths + counts)),
        _stack_places(counts**2, children, depths),
    )


def places_in_panels(tree: Tree, row: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Where entries of the matrix, from either triangle, lie in the panels."""
    size, place = len(tree.order), np.argsort(tree.order)
    low, high = np.minimum(place[row], place[column]), np.maximum(place[row], place[column])
    node = np.searchsorted(tree.first, low, side="right") - 1
    widths, counts = np.diff(tree.first), np.diff(tree.below_start)
    keys = np.repeat(np.arange(len(widths)), counts) * size + tree.below
    under = widths[node] + np.searchsorted(keys, node * size + high) - tree.below_start[node]
    local = np.where(high < tree.first[node + 1], high - tree.first[node], under)
    return tree.panel_start[node] + (low - tree.first[node]) * (widths + counts)[node] + local


def _starts(sizes: Any) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def _within(graph: Any, kept: np.ndarray) -> Any:
    return graph[kept][:, kept] if len(kept) > _LEAF else None


def _bisect(graph: Any, points: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """The best of several straight cuts: its separator, and the two sides."""
    centred = points - points.mean(axis=0)
    axes = np.linalg.eigh(centred.T @ centred)[1]
    directions = axes[:, -2:] @ np.stack([np.cos(_TURNS), np.sin(_TURNS)])
    along = centred @ np.column_stack([directions, axes[:, 0]])
    upper = np.zeros(along.shape, bool)
    np.put_along_axis(upper, np.argsort(along, axis=0, kind="stable")[len(points) // 2 :], True, axis=0)
    upper = np.hstack([upper, ~upper])
    cut = upper & (graph @ (~upper).astype(np.float32) > 0)
    best = np.argmin(cut.sum(axis=0))
    separator, side = cut[:, best], upper[:, best]
    if not separator.any():  # the sides are not connected, but a supernode needs a column
        separator[np.argmax(side)] = True
    return np.flatnonzero(separator), [np.flatnonzero(side & ~separator), np.flatnonzero(~side)]


def _rows_below(graph: Any, first: np.ndarray, children: list[list[int]]) -> tuple[list, list]:
    below: list[np.ndarray] = []
    in_parent = [np.zeros(0, np.int64)] * len(children)
    for node, pair in enumerate(children):
        start, stop = first[node : node + 2]
        present = [child for child in pair if child >= 0]
        touched = graph.indices[graph.indptr[start] : graph.indptr[stop]].astype(np.int64)
        rows = np.unique(np.concatenate([touched, *(below[child] for child in present)]))
        below.append(rows[rows >= stop])
        front = np.concatenate([np.arange(start, stop), below[node]])
        for child in present:
            in_parent[child] = np.searchsorted(front, below[child])
    return below, in_parent


def _stack_places(sizes: np.ndarray, children: list[list[int]], depths: list[int]) -> np.ndarray:
    """Two stacks, for even and odd depths, so that a supernode never overlaps its children."""
    tops, peaks, places = [0, 0], [0, 0], []
    for size, pair, depth in zip(sizes, children, depths, strict=True):
        side = depth % 2
        places.append(tops[side])
        tops[side] += size
        peaks[side] = max(peaks[side], tops[side])
        tops[1 - side] -= sum(sizes[child] for child in pair if child >= 0)
    return np.append(np.array(places) + peaks[0] * (np.array(depths) % 2), sum(peaks)).astype(np.int64)
