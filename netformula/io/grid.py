"""The cells of a text file or a sheet, before any of them is taken as a name or a number."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc


@dataclass(frozen=True)
class Grid:
    """Columns of trimmed text, as Arrow large strings. Empty cells pad the short rows."""

    columns: list[pa.Array]
    # For each row: its number in the file, and how many cells the file gives it.
    lines: np.ndarray
    widths: np.ndarray
    # None for a sheet.
    sep: str | None = None
    # For each column of a sheet: the cells stored as numbers, whose point is a decimal point.
    stored: list[np.ndarray] | None = None

    @classmethod
    def from_rows(
        cls, rows: Sequence[Sequence[str]] | pa.Array, lines: np.ndarray, sep: str | None
    ) -> Grid:
        """Build a grid from rows of any lengths."""
        lists = rows if isinstance(rows, pa.Array) else pa.array(rows, pa.list_(pa.large_string()))
        cells = trim(lists.flatten())
        widths = pc.list_value_length(lists).to_numpy().astype(np.int64)
        starts = np.cumsum(widths) - widths
        columns = [
            cells.take(pa.array(starts + place, mask=widths <= place)).fill_null("")
            for place in range(widths.max(initial=0))
        ]
        return cls(columns, lines, widths, sep)

    def __len__(self) -> int:
        return len(self.lines)

    def row(self, index: int) -> list[str]:
        """Return the cells of one row."""
        return [column[index].as_py() for column in self.columns]

    def where(self, index: int) -> str:
        """Name a row as the user's editor or spreadsheet does."""
        return f"{'line' if self.sep else 'row'} {self.lines[index]}"

    def below(self, start: int) -> Grid:
        """Return the rows from `start` on."""
        return replace(
            self,
            columns=[column[start:] for column in self.columns],
            lines=self.lines[start:],
            widths=self.widths[start:],
            stored=self.stored and [flags[start:] for flags in self.stored],
        )

    def keep(self, rows: np.ndarray) -> Grid:
        """Return the rows that a boolean mask selects."""
        if rows.all():
            return self
        return replace(
            self,
            columns=[pc.filter(column, rows) for column in self.columns],
            lines=self.lines[rows],
            widths=self.widths[rows],
            stored=self.stored and [flags[rows] for flags in self.stored],
        )

    def filled(self, place: int) -> np.ndarray:
        """Mark the cells of a column that are not empty."""
        return pc.binary_length(self.columns[place]).to_numpy() > 0

    def without_blank_rows(self) -> Grid:
        """Return the rows that hold anything."""
        used = np.zeros(len(self), dtype=bool)
        for place in range(len(self.columns)):
            used |= self.filled(place)
            if used.all():
                break
        return self.keep(used)


def content(cells: pa.Array) -> bytes:
    """Return a column's cells end to end, as one scan of these can spare a pass over each cell."""
    _, offsets, data = cells.buffers()
    if not len(cells) or data is None:
        return b""
    bounds = np.frombuffer(offsets, np.int64, len(cells) + 1, 8 * cells.offset)
    return data[int(bounds[0]) : int(bounds[-1])].to_pybytes()


def trim(cells: pa.Array) -> pa.Array:
    """Remove the blanks round each cell."""
    text = content(cells)
    if text.isascii() and not any(blank in text for blank in b" \t\n\v\f"):
        return cells
    return pc.utf8_trim_whitespace(cells)


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    """Mark the cells that match a regular expression in full."""
    found = pc.match_substring_regex(cells, f"^(?:{pattern})$")
    return found.fill_null(False).to_numpy(zero_copy_only=False)


def first_match(cells: pa.Array, pattern: str) -> int | None:
    """Return the position of the first cell that matches in full, stopping early if one does."""
    for start, part in ((0, cells[:1000]), (1000, cells[1000:])):
        found = matches(part, pattern)
        if found.any():
            return start + int(found.argmax())
    return None
