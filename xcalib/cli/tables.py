"""Tables on standard output."""

from collections.abc import Iterable

from xcalib.cli.failures import printable


def print_scores(title: str, rows: Iterable[tuple[str, float, float]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table

    table = Table(
        "", Column("Before", justify="right"), Column("After", justify="right"), box=box.SIMPLE_HEAD
    )
    for name, *values in rows:
        table.add_row(printable(name), *(f"{value:.3f}" for value in values))
    console = Console(markup=False, emoji=False, highlight=False)
    console.print(title, style="bold", soft_wrap=True)
    console.print(table)
