"""Give each column of text its type: integer, float, boolean or text."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from netformula.errors import NetformulaError
from netformula.io.cells import (
    FALSE,
    GROUPING,
    MINUS,
    MISSING,
    MISSING_NUMBER,
    NUMBER,
    OTHER_MARK,
    SIGN,
    TRUE,
    number_pattern,
)
from netformula.io.grid import Grid, content, first_match, matches
from netformula.io.separators import WHITESPACE

# Up to this size a float holds every integer.
_EXACT = 2**53
_DECIMAL_FIX = (
    "Pass decimal='.' or decimal=',' (--decimal on the command line) to say which is the "
    "decimal mark."
)


@dataclass
class _Column:
    name: str
    # Null where missing.
    cells: pa.Array
    # The cells that a person or a program spelled out, as opposed to a sheet's stored numbers.
    spelled: pa.Array
    numeric: bool
    # The bytes other than digits that occur in the column.
    symbols: bytes


def build_frame(grid: Grid, names: dict[int, str], decimal: str | None) -> pd.DataFrame:
    """Convert the named columns of a grid's data rows."""
    columns = [_survey(grid, place, name) for place, name in names.items()]

    def cite(column: _Column, row: int) -> str:
        return f"{column.cells[row].as_py()!r} ({grid.where(row)}, column `{column.name}`)"

    shown = decimal or _file_mark([column for column in columns if column.numeric], cite)
    # A program that separates cells by commas or blanks writes decimal points.
    usual = "." if grid.sep in (",", WHITESPACE) else None
    values = {}
    for column in columns:
        if column.numeric:
            mark = decimal or _column_mark(column, shown, usual, cite)
            values[column.name] = _numbers(column, mark)
        else:
            values[column.name] = _booleans_or_text(column.cells)
    return pd.DataFrame(values, copy=False)


def integers(values: pa.Array | pa.ChunkedArray) -> pd.Series:
    """Convert integers, which become floats beside missing values unless digits would be lost."""
    limits = pc.min_max(values).as_py()
    if not values.null_count or max(-(limits["min"] or 0), limits["max"] or 0) < _EXACT:
        return pd.Series(values.to_numpy(zero_copy_only=False), copy=True)
    nullable = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    return values.to_pandas(types_mapper=nullable.get)


def _blank_out(cells: pa.Array, spellings: tuple[str, ...]) -> pa.Array:
    text = content(cells)
    possible = [x for x in spellings if all(byte in text for byte in x.encode())]
    shortest = pc.min(pc.binary_length(cells)).as_py() or 0
    possible = [x for x in possible if len(x) >= shortest]
    if not possible:
        return cells
    missing = pc.is_in(cells, pa.array(possible, cells.type))
    if not missing.true_count:
        return cells
    return _mask(cells, missing.to_numpy(zero_copy_only=False))


def _mask(cells: pa.Array, where: np.ndarray) -> pa.Array:
    # In pyarrow 16, if_else with a null gives wrong cells for a slice of an array.
    return cells.take(pa.array(np.arange(len(cells)), mask=where))


def _survey(grid: Grid, place: int, name: str) -> _Column:
    cells = _blank_out(grid.columns[place], MISSING)
    top = _blank_out(cells[:1000], MISSING_NUMBER).drop_null()
    if not len(top):
        top = _blank_out(cells, MISSING_NUMBER).drop_null()[:1000]
    numeric = 2 * matches(top, NUMBER).sum() >= len(top)
    symbols = content(cells).translate(None, b"0123456789") if numeric else b""
    # Lists and dates, such as "2,3,4" and "1.2.2020", show that "2,3" is no decimal either.
    if (b"." in symbols or b"," in symbols) and _repeats_mark(cells):
        listed = pc.filter(cells, matches(cells, r"\d+(?:[.,]\d+){2,}"))
        numeric = bool(matches(listed, NUMBER).all())
    spelled = _mask(cells, grid.stored[place]) if grid.stored else cells
    return _Column(name, cells, spelled, bool(numeric), symbols)


def _repeats_mark(cells: pa.Array) -> bool:
    """Tell whether any cell has more than one point or comma."""
    text = np.frombuffer(content(cells), np.uint8)
    ends = np.cumsum(pc.binary_length(cells).fill_null(0).to_numpy())
    marks = np.flatnonzero((text == ord(".")) | (text == ord(",")))
    return bool((np.diff(np.searchsorted(ends, marks, side="right")) == 0).any())


def _decimal_pattern(mark: str) -> str:
    """Return the pattern of a number in which `mark` cannot be a thousands separator."""
    point = f"[{mark}]"
    return (
        rf"{SIGN}(?:\d*{point}(?:\d{{1,2}}|\d{{4,}})|(?:0?|\d{{4,}}){point}\d{{3}}"
        rf"|\d*{point}\d+[eE][-+]?\d+"
        rf"|\d{{1,3}}(?:[{OTHER_MARK[mark]}{GROUPING} ]\d{{3}})+{point}\d+)"
    )


def _find(column: _Column, mark: str, pattern: str) -> int | None:
    """Return the first spelled cell that matches a pattern in which `mark` is bound to occur."""
    if mark.encode() not in column.symbols:
        return None
    return first_match(column.spelled, pattern)


