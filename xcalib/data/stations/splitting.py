"""Finding the header and the separator of a file, and cutting its lines into cells."""

import csv
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

from xcalib.data.locations import Location
from xcalib.data.stations import headerless
from xcalib.data.stations.headings import ROLES, clean, has_role, read_heading
from xcalib.data.stations.numbers import is_blank
from xcalib.data.stations.table import Row, Table
from xcalib.data.stations.text import read_lines
from xcalib.errors import InputError

_SEARCHED_LINES = 200
_SEPARATORS = ",;\t|"
# ECA&D pads the names of stations, and does not quote the commas in them.
_ECAD_NAME = re.compile(r'^( *\d+),([^"]{40}),(?=[A-Z]{2} *,[+-]\d\d:)')


def read_table(location: Location, encoding: str | None, *roles: str) -> Table:
    """The table whose header has a column with one of the `roles`."""
    lines = read_lines(location, encoding)
    if fixed := headerless.fixed_width(lines, location):
        return Table.of(location, *fixed)
    # Spaces come last, since they would cut any title into headings.
    found = _header(lines, _SEPARATORS, roles) or _header(lines, " ", roles) or _implied_header(lines)
    if not found:
        raise InputError(
            f"{location} has no header in its first {_SEARCHED_LINES} lines, and is in no known layout. "
            f"Add a header with a column named {ROLES[roles[0]].split()[0]!r}."
        )
    start, separator, header = found
    if "STANAME" in header and separator == ",":
        lines = [_ECAD_NAME.sub(r'\1,"\2",', line) for line in lines]
    rows = _rows(lines, start, separator, header, location)
    table = Table.of(location, header, rows, separator=separator, preamble="\n".join(lines[:start]))
    return _with_units_row(table)


def _with_units_row(table: Table) -> Table:
    """Move a row of units from under the header into the headings."""
    row, column = table.row(0), table.role("date", "year", "id")
    is_label = column is not None and re.fullmatch(r"units?|[-ymd/.\[\]()]*", row[column], re.I)
    if not is_label or len(table.lines) < 2 or any(re.fullmatch(r"[-+\d.,]*\d", cell) for cell in row):
        return table
    headings = [
        heading if is_blank(cell) else heading._replace(units=re.sub(r"^[(\[](.*)[)\]]$", r"\1", cell))
        for heading, cell in zip(table.headings, row, strict=True)
    ]
    return replace(table.take(slice(1, None)), headings=headings)


def _cells(line: str, separator: str) -> list[str]:
    try:
        row = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    cells = [clean(cell) for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _header(lines: list[str], separators: str, roles: tuple[str, ...]) -> tuple[int, str, list[str]] | None:
    """The line on which data start, the separator and the header: the widest line that names a role."""
    words = re.compile("|".join(key for role in roles for key in ROLES[role].split()), re.I)
    found = [
        (number, separator, cells)
        for number, line in enumerate(lines[:_SEARCHED_LINES], 1)
        if words.search(line)
        for separator in separators
        if len(cells := _cells(line.lstrip("# "), separator)) > 1
        and any(has_role(read_heading(cell), *roles) for cell in cells)
    ]
    uncommented = [entry for entry in found if not lines[entry[0] - 1].startswith("#")]
    return max(uncommented or found, key=lambda entry: sum(map(bool, entry[2])), default=None)


def _implied_header(lines: list[str]) -> tuple[int, str, list[str]] | None:
    for start, line in enumerate(lines[:_SEARCHED_LINES]):
        for separator in _SEPARATORS + " ":
            cells = _cells(line, separator)
            if header := headerless.header_of(cells):
                return start, separator, header
            # pandas leaves the heading of its index blank
            below = "".join(lines[start + 1 : start + 2])
            if len(cells) > 1 and not cells[0] and re.match(r'"?\d{4}-\d\d', below):
                return start + 1, separator, ["date", *cells[1:]]
    return None


def _rows(
    lines: list[str], start: int, separator: str, header: list[str], location: Location
) -> Iterator[Row]:
    """Without empty rows, comments, and the repeated headers of joined files."""
    kept = ("\n" if line.startswith("# ") else f"{line}\n" for line in islice(lines, start, None))
    reader = csv.reader(kept, delimiter=separator, skipinitialspace=True)
    line = start + 1
    try:
        for row in reader:
            is_header = row and row[0].strip() == header[0] and [*map(clean, row[: len(header)])] == header
            if "".join(row).strip() and not is_header:
                if reader.line_num == len(lines) - start and row[-1].endswith("\n"):
                    raise csv.Error("a quote is never closed")
                yield line, row
            line = start + reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{location}, line {line}: {error}. Check its quotes and that it is whole."
        ) from None
