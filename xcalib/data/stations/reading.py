"""`read_stations`: from paths to a Dataset, through the layout that each file is in."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import xarray as xr

from xcalib.data.locations import Location, PathLike, StorageOptions, locate
from xcalib.data.stations import ecad, ncei
from xcalib.data.stations.assembling import assemble
from xcalib.data.stations.options import TableOptions
from xcalib.data.stations.places import Place, finder, read_places, station_id
from xcalib.data.stations.plain import read_plain
from xcalib.data.stations.records import Records
from xcalib.data.stations.splitting import read_table
from xcalib.errors import InputError

_LAYOUTS = (ecad.read_ecad, ncei.read_uscrn, ncei.read_ghcn_elements, ncei.read_ghcn_columns)
# What the archives ship beside their series, by the start of the records' source.
_INVENTORIES = {"European": "stations.txt", "NOAA": "ghcnd-stations.txt"}
_NOT_SERIES = {*_INVENTORIES.values(), "sources.txt", "elements.txt", "metadata.txt", "readme.txt"}


def read_stations(
    path: PathLike | Iterable[PathLike],
    *,
    coordinates: PathLike | None = None,
    units: Mapping[str, str] | str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: str | float | Iterable[str | float] = (),
    storage_options: StorageOptions = None,
) -> xr.Dataset:
    """Read station tables into one CF timeSeries Dataset, in memory, along ``time`` and ``station``.

    Reads long and wide CSV, GHCN-Daily, GSOM, USCRN daily01 and ECA&D. Known variables get their CMIP
    names, in degC, mm/day and so on. What a table leaves ambiguous raises an `InputError` that names
    the line and the option to pass.

    Parameters
    ----------
    path
        A path, a URL, a glob, or a list of them.
    coordinates
        A table of station, lat, lon and perhaps elevation and name, for files without positions.
    units
        Such as ``{"pr": "0.1 mm"}``, for variables whose units are not stated. For an NCEI table,
        also "metric", "standard" or "tenths".
    date_order
        "dmy" or "mdy", for dates such as 01/02/2024.
    decimal
        "." or ",", for numbers such as 1.234.
    encoding
        The code page of files that are not Unicode, such as "cp1252".
    missing
        Codes that mean no value, such as ``[-99.9, "M"]``.
    storage_options
        fsspec options for URLs.
    """
    codes = missing if isinstance(missing, Iterable) and not isinstance(missing, str) else [missing]
    options = TableOptions(units, date_order, decimal, encoding, tuple(map(str, codes)))
    listing = None if coordinates is None else locate(coordinates, storage_options)
    places = [] if listing is None else _listed_places(listing, options)
    find = finder(places)
    files = [_read(location, options, find) for location in _files(path, listing, storage_options)]
    if listing is None:
        find = finder([place for found in _inventories(files) for place in _listed_places(found, options)])
    return assemble(files, find)


def _files(
    path: PathLike | Iterable[PathLike], listing: Location | None, storage_options: StorageOptions
) -> list[Location]:
    is_list = isinstance(path, Iterable) and not isinstance(path, str | os.PathLike)
    files: list[Location] = []
    for entry in path if is_list else [path]:  # type: ignore[union-attr]
        pattern = locate(entry, storage_options)  # type: ignore[arg-type]
        matches = pattern.matches()
        if not matches:
            raise InputError(f"No file matches {pattern}. Check the pattern.")
        files += [file for file in matches if file == pattern or file.name.lower() not in _NOT_SERIES]
    if len(files) > 1:
        files = [file for file in dict.fromkeys(files) if file != listing]
    if not files:
        raise InputError("No table of values is given. Pass a path, a glob or a list of them.")
    return files


def _read(location: Location, options: TableOptions, find: Callable[[str], Place | None]) -> Records:
    table = read_table(location, options.encoding, "date", "year")
    known = next((records for read in _LAYOUTS if (records := read(table, options))), None)
    records = known or read_plain(table, options, find)
    return replace(records, table=replace(table, cells=table.cells[:0].copy(), texts=[]))  # frees the cells


def _inventories(files: list[Records]) -> list[Location]:
    """The archives' own lists of stations, where they lie beside files without positions."""
    beside = {
        replace(location, url=f"{location.url.removesuffix(location.name)}{name}")
        for records in files
        for source, name in _INVENTORIES.items()
        if (location := records.table.location).is_local
        and not records.places
        and records.attrs.get("source", "").startswith(source)
    }
    return sorted((location for location in beside if location.is_file()), key=str)


def _listed_places(location: Location, options: TableOptions) -> list[tuple[str, Place]]:
    table = read_table(location, options.encoding, "lat")
    column = table.role("id", "name")
    if column is None or table.role("lon") is None:
        raise InputError(f"{location} is no table of coordinates. Give it the columns station, lat and lon.")
    return read_places(table, table.parse(column, station_id), options)
