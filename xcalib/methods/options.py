"""From the keyword arguments of a verb to a method's dataclass of options."""

from collections.abc import Collection, Mapping
from typing import Any

from xcalib.errors import InputError


def make_method(method: Any, options: Mapping[str, Any]) -> Any:
    known = list(method.__dataclass_fields__)
    if unknown := sorted(set(options) - set(known)):
        raise InputError(f"There is no option {unknown[0]!r}. The options are {', '.join(known)}.")
    return method(**options)


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    if not any(value == choice for choice in choices):
        raise InputError(f"{name} is {value!r}. Choose from {', '.join(map(repr, choices))}.")
