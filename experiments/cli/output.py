"""How commands speak: results on standard output, progress and warnings on standard error."""

import json
import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer

FAILED = 1
UNUSABLE_INPUT = 2

JsonFlag = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]


class WarningHandler(logging.Handler):
    """Prints to whatever standard error is at the time, so that live views can redirect it."""

    def emit(self, record: logging.LogRecord) -> None:
        print(f"Warning: {record.getMessage()}", file=sys.stderr)


def print_json(result: dict[str, Any]) -> None:
    print(json.dumps(result, allow_nan=False))


def note(text: str) -> None:
    """Tell the user how the work is going."""
    print(text, file=sys.stderr)


@contextmanager
def progress_bar(label: str, total: int) -> Iterator[Callable[[], None]]:
    """Show a bar of `total` steps, and yield the function that advances it by one."""
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), redirect_stdout=False) as progress:
        task = progress.add_task(escape(label), total=total)
        yield lambda: progress.advance(task)
