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


class OptionsByMethod:
    """For a dataclass whose `method` decides which other options it has. None stands for one not given."""

    method: str

    def _settle(self, methods: Mapping[str, Mapping[str, Any]], common: Collection[str]) -> None:
        """Refuse the options of other methods, and fill in the defaults of this one."""
        check_choice("method", self.method, methods)
        own = methods[self.method]
        if foreign := [name for name in self._given() if name not in (*own, *common)]:
            users = " or ".join(
                f"method={name!r}" for name, options in methods.items() if foreign[0] in options
            )
            raise InputError(f"{self.method} has no option {foreign[0]!r}. Drop it, or use {users}.")
        for name, value in {**own, **self._given()}.items():
            object.__setattr__(self, name, value)

    def _given(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in self._given().items())
        return f"{type(self).__name__}({options})"
