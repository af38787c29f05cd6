"""Which variable of one data set is which of another."""

import warnings
from collections.abc import Hashable, Mapping, Sequence

import xarray as xr

from xcalib.data import axes, units
from xcalib.data.presets import PRESETS, Preset, conditioning_rank, is_generic
from xcalib.data.variables import data_names, identify, preset_of, require, units_of
from xcalib.errors import InputError

Variables = Mapping[str, str] | Sequence[str] | None
_Kinds = dict[Hashable, str | None]


def pair(
    a: xr.Dataset | xr.DataArray,
    b: xr.Dataset | xr.DataArray,
    variables: Variables = None,
    *,
    roles: tuple[str, str] = ("hist", "ref"),
) -> dict[str, str]:
    """Names in `a` to names in `b`, in conditioning order.

    A mapping in `variables` fixes those pairs, and the others are still found. A list selects from `a`.
    """
    first, second = axes.as_dataset(a, roles[0]), axes.as_dataset(b, roles[1])
    fixed = dict(variables) if isinstance(variables, Mapping) else {}
    chosen = [variables] if isinstance(variables, str) else list(variables or ())
    for name in chosen:
        require(first, name, roles[0])
    for name in fixed.values():
        require(second, name, roles[1])
    candidates = chosen if chosen and not fixed else data_names(first, roles[0])
    left = _kinds(first, [name for name in candidates if name not in fixed])
    right = _kinds(second, [name for name in data_names(second, roles[1]) if name not in fixed.values()])
    found = _match(left, right, roles)
    if not found and not fixed and _are_lone_partners(a, b, left, right):
        found = dict(zip(left, right, strict=True))
    pairs: dict = found | fixed
    if len(pairs) > 1 and (fixed or not chosen):
        pairs = {x: y for x, y in pairs.items() if x in fixed or _is_comparable(first, x, second, y)}
    unpaired = [name for name in chosen if name not in pairs]
    if unpaired or not pairs:
        raise InputError(
            f"{roles[0]} and {roles[1]} have no variable in common: {roles[0]} has {unpaired or list(left)} "
            f"and {roles[1]} has {list(right)}. If two are the same quantity, pair them with "
            f"variables={{'name in {roles[0]}': 'name in {roles[1]}'}}."
        )
    ranks = {x: conditioning_rank(shared_preset(first, x, second, y).name) for x, y in pairs.items()}
    return {name: pairs[name] for name in sorted(pairs, key=lambda name: (ranks[name], str(name)))}


def shared_preset(a: xr.Dataset, name_in_a: Hashable, b: xr.Dataset, name_in_b: Hashable) -> Preset:
    """The preset of a pair: either side may be the one that reveals it."""
    kind = identify(a, name_in_a) or identify(b, name_in_b)
    return PRESETS[kind] if kind else preset_of(a, name_in_a)


def find_fitted(
    obj: xr.Dataset | xr.DataArray, names: Sequence[str], presets: Sequence[Preset], role: str
) -> list[Hashable]:
    """The variables of `obj` that stand for those of a fit, in the fit's order."""
    ds = axes.as_dataset(obj, role)
    fitted: _Kinds = {n: None if is_generic(p) else p.name for n, p in zip(names, presets, strict=True)}
    offered = _kinds(ds, data_names(ds, role))
    found = _match(fitted, offered, ("the fit", role))
    if not found and _are_lone_partners(obj, obj, fitted, offered):
        return list(offered)
    missing = [name for name in names if name not in found]
    if missing:
        raise InputError(
            f"{role} lacks {missing}, which the fit needs; it has {list(offered)}. "
            "Add or rename the variables, or fit again without them."
        )
    return [found[name] for name in names]


def _kinds(ds: xr.Dataset, names: Sequence[Hashable]) -> _Kinds:
    """What each variable is: its preset, else its standard name and cell methods, else None."""

    def described(name: Hashable) -> str | None:
        standard_name = axes.attribute(ds.variables[name], "standard_name")
        methods = axes.attribute(ds.variables[name], "cell_methods")
        return None if standard_name in ("", "unknown") else f"{standard_name} {methods}".strip()

    return {name: identify(ds, name) or described(name) for name in names}


def _match(left: _Kinds, right: _Kinds, roles: tuple[str, str]) -> dict[Hashable, Hashable]:
    """Pair by name, and what remains by kind."""
    pairs: dict[Hashable, Hashable] = {name: name for name in left if name in right}
    for name in pairs:
        if _conflict(left[name], right[name]):
            raise InputError(
                f"{name!r} is {left[name]} in {roles[0]} but {right[name]} in {roles[1]}, going by its "
                f"attributes. Correct them, or insist with variables={{{name!r}: {name!r}}}."
            )
    for kind in dict.fromkeys(filter(None, left.values())):
        mine = [name for name in left if left[name] == kind and name not in right]
        theirs = [name for name in right if right[name] == kind and name not in left]
        if mine and theirs and len(mine) + len(theirs) > 2:
            raise InputError(
                f"The pairing of {kind} is ambiguous: {roles[0]} has {mine} and {roles[1]} has {theirs}. "
                f"Choose with variables={{{mine[0]!r}: {theirs[0]!r}}}, or drop the others."
            )
        pairs.update(zip(mine, theirs, strict=False))
    return pairs


def _conflict(kind: str | None, other: str | None) -> bool:
    return kind in PRESETS and other in PRESETS and kind != other


def _are_lone_partners(a: object, b: object, left: _Kinds, right: _Kinds) -> bool:
    """Passing a DataArray says which variable is meant, unless it is known to be another quantity."""
    if len(left) != 1 or len(right) != 1 or not any(isinstance(obj, xr.DataArray) for obj in (a, b)):
        return False
    return None in (*left.values(), *right.values())


def _is_comparable(a: xr.Dataset, name_in_a: Hashable, b: xr.Dataset, name_in_b: Hashable) -> bool:
    """An unknown variable that merely shares a name is left alone unless its units agree."""
    if not is_generic(shared_preset(a, name_in_a, b, name_in_b)):
        return True
    mine, theirs = units_of(a, name_in_a), units_of(b, name_in_b)
    if mine and theirs and units.between(theirs, mine):
        return True
    warnings.warn(
        f"{name_in_a!r} is left as it is: its units, {mine!r} and {theirs!r}, are missing or do not convert.",
        stacklevel=2,
    )
    return False
