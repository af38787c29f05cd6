"""What lies at an output path, and whether a write may go there."""

import glob
import json
from dataclasses import dataclass
from enum import Enum, auto

from xcalib.data.locations import WORK_FOLDER, Location
from xcalib.data.stores import UNFINISHED, is_zarr
from xcalib.errors import InputError
from xcalib.parallel.fingerprints import FINGERPRINT, differences
from xcalib.parallel.skeleton import ROOT


class Action(Enum):
    CREATE = auto()
    CONTINUE = auto()
    REPLACE = auto()
    NOTHING = auto()


@dataclass(frozen=True)
class Existing:
    store: Location
    finished: bool
    fingerprint: str | None


def inspect(store: Location, *, overwrite: bool, resume: bool | None) -> Existing | None:
    """The store that is there, if any. Refuses all that can be refused without the fingerprint."""
    if store.is_web or (not store.is_local and glob.has_magic(store.url)):
        raise InputError(
            f"Cannot write to {store}. Use a local path, or an object store's URL without * ? [."
        )
    is_empty = not any(name != WORK_FOLDER and not name.endswith(".partial") for name in store.children())
    if is_empty and not store.is_file():
        return None
    if not is_zarr(store):
        raise InputError(
            f"{store} exists and is not a Zarr store, so it is never replaced. Choose another path."
        )
    attrs = _root_attributes(store)
    found = Existing(store, UNFINISHED not in attrs, attrs.get(FINGERPRINT))
    require_usable(found, overwrite=overwrite, resume=resume)
    return found


def require_usable(found: Existing, *, overwrite: bool, resume: bool | None) -> None:
    if overwrite:
        return
    if found.finished and not (resume and found.fingerprint):
        raise InputError(
            f"{found.store} exists. Choose another path, or replace it with overwrite (--overwrite)."
        )
    if resume is False:
        raise InputError(
            f"{found.store} holds an unfinished write. Continue it with resume (--resume), "
            "or start again with overwrite (--overwrite)."
        )


def decide(found: Existing | None, fingerprint: str, *, overwrite: bool, resume: bool | None) -> Action:
    if found is None:
        return Action.CREATE
    if found.fingerprint == fingerprint:
        if found.finished and resume:
            return Action.NOTHING
        if not found.finished and resume is not False:
            return Action.CONTINUE
    if overwrite:
        return Action.REPLACE
    raise InputError(
        f"{found.store} was written with other inputs or options, so it cannot be resumed. What differs: "
        f"{differences(str(found.fingerprint), fingerprint)}. Repeat the original call, choose another path, "
        "or start again with overwrite (--overwrite)."
    )


def _root_attributes(store: Location) -> dict[str, str]:
    try:
        return dict(json.loads((store / ROOT).read() or b"")["attributes"])
    except (ValueError, KeyError, TypeError):  # Zarr 2, or damaged
        return {}
