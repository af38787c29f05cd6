"""Records whose arrays have one row for each cell. The array "cell" holds the flat grid indices."""

import numpy as np

from xcalib.parallel.workflow import Record


def rows_of(cells: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The row of each wanted cell, all of which must be there."""
    order = np.argsort(cells)
    return order[np.searchsorted(cells, wanted, sorter=order)]


def take(record: Record, rows: np.ndarray | slice) -> Record:
    return {name: array[rows] for name, array in record.items()}


def select(record: Record, cells: np.ndarray) -> Record:
    """These cells, in this order."""
    return take(record, rows_of(record["cell"], cells))


def join(*records: Record) -> Record:
    """All cells, each once, by index. A record with no cells needs no other arrays."""
    filled = [record for record in records if len(record["cell"])] or [no_cells()]
    rows = np.unique(np.concatenate([record["cell"] for record in filled]), return_index=True)[1]
    return {name: np.concatenate([record[name] for record in filled])[rows] for name in filled[0]}


def no_cells() -> Record:
    return {"cell": np.empty(0, np.int64)}
