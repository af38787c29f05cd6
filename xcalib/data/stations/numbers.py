"""Numbers with either decimal mark, and the spellings of a missing one."""

import math
import re
from collections.abc import Sequence

import numpy as np

from xcalib.data.stations.options import TableOptions, ask
from xcalib.data.stations.table import CellError, Columns, Table

_BLANKS = {"", "na", "n/a", "#n/a", "nan", "<na>", "null", "none", "-", "--", "–", "—"}
_THOUSANDS = r"[+-]?[1-9]\d{0,2}(?:%s\d{3})+"
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBER = {
    mark: re.compile(rf"(?:{_THOUSANDS % group}|[+-]?\d+|[+-]?(?=.\d))(?:[{mark}]\d*)?(?:[eE][+-]?\d+)?")
    for mark, group in ((".", r"[,'\u2019\s]"), (",", r"[.'\u2019\s]"))
}


def is_blank(text: str) -> bool:
    return text.lower() in _BLANKS


def to_number(text: str, mark: str) -> float | None:
    text = text.replace("−", "-")
    if not _NUMBER[mark].fullmatch(text):
        return None
    try:
        number = float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", "."))
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def read_numbers(
    table: Table, columns: Columns, options: TableOptions, missing: Sequence[float] = ()
) -> np.ndarray:
    """`missing` holds the codes of the layout. The options add the user's."""
    mark = _decimal_mark(table, columns, options)
    codes = {*missing, *(to_number(code.replace(",", "."), ".") for code in options.missing)} - {None}

    def read(text: str) -> float:
        if is_blank(text) or text in options.missing:
            return math.nan
        if (number := to_number(text, mark)) is None:
            raise CellError(
                f"is not a number with the decimal mark {mark!r}. Correct it, or if it means "
                f"'no value' pass {ask('missing', text[:20])}."
            )
        return math.nan if number in codes else number

    return table.parse(columns, read, float)


def _decimal_mark(table: Table, columns: Columns, options: TableOptions) -> str:
    texts = table.distinct(columns)
    shown = _marks_shown(texts)
    doubtful = next((text for text in texts if _EITHER.fullmatch(text.replace("−", "-"))), None)
    if len(shown) == 1 and not (doubtful and options.decimal):
        return shown[0]
    if options.decimal or shown or not doubtful:
        return options.decimal or (shown or ["."])[0]
    if len(elsewhere := _marks_shown(table.distinct(_unlabelled(table)))) == 1:
        return elsewhere[0]
    if not elsewhere and table.separator == "," and "." in doubtful:
        return "."
    raise table.refusal(
        columns,
        doubtful,
        f"could have a decimal mark or a thousands separator. Pass {ask('decimal', '.')} "
        f"or {ask('decimal', ',')}.",
    )


def _unlabelled(table: Table) -> list[int]:
    """Ids and dates may look like numbers, and coordinates are often pasted in from elsewhere."""
    labels = {table.role(role) for role in ("id", "name", "date", "lat", "lon")}
    return [at for at in range(len(table.headings)) if at not in labels]


def _marks_shown(texts: list[str]) -> list[str]:
    """The marks that some text needs in order to be a number, in order of appearance."""
    marked = (text for text in texts if "." in text or "," in text)
    fitting = ([mark for mark in ".," if to_number(text, mark) is not None] for text in marked)
    return list(dict.fromkeys(marks[0] for marks in fitting if len(marks) == 1))
