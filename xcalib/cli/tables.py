"""Tables on standard output."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

from xcalib.cli.failures import printable

if TYPE_CHECKING:
    from xcalib.evaluation.verdict import Judgement


def print_verdict(title: str, verdict: Iterable["Judgement"]) -> None:
    """The headline scores. The report has them all."""
    shown = (line for line in verdict if line.row.is_headline)
    print_scores(
        title, [(f"{line.row.subject}: {line.row.title}", line.before, line.after) for line in shown]
    )


def print_scores(title: str, rows: list[tuple[str, float, float]]) -> None:
    """Rows of (name, before, after). If every `before` is NaN, there is one column."""
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table

    headings = ["Run"] if all(math.isnan(before) for _, before, _ in rows) else ["Before", "After"]
    table = Table("", *(Column(text, justify="right") for text in headings), box=box.SIMPLE_HEAD)
    for name, *values in rows:
        table.add_row(printable(name), *(f"{value:.3f}" for value in values[-len(headings) :]))
    console = Console(markup=False, emoji=False, highlight=False)
    console.print(title, style="bold", soft_wrap=True)
    console.print(table)
