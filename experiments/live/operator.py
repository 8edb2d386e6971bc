"""What the operator sees in the terminal, and the keys that they can press there."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Self

from rich.console import Console
from rich.live import Live
from rich.table import Table
from rich.text import Text

PAUSE_KEYS = ("p", " ", "space")
STOP_KEYS = ("q", "\x1b", "escape")


@dataclass
class Status:
    trials: int
    done: int = 0
    state: str = "running"
    text: str = ""
    confidence: float | None = None
    quality: str = ""
    dropped_frames: int = 0
    stream_lag: float = 0.0
    seconds_left: float = 0.0

    def rows(self) -> dict[str, str]:
        minutes, seconds = divmod(int(self.seconds_left), 60)
        return {
            "Trial": f"{min(self.done + 1, self.trials)} of {self.trials}, {self.state}",
            "Text": self.text,
            "Confidence": "" if self.confidence is None else f"{self.confidence:.1%}",
            "Signal": self.quality,
            "Dropped frames": str(self.dropped_frames),
            "Stream lag": f"{1000 * self.stream_lag:.0f} ms",
            "Time left": f"{minutes}:{seconds:02d}",
            "Keys": "P pauses after this trial and resumes; Q or Escape stops",
        }


class Operator:
    """A live table on a terminal. Elsewhere, such as in a log, one line for each trial."""

    def __init__(self, status: Status) -> None:
        self._status, self._console, self._stack = status, Console(stderr=True), ExitStack()
        self._live: Live | None = None
        self._drawn = 0.0

    def __enter__(self) -> Self:
        self.keys = self._stack.enter_context(_keyboard())
        if self._console.is_terminal:
            self._live = self._stack.enter_context(
                Live(console=self._console, auto_refresh=False, redirect_stdout=False)
            )
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def refresh(self) -> None:
        if self._live is not None and time.monotonic() - self._drawn > 0.25:
            self._drawn, table = time.monotonic(), Table.grid(padding=(0, 2))
            for name, value in self._status.rows().items():
                table.add_row(Text(name, "bold"), Text(value))
            self._live.update(table, refresh=True)

    def trial_decided(self, trial: int) -> None:
        if self._live is None:
            rows = self._status.rows()
            print(
                f"Trial {trial + 1} of {self._status.trials}: {rows['Text']} {rows['Confidence']}",
                file=sys.stderr,
            )


@contextmanager
def _keyboard() -> Iterator[Callable[[], list[str]]]:
    """Yields a function that returns the keys pressed since its last call, without waiting."""
    if sys.stdin is None or not sys.stdin.isatty():
        yield list
    elif sys.platform == "win32":
        import msvcrt

        yield lambda: [msvcrt.getwch().lower()] if msvcrt.kbhit() else []
    else:
        import select
        import termios
        import tty

        def pressed() -> list[str]:
            typed = os.read(0, 64).decode(errors="ignore") if select.select([0], [], [], 0)[0] else ""
            is_arrow_key = "\x1b" in typed and len(typed) > 1  # which begins as Escape does
            return [] if is_arrow_key else list(typed.lower())

        before = termios.tcgetattr(0)
        tty.setcbreak(0)
        try:
            yield pressed
        finally:
            termios.tcsetattr(0, termios.TCSANOW, before)
