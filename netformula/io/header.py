"""Decide whether a row holds column names or data, and find the row a table starts on."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable
from enum import Enum, auto
from functools import cached_property
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from netformula.errors import NetformulaError, examples, warn
from netformula.io.cells import FALSE, MISSING, MISSING_NUMBER, NUMBER, TRUE
from netformula.io.grid import Grid

HEADER_FIX = (
    "Pass header=True if it holds column names or header=False if it holds data (--header or "
    "--no-header on the command line)."
)

_MOST_TITLES = 20
_SAMPLE = 200
_VALUE = re.compile("|".join([NUMBER, *TRUE, *FALSE]), re.IGNORECASE)
_USUAL_NAME = re.compile(
    r"(?<![a-z])(?:(?:hh|p|u|node|unit|friend)?id|source|target|from|to|src|dst|ego|alter|node"
    r"|vertex|friends?|name|unit|household|village|weight|sender|receiver|respondent|nominee"
    r"|nominator|origin|destination|column)(?![a-z])"
)


class Row(Enum):
    """What the evidence says about a row."""

    NAMES = auto()
    DATA = auto()
    MIXED = auto()
    NO_EVIDENCE = auto()


class KnownIds:
    """The ids of the units, among which 17, 17.0 and "17" are the same."""

    def __init__(self, ids: Iterable[Any]) -> None:
        self._ids = ids

    @cached_property
    def _keys(self) -> set[str]:
        ids = self._ids
        for method in ("to_pylist", "tolist"):
            if hasattr(ids, method):
                ids = getattr(ids, method)()
        return {self._key(x) for x in ids}

    @staticmethod
    def _key(value: Any) -> str:
        text = str(value).strip()
        whole, _, fraction = text.partition(".")
        return whole if whole.lstrip("-").isdigit() and not fraction.strip("0") else text

    def __contains__(self, cell: str) -> bool:
        return cell not in MISSING and self._key(cell) in self._keys


def locate(
    grid: Grid, header: bool | None, known: KnownIds | None, edges: bool
) -> tuple[int, bool]:
    """Return the number of title rows, and whether the row after them is a header."""
    if header is False:
        return 0, False
    if titles := _count_titles(grid, header, known):
        return titles, True
    if header:
        return 0, True
    verdict = _judge(grid, 0, known)
    if verdict in (Row.NAMES, Row.DATA):
        return 0, verdict is Row.NAMES
    row = f"{grid.where(0)} ({examples([cell for cell in grid.row(0) if cell])})"
    units_below = known and any(x in known for x in grid.columns[0][1:_SAMPLE].to_pylist())
    if verdict is Row.MIXED or (edges and not units_below):
        raise NetformulaError(f"{row} could be a header or data. {HEADER_FIX}")
    warn(f"Took {row} as the header, although it could be data. {HEADER_FIX}")
    return 0, True


def _count_titles(grid: Grid, header: bool | None, known: KnownIds | None) -> int:
    """Count the rows above a header that are too sparse to be part of its table."""
    rows = [grid.row(index) for index in range(min(len(grid), _MOST_TITLES + 2))]
    sizes = [sum(map(bool, row)) for row in rows]
    for index in range(1, len(rows) - 1):
        above = [cell for cell in rows[index - 1] if cell]
        if _is_value(above[0]) or (len(above) == 1 and known and above[0] in known):
            break
        size, width = sizes[index], grid.widths[index]
        if size < 2 or (width != grid.widths[index + 1] and size < sizes[index + 1]):
            continue
        misfits = [bool(grid.widths[x] != width) for x in range(index)]
        sparse = [2 * sizes[x] <= size or misfits[x] for x in range(index)]
        set_off = grid.lines[index] - grid.lines[index - 1] > 1
        if not all(sparse) and not (set_off and index == 1):
            continue
        votes = _votes(grid, index)
        if Row.DATA in votes and (
            votes[Row.DATA] >= votes[Row.NAMES] or _judge(grid, 0, known) is Row.DATA
        ):
            continue
        # A stray word in the first row of data must not make a title of the real header.
        clear = votes[Row.NAMES] == size
        if not clear and (
            not all(sparse) or (max(sizes[:index]) > 1 and 2 * votes[Row.NAMES] <= size)
        ):
            continue
        verdict = _judge(grid, index, known)
        if verdict is Row.NAMES or (header and verdict is Row.NO_EVIDENCE and all(misfits)):
            return index
    return 0


def _judge(grid: Grid, index: int, known: KnownIds | None) -> Row:
    cells = [cell for cell in grid.row(index) if cell]
    if all(_is_value(cell) or cell in MISSING for cell in cells):
        return Row.DATA
    named = _is_usual_name(cells[0])
    if known and any(cell in known for cell in cells):
        # "id,1,2,3" numbers the columns of friends, and 1, 2 and 3 may be units too.
        numbered = cells[1:] == [str(number) for number in range(1, len(cells))]
        if cells[0] in known or not numbered:
            return Row.DATA
        return Row.NAMES if named else Row.MIXED
    votes = _votes(grid, index)
    names, data = votes[Row.NAMES], votes[Row.DATA]
    if not names:
        return Row.DATA if data else Row.NO_EVIDENCE
    if names > data or (named and _vote(grid, index, 0) is Row.NAMES):
        return Row.NAMES
    return Row.MIXED


def _votes(grid: Grid, index: int) -> Counter[Row]:
    return Counter(_vote(grid, index, place) for place in range(min(len(grid.columns), 50)))


def _vote(grid: Grid, index: int, place: int) -> Row:
    """Compare one cell with the cells below it."""
    cell, *below = grid.columns[place][index : index + _SAMPLE].to_pylist()
    below = [x for x in below if x not in MISSING and x not in MISSING_NUMBER]
    if not cell:
        return Row.NO_EVIDENCE
    if _is_value(cell) or cell in MISSING or cell in MISSING_NUMBER:
        return Row.DATA
    if 2 * sum(map(_is_value, below)) > len(below):
        return Row.NAMES
    shapes = Counter(map(_shape, below))
    if _shape(cell) in shapes:
        return Row.DATA
    if _is_usual_name(cell):
        return Row.NAMES
    numbered = sum(size for shape, size in shapes.items() if "0" in shape)
    if below and numbered == len(below) and "0" not in _shape(cell):
        return Row.NAMES
    # In an edge list, a unit's name comes up again at either end of other edges.
    wanted = pa.array([cell], pa.large_string())
    others = {0, 1, place} & set(range(len(grid.columns)))
    if any(pc.is_in(grid.columns[x][index + 1 :], wanted).true_count for x in others):
        return Row.DATA
    return Row.NO_EVIDENCE


def _is_value(cell: str) -> bool:
    return _VALUE.fullmatch(cell) is not None


def _is_usual_name(cell: str) -> bool:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell).lower()
    return cell in ("i", "j") or _USUAL_NAME.search(words) is not None


def _shape(cell: str) -> str:
    """Reduce an id to its pattern, so that "u001" and "u17" are alike."""
    return re.sub(r"\d+", "0", cell)
