"""The grid of symbols and blanks."""

import unicodedata
from collections import Counter
from collections.abc import Iterable
from functools import cached_property

from pydantic import field_validator

from paradigm import limits
from paradigm.errors import InputError
from paradigm.sections import Section

BLANK = "#"
SPACE = "_"
BACKSPACE = "<"


class Layout(Section):
    """Cells are numbered from 0, row by row. Symbols are the cells that can be selected."""

    rows: tuple[str, ...]

    @field_validator("rows")
    @classmethod
    def _check_grid(cls, rows: tuple[str, ...]) -> tuple[str, ...]:
        rows = tuple(unicodedata.normalize("NFC", row) for row in rows)
        widths = [len(row.split()) for row in rows]
        if max([len(rows), *widths]) > limits.LAYOUT_SIDE:
            side = limits.LAYOUT_SIDE
            raise ValueError(f"the grid is {len(rows)} by {max(widths)}; the limit is {side} by {side}.")
        for number, width in enumerate(widths):
            if width != widths[0]:
                raise ValueError(
                    f"row {number + 1} has {width} cells and the first has {widths[0]}. "
                    f"Separate cells by spaces, and fill short rows with '{BLANK}'."
                )
        counts = Counter(label for row in rows for label in row.split() if label != BLANK)
        if len(counts) < 2:
            raise ValueError("at least two symbols are needed, separated by spaces.")
        label, count = counts.most_common(1)[0]
        if count > 1:
            raise ValueError(f"the symbol '{label}' is there {count} times. Give each its own label.")
        return rows

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """Each cell's label."""
        return tuple(label for row in self.rows for label in row.split())

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.labels) // len(self.rows)

    @cached_property
    def symbols(self) -> list[int]:
        """The cells that can be selected."""
        return [cell for cell, label in enumerate(self.labels) if label != BLANK]

    @cached_property
    def blanks(self) -> list[int]:
        return [cell for cell, label in enumerate(self.labels) if label == BLANK]

    @property
    def symbol_labels(self) -> tuple[str, ...]:
        return tuple(self.labels[cell] for cell in self.symbols)

    def cells_for(self, text: str) -> list[int]:
        """The cells that spell `text`, preferring long labels, and exact letter case where it exists."""
        text = unicodedata.normalize("NFC", text)
        longest_first = sorted(self.symbols, key=lambda cell: -len(self.labels[cell]))
        spelled: dict[int, list[int]] = {0: []}
        for start in range(len(text)):
            if start not in spelled:
                continue
            for exact in (True, False):
                for cell in longest_first:
                    label = self.labels[cell]
                    piece = text[start : start + len(label)].replace(" ", SPACE)
                    if piece == label or (not exact and piece.lower() == label.lower()):
                        spelled.setdefault(start + len(label), [*spelled[start], cell])
        if len(text) not in spelled:
            raise InputError(
                f"The text has the character {text[max(spelled)]!r}, which the layout lacks. "
                "Change the text, or add the symbol to [layout]."
            )
        return spelled[len(text)]

    def spell(self, cells: Iterable[int | None], *, erase: bool = True) -> str:
        """The text that selecting `cells` gives. With `erase`, backspace removes the symbol before it."""
        typed: list[str] = []
        for cell in cells:
            label = "?" if cell is None else self.labels[cell]
            if erase and label == BACKSPACE:
                del typed[-1:]
            else:
                typed.append(" " if label == SPACE else label)
        return "".join(typed)
