"""Progress on standard error: a bar on a terminal, and plain lines in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SECONDS_BETWEEN_LINES = 30


@contextmanager
def counting(label: str, done: int, total: int, shown: bool) -> Iterator[Callable[[], None]]:
    """Yields the function to call for each piece of work that ends."""
    if not shown or not total:
        yield lambda: None
    elif sys.stderr.isatty():
        from rich import progress
        from rich.console import Console

        columns = progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeElapsedColumn()
        with progress.Progress(f"{label:<9}", *columns, console=Console(stderr=True)) as bar:
            task = bar.add_task(label, completed=done, total=total)
            yield lambda: bar.advance(task)
    else:
        yield _Lines(label, done, total).advance


class _Lines:
    def __init__(self, label: str, done: int, total: int) -> None:
        self._label, self._done, self._total = label, done, total
        self._print()

    def advance(self) -> None:
        self._done += 1
        if self._done == self._total or time.monotonic() - self._printed > _SECONDS_BETWEEN_LINES:
            self._print()

    def _print(self) -> None:
        print(f"{self._label}: {self._done}/{self._total}", file=sys.stderr, flush=True)
        self._printed = time.monotonic()