def _file_mark(columns: list[_Column], cite: Callable[[_Column, int], str]) -> str | None:
    """Return the decimal mark that the file's numbers show, if any does."""
    seen = {}
    for mark in ".,":
        for column in columns:
            if (row := _find(column, mark, _decimal_pattern(mark))) is not None:
                seen[mark] = cite(column, row)
                break
    if len(seen) > 1:
        raise NetformulaError(
            f"the file has both decimal points, as in {seen['.']}, and decimal commas, as in "
            f"{seen[',']}. {_DECIMAL_FIX} Cells with the other mark then stay text."
        )
    return next(iter(seen), None)


def _column_mark(
    column: _Column, shown: str | None, usual: str | None, cite: Callable[[_Column, int], str]
) -> str:
    """Return a column's decimal mark, refusing a "1,234" that nothing in the file explains."""
    if shown and usual in (shown, None):
        return shown
    for mark in ".,":
        if mark == (shown or usual):
            continue
        row = _find(column, mark, rf"{SIGN}[1-9]\d{{0,2}}[{mark}]\d{{3}}")
        if row is None:
            continue
        # Either of these shows that within this column the mark separates thousands.
        other = OTHER_MARK[mark]
        twice = rf"{SIGN}[1-9]\d{{0,2}}(?:[{mark}]\d{{3}}){{2,}}"
        if any(
            _find(column, *x) is not None for x in [(mark, twice), (other, _decimal_pattern(other))]
        ):
            return other
        raise NetformulaError(
            f"{cite(column, row)} is ambiguous: {mark!r} may separate thousands or decimals, and "
            f"the rest of the file does not settle it. {_DECIMAL_FIX}"
        )
    return shown or "."


def _numbers(column: _Column, mark: str) -> pd.Series:
    cells = column.cells
    if _has_leading_zero(cells):
        return cells.to_pandas()
    plain = not column.symbols.translate(None, f"{mark}-+eE".encode())
    if plain and (values := _parse(_with_points(cells))) is not None:
        return values
    valid = matches(column.spelled, number_pattern(mark))
    cells = pc.if_else(valid, _standardise(cells, mark), cells)
    stray = pc.filter(column.spelled, ~valid)
    if _blank_out(stray, MISSING_NUMBER).null_count == len(stray):
        values = _parse(_blank_out(cells, MISSING_NUMBER))
        return column.cells.to_pandas() if values is None else values
    # The numbers take decimal points, so that only the stray cells fail a later conversion.
    return cells.to_pandas()


def _has_leading_zero(cells: pa.Array) -> bool:
    # In the order of text, whatever starts with a zero and a digit lies between these two.
    zero = pc.and_(pc.greater_equal(cells, "00"), pc.less(cells, "0:"))
    return bool(matches(pc.filter(cells, zero), r"0\d+(?:\.\d+)?").any())


def _with_points(cells: pa.Array) -> pa.Array:
    """Swap commas for points in one step, which is possible as no cell changes its length."""
    if b"," not in content(cells):
        return cells
    valid, offsets, data = cells.buffers()
    swapped = pa.py_buffer(data.to_pybytes().replace(b",", b"."))
    return pa.Array.from_buffers(
        cells.type, len(cells), [valid, offsets, swapped], offset=cells.offset
    )


def _standardise(cells: pa.Array, mark: str) -> pa.Array:
    """Spell numbers with a decimal point and no thousands separators."""
    text = content(cells)
    changes = dict.fromkeys(f"{OTHER_MARK[mark]}{GROUPING} ", "") | {MINUS: "-", mark: "."}
    for old, new in changes.items():
        if old != new and old.encode() in text:
            cells = pc.replace_substring(cells, old, new)
    return pc.ascii_ltrim(cells, "+")


def _parse(cells: pa.Array) -> pd.Series | None:
    """Convert standard spellings, or return None if one is no number or would lose digits."""
    if cells.null_count == len(cells):
        return pd.Series(np.full(len(cells), np.nan))
    if (whole := _parse_integers(cells)) is not None:
        return whole
    try:
        values = cells.cast(pa.float64()).to_numpy(zero_copy_only=False, writable=True)
    except pa.ArrowInvalid:
        return None
    large = np.abs(values) >= _EXACT
    if large.any():
        if not matches(pc.filter(cells, np.isinf(values)), "-?[iI]nf").all():
            return None
        if matches(pc.filter(cells, large), r"-?\d+(?:\.0*)?").any():
            return _parse_integers(pc.replace_substring_regex(cells, r"\.0*$", ""))
    return pd.Series(values)


def _parse_integers(cells: pa.Array) -> pd.Series | None:
    # A cast that fails is slow, as Arrow words an error for every cell.
    text = content(cells)
    if b"." in text or text.translate(None, b"-0123456789"):
        return None
    for kind in (pa.int64(), pa.uint64()):
        try:
            return integers(cells.cast(kind))
        except pa.ArrowInvalid:
            continue
    return None


def _booleans_or_text(cells: pa.Array) -> pd.Series:
    words = pa.array([*TRUE, *FALSE, None], cells.type)
    for part in (cells[:100], cells):
        lower = pc.ascii_lower(_blank_out(part, MISSING_NUMBER))
        if pc.is_in(lower, words).false_count:
            return cells.to_pandas()
    true = pc.is_in(lower, pa.array(TRUE, cells.type)).to_numpy(zero_copy_only=False)
    if not lower.null_count:
        return pd.Series(true)
    return pd.Series(pd.arrays.BooleanArray(true, lower.is_null().to_numpy(zero_copy_only=False)))
