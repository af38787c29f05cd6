"""Which variables are data, and which preset each one is."""

import re
from collections.abc import Hashable

import xarray as xr

from xcalib.data import axes, units
from xcalib.data.presets import PRESETS, Preset
from xcalib.errors import InputError

_PACKING = {"scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"}
_STANDARD_NAMES = {
    "air_temperature": "tas",
    "dew_point_temperature": "tdps",
    "air_pressure_at_sea_level": "psl",
    "air_pressure_at_mean_sea_level": "psl",
    "surface_air_pressure": "ps",
    "surface_downwelling_longwave_flux_in_air": "rlds",
    "surface_downwelling_shortwave_flux_in_air": "rsds",
    "surface_downwelling_shortwave_flux": "rsds",
    "specific_humidity": "huss",
    "relative_humidity": "hurs",
    "eastward_wind": "uas",
    "northward_wind": "vas",
    "wind_speed": "sfcWind",
    "snowfall_flux": "prsn",
    "snowfall_amount": "prsn",
    "precipitation_flux": "pr",
    "precipitation_amount": "pr",
    "lwe_precipitation_rate": "pr",
    "lwe_thickness_of_precipitation_amount": "pr",
    "rainfall_flux": "pr",
    "rainfall_rate": "pr",
    "rainfall_amount": "pr",
    "thickness_of_rainfall_amount": "pr",
}
_ALIASES = {
    "tas": "t2m 2t t2 tg tmean tavg temp tmp temperature air air_temperature tair trefht",
    "tasmax": "tmax tx mx2t tmmx t2max t2mmax tmx",
    "tasmin": "tmin tn mn2t tmmn t2min t2mmin tmn",
    "tdps": "d2m 2d tdew",
    "psl": "msl slp mslp pp",
    "ps": "sp psfc psurf",
    "rlds": "strd lwdown dlwrf",
    "rsds": "ssrd swdown dswrf qq srad",
    "huss": "q2m qair sph",
    "hurs": "rh rh2m rhum hu relhum",
    "uas": "u10 10u",
    "vas": "v10 10v",
    "sfcWind": "wind wind_speed windspeed wspd si10 fg",
    "hursmax": "rhmax rhsmax rmax",
    "hursmin": "rhmin rhsmin rmin",
    "sfcWindmax": "",
    "prsn": "",
    "pr": "tp prcp precip precipitation prec pre ppt rr rain rainfall prate prect total_precipitation",
}
_BY_ALIAS = {alias: name for name, aliases in _ALIASES.items() for alias in (name.lower(), *aliases.split())}
# Daily extremes share the standard name of their mean.
_EXTREMES = {
    "tas": {"max": "tasmax", "min": "tasmin"},
    "sfcWind": {"max": "sfcWindmax"},
    "hurs": {"max": "hursmax", "min": "hursmin"},
}
_NOT_AIR = ("sea_water", "sea_surface", "soil")


def data_names(ds: xr.Dataset, role: str) -> list[Hashable]:
    """The numeric variables that vary in time and space, without bounds, coordinates and flags."""
    time = axes.find_time(ds, role)
    time_dim = ds.variables[time].dims[0]
    helpers: set[Hashable] = {time}
    for variable in ds.variables.values():
        for key in ("bounds", "climatology", "grid_mapping", "ancillary_variables"):
            helpers.update(axes.attribute(variable, key).split())
    places = [axes.find_geographic(ds, kind, list(ds.dims)) for kind in ("latitude", "longitude")]
    helpers.update(places)
    names = [
        name
        for name, array in ds.data_vars.items()
        if name not in helpers
        and time_dim in array.dims
        and array.dtype.kind in "fiu"
        and not str(name).endswith(("_bnds", "_bounds"))
        and not {"flag_values", "flag_masks", "grid_mapping_name"} & {*array.attrs}
    ]
    if None in places:
        places = [axes.find_native(ds, axis, list(ds.dims)) for axis in "YX"]
    space = {dim for name in places if name is not None for dim in ds.variables[name].dims}
    return [name for name in names if space <= {*ds.variables[name].dims}] or names


def require(ds: xr.Dataset, name: Hashable, role: str) -> None:
    available = data_names(ds, role)
    if name not in available:
        raise InputError(f"{role} has no numeric variable {name!r} along time. Choose from {available}.")


def units_of(ds: xr.Dataset, name: Hashable) -> str:
    return axes.attribute(ds.variables[name], "units")


def identify(ds: xr.Dataset, name: Hashable) -> str | None:
    """The name of a variable's preset: from its name, its CF attributes, or an alias."""
    if name in PRESETS:
        return str(name)
    variable = ds.variables[name]
    standard_name = axes.attribute(variable, "standard_name")
    if any(medium in standard_name for medium in _NOT_AIR):
        return None
    by_alias = _BY_ALIAS.get(str(name).lower())
    kind = _STANDARD_NAMES.get(standard_name) or by_alias
    if kind is None:
        return "pr" if name == axes.UNNAMED and units.is_water_rate(units_of(ds, name)) else None
    extremes = _EXTREMES.get(kind, {})
    if by_alias in extremes.values():
        return by_alias
    extreme = _extreme(variable, name) if extremes else None
    return extremes.get(extreme) if extreme else kind


def _extreme(variable: xr.Variable, name: Hashable) -> str | None:
    """Whether it is a "max" or "min" over time."""
    found = re.search(r"time:\s*(?:\w+:\s*)*(max|min)imum", axes.attribute(variable, "cell_methods"))
    found = found or re.search(r"(max|min)(?:imum|(?![a-z]))", str(name).lower())
    found = found or re.search(r"\b(max|min)(?:imum)?\b", axes.attribute(variable, "long_name").lower())
    return found[1] if found else None


def preset_of(ds: xr.Dataset, name: Hashable) -> Preset:
    """The preset from the table, or else an additive one in the variable's own units."""
    kind = identify(ds, name)
    return PRESETS[kind] if kind else Preset(str(name), units_of(ds, name))


def unpacked(variable: xr.Variable) -> xr.Variable:
    """Apply packing and fill values that are declared but were not decoded on opening."""
    if not _PACKING & {*variable.attrs}:
        return variable
    encoding = {key: value for key, value in variable.encoding.items() if key not in _PACKING}
    raw = xr.Dataset({"raw": xr.Variable(variable.dims, variable.data, variable.attrs, encoding)})
    return xr.decode_cf(raw, decode_times=False, decode_coords=False, decode_timedelta=False).variables["raw"]
