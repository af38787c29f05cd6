"""The graph that summarises a posterior at places, block by block, and the labels of its results."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xcalib.data.space import Space
from xcalib.methods.velocity.motion import FLAGS, Quantity, Question, answer
from xcalib.methods.velocity.posterior import Posterior
from xcalib.parallel.workflow import Record, Workflow, call

NO_DATA = 2 ** len(FLAGS)
_BLOCK_PLACES = 4096
_FLAG_ATTRIBUTES = {
    "flag_masks": [2**bit for bit in range(len(FLAGS) + 1)],
    "flag_meanings": " ".join([*FLAGS, "no_data"]),
}


def answers(
    record: Record, question: Question, points: np.ndarray, heights: np.ndarray | None, shape: tuple[int, ...]
) -> Any:
    """A Dask array of shape (row, *shape), in blocks of whole rows of the grid."""
    posterior = {name: array for name, array in record.items() if name not in ("observed", "heights")}
    work = Workflow("velocity-apply", posterior, question, points, heights, shape)
    shared, width = work.share("posterior", posterior), len(points) // shape[0]
    lines = max(_BLOCK_PLACES // width, 1)
    sizes = tuple(min(lines, shape[0] - start) for start in range(0, shape[0], lines))
    blocks = []
    for index, size in enumerate(sizes):
        part = slice(index * lines * width, (index * lines + size) * width)
        tops = None if heights is None else heights[part]
        step = work.step("block", index, _block, shared, question, points[part], tops)
        blocks.append(call(_shaped, step, (size, *shape[1:])))
    rows = sum(map(question.rows, question.quantities))
    return work.array("velocity", blocks, ((rows,), sizes, *((size,) for size in shape[1:])), np.float64)


def _block(record: Record, question: Question, points: np.ndarray, heights: np.ndarray | None) -> Record:
    return {"rows": answer(Posterior.of(record), question, points, heights)}


def _shaped(block: Record, shape: tuple[int, ...]) -> np.ndarray:
    return block["rows"].reshape(-1, *shape)


def labelled(
    rows: Any, question: Question, space: Space, bounds: np.ndarray, about: Mapping[str, Any]
) -> Iterator[tuple[str, xr.DataArray]]:
    """Each result's name after the variable's, and its values. `about` describes the variable."""
    start = 0
    for quantity in question.quantities:
        years = question.rows(quantity) // len(quantity.suffixes)
        for suffix in quantity.suffixes:
            if quantity.by_year:
                array = space.label(rows[start : start + years].clip(*bounds), ["year"])
                array = array.assign_coords(year=list(question.forecast))
            else:
                array = space.label(rows[start], [])
            if quantity.name == "flag":
                array = array.fillna(NO_DATA).astype(np.uint8)
            yield quantity.name + suffix, array.assign_attrs(_attributes(quantity, suffix, question, about))
            start += years


def _attributes(
    quantity: Quantity, suffix: str, question: Question, about: Mapping[str, Any]
) -> dict[str, Any]:
    name = f"{about['subject']}: {quantity.description}"
    if quantity.name == "flag":
        return {"long_name": name, "level": float(question.level), **_FLAG_ATTRIBUTES}
    attrs: dict[str, Any] = {"long_name": name, "units": quantity.units.format(about["units"])}
    if suffix:
        part = "half-width" if suffix == "_spread" else f"{suffix[1:]} end"
        attrs["long_name"] += f" ({part} of the {100 * question.level:g}% interval)"
    elif quantity.name == "velocity":
        attrs |= about["fit"]
    elif quantity.name == "velocity_along":
        attrs["direction"] = question.direction
    return attrs
