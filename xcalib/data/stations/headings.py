"""What the heading of a column says: its role or variable, and its units."""

import html
import re
from functools import lru_cache
from typing import NamedTuple

import xarray as xr

from xcalib.data.variables import identify

# In order of preference: a table with "id" and "station" has its names in "station".
ROLES = {
    "id": "station_id stationid stations_id staid wbanno site_id gauge_id station_code station_number "
    "station_no station stn site gauge id code",
    "name": "station_name staname name site_name",
    "date": "date lst_date datetime date_time timestamp time datum fecha dates",
    "year": "year yr yyyy",
    "month": "month mon mo",
    "day": "day dy dd",
    "lat": "lat latitude",
    "lon": "lon longitude long lng",
    "elevation": "elevation elev altitude alt hght hgth height",
    "element": "element variable parameter",
    "value": "data_value value",
    "units": "units unit",
}
_WITH_UNITS = re.compile(r"(.+?)\s*[(\[]\s*(.*?)\s*[)\]]")
_SUFFIX = re.compile(r"(.+)[_ ](mm|cm|in|inches|°?[cf]|k|deg_?[cf]|hpa|m|ft)", re.I)
_STATISTIC = re.compile(r"(?:^|_)(max|min|mean|avg|average|total|daily)(?:imum)?(?=_|$)")


class Heading(NamedTuple):
    text: str
    key: str  # in lower case, without units and punctuation
    units: str


def clean(cell: str) -> str:
    """Without padding, or the marks that keep a spreadsheet from reading an id as a number."""
    cell = cell.strip()
    if not cell.startswith(("=", "'")):
        return cell
    guarded = re.fullmatch(r"=\"(.*)\"|'(.*)'|'(\d+)", cell)
    return guarded[guarded.lastindex or 0] if guarded else cell


@lru_cache(maxsize=4096)
def read_heading(text: str) -> Heading:
    found = _WITH_UNITS.fullmatch(text) or _SUFFIX.fullmatch(text)
    name, units = (found[1], found[2]) if found else (text, "")
    return Heading(text, re.sub(r"[\W_]+", "_", name.lower()).strip("_"), html.unescape(units))


def has_role(heading: Heading, *roles: str) -> bool:
    return any(heading.key in ROLES[role].split() for role in roles)


def variable_name(key: str) -> str:
    """The CMIP name of a known variable, or else the key."""
    statistics = set(_STATISTIC.findall(key))
    bare = _identified(_STATISTIC.sub("", key).strip("_")) if statistics else None
    extreme = "".join(statistics & {"max", "min"})
    return _identified(key) or (bare and _identified(bare + extreme)) or key


def _identified(name: str) -> str | None:
    return identify(xr.Dataset({name: 0}), name)
