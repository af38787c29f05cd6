"""The cells of a table, each of which knows its line."""

from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from xcalib.data.locations import Location
from xcalib.data.stations.headings import ROLES, Heading, clean, read_heading
from xcalib.errors import InputError

Row = tuple[int, list[str]]  # a line number and its cells
Columns = int | Sequence[int]


class CellError(Exception):
    """What is wrong with a cell, and the remedy. The table adds its place and text."""


@dataclass(frozen=True, eq=False)
class Table:
    """Cells are indices into `texts`, so that each distinct text is stored and parsed once."""

    location: Location
    headings: list[Heading]
    cells: np.ndarray
    texts: list[str]
    lines: np.ndarray
    separator: str = ","
    preamble: str = ""

    @classmethod
    def of(cls, location: Location, header: list[str], rows: Iterable[Row], **others: str) -> "Table":
        index: dict[str, int] = defaultdict(count().__next__)
        cells, lines, width = array("i"), array("i"), len(header)
        for line, row in rows:
            if len(row) != width and (len(row) < width or "".join(row[width:]).strip()):
                raise InputError(
                    f"{location}, line {line}: {' | '.join(row)[:60]!r} has {len(row)} cells, not {width}. "
                    "Remove notes, quote cells that hold the separator, and check that the file is whole."
                )
            cells.extend(map(index.__getitem__, row[:width]))
            lines.append(line)
        if not lines:
            raise InputError(f"{location} has no rows of data. Check that the file is whole.")
        headings = [read_heading(text) for text in header]
        codes = np.asarray(cells).reshape(-1, width)
        return cls(location, headings, codes, [clean(text) for text in index], np.asarray(lines), **others)

    def column(self, key: str) -> int | None:
        found = [at for at, heading in enumerate(self.headings) if heading.key == key]
        if len(found) > 1:
            raise InputError(f"{self.location} has {len(found)} columns named {key!r}. Keep one.")
        return found[0] if found else None

    def role(self, *roles: str) -> int | None:
        keys = (key for role in roles for key in ROLES[role].split())
        return next((at for key in keys if (at := self.column(key)) is not None), None)

    def take(self, rows: np.ndarray | slice) -> "Table":
        return replace(self, cells=self.cells[rows], lines=self.lines[rows])

    def row(self, row: int) -> list[str]:
        return [self.texts[code] for code in self.cells[row]]

    def distinct(self, columns: Columns) -> list[str]:
        return [self.texts[code] for code in pd.unique(self.cells[:, columns].ravel())]

    def parse(self, columns: Columns, read: Callable[[str], Any], dtype: Any = object) -> np.ndarray:
        cells = self.cells[:, columns]
        inverse, codes = pd.factorize(cells.ravel())
        values = np.empty(len(codes), dtype)
        for at, code in enumerate(codes):
            try:
                values[at] = read(self.texts[code])
            except CellError as error:
                raise self.refusal(columns, self.texts[code], str(error)) from None
        return values[inverse].reshape(cells.shape)

    def refusal(self, columns: Columns, text: str, problem: str) -> InputError:
        """An error about the first cell in these columns that holds `text`."""
        among = np.atleast_1d(columns)
        codes = [code for code, other in enumerate(self.texts) if other == text]
        row, at = np.argwhere(np.isin(self.cells[:, among], codes))[0]
        heading = self.headings[among[at]].text
        return InputError(f"{self.location}, line {self.lines[row]}, column {heading!r}: {text!r} {problem}")
