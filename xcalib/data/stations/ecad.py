"""The series files of the European Climate Assessment & Dataset."""

import html
import re

import numpy as np

from xcalib.data.stations.headings import variable_name
from xcalib.data.stations.numbers import read_numbers
from xcalib.data.stations.options import TableOptions
from xcalib.data.stations.places import station_id
from xcalib.data.stations.records import Records
from xcalib.data.stations.table import CellError, Table
from xcalib.errors import InputError

# For files that have lost the description above their header.
_UNITS = {"tg": "0.1 degC", "tx": "0.1 degC", "tn": "0.1 degC", "rr": "0.1 mm"}
_VALID, _SUSPECT, _MISSING = 0, 1, 9


def read_ecad(table: Table, options: TableOptions) -> Records | None:
    keys = [heading.key for heading in table.headings]
    elements = [key for key in keys if f"q_{key}" in keys]
    if not elements or not {"staid", "souid"} & {*keys}:
        return None
    records = Records.by_row(table, _ids(table), options, "day")
    records.attrs["source"] = "European Climate Assessment & Dataset (ECA&D)"
    if terms := re.search(r"THESE DATA.*?(?=FILE FORMAT)", table.preamble, re.DOTALL):
        records.attrs["license"] = " ".join(terms[0].split())
    for key in elements:
        values = read_numbers(table, keys.index(key), options, (-9999.0,))
        values[~table.parse(keys.index(f"q_{key}"), _is_valid, bool)] = np.nan
        is_converted = (values % 1 > 0).any()  # the archive writes whole numbers
        stated = table.headings[keys.index(key)].units or (None if is_converted else _units(table, key))
        records.add(variable_name(key), values, stated, key.upper())
    return records


def _ids(table: Table) -> np.ndarray:
    if (column := table.column("staid")) is not None:
        return table.parse(column, lambda text: station_id(text).lstrip("0"))
    found = re.search(r"STAID:? *0*(\d+)\)", table.preamble)
    found = found or re.search(r"STAID0*(\d+)", table.location.name)
    if not found:
        raise InputError(f"{table.location} does not name its station. Add a column STAID.")
    return np.full(len(table.lines), found[1], object)


def _units(table: Table, key: str) -> str | None:
    """From a line such as "24-28 TG   : Mean temperature in 0.1 &#176;C"."""
    line = rf'\d+- ?\d+ +{re.escape(key)} *:.* in ([^,;"\t\n]+)'
    found = re.search(line, html.unescape(table.preamble), re.I)
    return found[1].strip() if found else _UNITS.get(key)


def _is_valid(code: str) -> bool:
    if not re.fullmatch(rf"[{_VALID}{_SUSPECT}{_MISSING}]([.,]0+)?", code):
        raise CellError("is not a quality code (0, 1 or 9). Check that the file is whole.")
    return int(code[0]) == _VALID
