"""Read one sheet of an Excel workbook into a grid."""

from __future__ import annotations

import datetime
import io
import warnings
import zipfile
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from netformula.errors import NetformulaError, examples, suggest, warn
from netformula.io.grid import Grid
from netformula.io.source import FORMATS

Rows = list[list[Any]]

_SHEET_FIX = "(--sheet or --edges-sheet on the command line)"


def read_sheet(data: bytes, kind: str, sheet: str | int | None) -> Grid:
    """Read the chosen sheet, or the only one that is not empty."""
    name, rows = _read_xlsx(data, sheet) if kind == "xlsx" else _read_xls(data, sheet)
    numbers = np.arange(len(rows)) + 1
    grid = Grid.from_rows([[_spell(x) for x in row] for row in rows], numbers, None)
    sizes = np.full((len(rows), len(grid.columns)), np.nan)
    for index, row in enumerate(rows):
        sizes[index, : len(row)] = [abs(x) if type(x) in (int, float) else np.nan for x in row]
    if len(long := numbers[(sizes >= 1e15).any(axis=1)]):
        warn(
            f"Sheet {name!r} has numbers of more than 15 digits (row {examples(long)}), and Excel "
            "keeps only 15. If they are ids, export them again from their source as text."
        )
    widths = np.full(len(rows), len(grid.columns))
    return replace(grid, sheet=name, stored=~np.isnan(sizes), widths=widths)


def _spell(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**64:
        return str(int(value))
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    return str(value)


def _choose(names: list[str], sheet: str | int | None, is_used: Callable[[str], bool]) -> str:
    if sheet is None:
        used = [name for name in names if is_used(name)]
        if len(used) > 1:
            raise NetformulaError(
                f"the workbook has several sheets with content: {examples(used, 20)}. Choose one, "
                f"such as sheet={used[0]!r} {_SHEET_FIX}."
            )
        return (used or names)[0]
    if str(sheet) in names:
        return str(sheet)
    if type(sheet) is int and 0 <= sheet < len(names):
        return names[sheet]
    raise NetformulaError(
        f"the workbook has no sheet {sheet!r}. Pass one of {examples(names, 20)} as sheet "
        f"{_SHEET_FIX}.{suggest(str(sheet), names)}"
    )


def _read_xlsx(data: bytes, sheet: str | int | None) -> tuple[str, Rows]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if not any(name.endswith("workbook.xml") for name in archive.namelist()):
            raise NetformulaError(
                f"this is a zip archive but no .xlsx workbook. Unpack it, or save it as {FORMATS}."
            )

    def cells(book: Any, name: str) -> Any:
        # Some programs record a size that is too small, which would cut off rows.
        book[name].reset_dimensions()
        return book[name].iter_rows()

    with warnings.catch_warnings():
        # openpyxl warns about styles and extensions, which have no bearing on values.
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
        name = _choose(
            [page.title for page in book.worksheets],
            sheet,
            lambda name: any(_spell(x.value).strip() for row in cells(book, name) for x in row),
        )
        rows, formulas = [], set()
        for index, row in enumerate(cells(book, name)):
            rows.append([cell.value for cell in row])
            formulas |= {(index, place) for place, x in enumerate(row) if x.data_type == "f"}
        if not formulas:
            return name, rows
        results = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for index, row in enumerate(cells(results, name)):
            rows[index] = [cell.value for cell in row]
            for place, cell in enumerate(row):
                if (index, place) in formulas and cell.value is None and cell.data_type != "str":
                    raise NetformulaError(
                        f"cell {cell.coordinate} of sheet {name!r} has a formula whose result was "
                        "never saved. Open the workbook in Excel and save it."
                    )
        return name, rows


def _read_xls(data: bytes, sheet: str | int | None) -> tuple[str, Rows]:
    import xlrd

    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return cell.value

    def rows(name: str) -> Rows:
        return [[value(cell) for cell in row] for row in book.sheet_by_name(name).get_rows()]

    def is_used(name: str) -> bool:
        return any(_spell(cell).strip() for row in rows(name) for cell in row)

    name = _choose(book.sheet_names(), sheet, is_used)
    return name, rows(name)
