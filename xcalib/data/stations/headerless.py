"""Headers and cells for the NCEI files that have no header."""

import re
from collections.abc import Iterator

from xcalib.data.locations import Location
from xcalib.data.stations.table import Row
from xcalib.errors import InputError

GHCN_ID = r"[A-Z]{2}[A-Z\d][\w-]{8}"
_BY_ELEMENT = ["ID", "DATE", "ELEMENT", "DATA_VALUE", "M_FLAG", "Q_FLAG"]
_USCRN = [
    *("WBANNO", "LST_DATE", "CRX_VN", "LONGITUDE", "LATITUDE"),
    *(f"T_DAILY_{statistic}" for statistic in ("MAX", "MIN", "MEAN", "AVG")),
    *("P_DAILY_CALC", "SOLARAD_DAILY"),
    *(f"SUR_TEMP_DAILY_{statistic}" for statistic in ("TYPE", "MAX", "MIN", "AVG")),
    *(f"RH_DAILY_{statistic}" for statistic in ("MAX", "MIN", "AVG")),
    *(f"SOIL_{kind}_{depth}_DAILY" for kind in ("MOISTURE", "TEMP") for depth in (5, 10, 20, 50, 100)),
]
_DLY_START = rf"{GHCN_ID}\d{{6}}[A-Z][\w*]{{3}}"
_DLY = re.compile(rf"{_DLY_START}(?:[ \d-]{{4}}\d...){{31}} *")
_INVENTORY = re.compile(rf"{GHCN_ID} [ \d-]{{3}}\.\d{{4}} [ \d-]{{4}}\.\d{{4}} ")


def header_of(cells: list[str]) -> list[str] | None:
    """The header that a first row implies: USCRN daily01, or GHCN-Daily by year or by station."""
    if len(cells) == len(_USCRN) and re.fullmatch(r"\d{1,5} \d{8}", " ".join(cells[:2])):
        return _USCRN
    if re.fullmatch(rf"{GHCN_ID} \d{{8}} [A-Z]\w{{3}} -?\d+", " ".join(cells[:4])):
        return [*_BY_ELEMENT, "S_FLAG", "OBS_TIME"]
    return None


def fixed_width(lines: list[str], location: Location) -> tuple[list[str], Iterator[Row]] | None:
    """The header and rows of a .dly file or of ghcnd-stations.txt."""
    filled = ((number, line) for number, line in enumerate(lines, 1) if line.strip())
    first = next((line for line in lines if line.strip()), "")
    if re.match(_DLY_START, first):
        return _BY_ELEMENT, (row for number, line in filled for row in _days(number, line, location))
    if _INVENTORY.match(first):
        spans = {"id": (0, 11), "lat": (12, 20), "lon": (21, 30), "elevation": (31, 37), "name": (41, 71)}
        return list(spans), ((number, [line[a:b] for a, b in spans.values()]) for number, line in filled)
    return None


def _days(number: int, line: str, location: Location) -> Iterator[Row]:
    """A month of one element: 31 times a value of five characters and three flags."""
    line = line.ljust(269)  # editors trim blank flags
    if not _DLY.fullmatch(line):
        raise InputError(
            f"{location}, line {number}: {line[:21]!r} does not begin a .dly record of 31 days. "
            "Check that the file is whole and its spaces are unchanged."
        )
    for day, at in enumerate(range(21, 269, 8), 1):
        if (value := line[at : at + 5]) != "-9999":
            yield number, [line[:11], f"{line[11:17]}{day:02}", line[17:21], value, *line[at + 5 : at + 7]]
