"""The public readers, which pass each file to the code for its format."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from netformula.errors import NetformulaError
from netformula.io.decoding import decode
from netformula.io.source import FORMATS, as_path, detect_format, load

if TYPE_CHECKING:
    import pandas as pd

_DESCRIPTIONS = {
    "xlsx": "an Excel workbook",
    "xls": "an Excel workbook",
    "stata": "a Stata file",
    "parquet": "a Parquet file",
    "text": "text",
}


def read_table(
    path: str | os.PathLike[str],
    *,
    header: bool | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read a table of units or edges from a local file.

    Reads CSV, TSV and whitespace-separated text (gzipped or not), Excel (.xlsx, .xls), Stata
    (.dta) and Parquet. Rows keep their order. Blank rows, comment lines, a title above the
    header, empty columns without a name and spaces round cells are left out. Options that do
    not apply to the file's format are ignored.

    Parameters
    ----------
    path : str or path-like
        The file. URLs are not fetched.
    header : bool, optional
        Whether the table's first row holds column names. By default this is detected. Columns
        without names are called "column1", "column2" and so on.
    sep : str, optional
        The character between cells, or "tab" or "whitespace". By default it is detected among
        tab, semicolon, bar, comma and whitespace.
    decimal : {".", ","}, optional
        The decimal mark; the other of the two then separates thousands. By default the file's
        numbers decide.
    encoding : str, optional
        The encoding of a text file without a byte-order mark. By default UTF-8, UTF-16 and
        Windows-1252 are detected.
    sheet : str or int, optional
        The name of a workbook's sheet, or its position from 0. Needed if several have content.

    Returns
    -------
    pandas.DataFrame
        Empty cells, NA, NaN and "." are missing. Integers of up to 64 bits are exact. A column
        stays text if it has longer integers, leading zeros or a word among its numbers. Stata
        columns hold numeric codes, not value labels.

    Raises
    ------
    NetformulaError
        If the file cannot be read, or can be read in two ways. The message names the fix.

    Examples
    --------
    >>> units = nf.read_table("survey.dta")  # doctest: +SKIP
    >>> edges = nf.read_table("friends.csv", sep=";", header=False)  # doctest: +SKIP
    """
    return _read(path, header, sep, decimal, encoding, sheet, edges=False, known_ids=None)


def read_edges(
    path: str | os.PathLike[str],
    known_ids: Iterable[Any] | None = None,
    *,
    header: bool | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read an edge list, or a table with one row a unit and one column a named friend.

    This is `read_table` with two differences. A first row that holds one of `known_ids`, the ids
    of the units, is data and not a header. Rows separated by blanks or tabs may be short.
    """
    return _read(path, header, sep, decimal, encoding, sheet, edges=True, known_ids=known_ids)


def read_text(path: str | os.PathLike[str]) -> str:
    """Read a text file in UTF-8, UTF-16 or Windows-1252, with every line ending as "\\n"."""
    file = as_path(path)
    with _naming(file):
        return decode(load(file))


def _read(
    path: str | os.PathLike[str],
    header: bool | None,
    sep: str | None,
    decimal: str | None,
    encoding: str | None,
    sheet: str | int | None,
    *,
    edges: bool,
    known_ids: Iterable[Any] | None,
) -> pd.DataFrame:
    # These modules load pyarrow, which importing the package should not wait for.
    from netformula.io import delimited, excel, layout, typed
    from netformula.io.header import KnownIds

    file = as_path(path)
    # pandas' header=0 means that there is a header, so 0 must not pass for False.
    if header is not None and not isinstance(header, bool):
        raise NetformulaError(f"header must be True, False or None (detect), not {header!r}.")
    if decimal not in (None, ".", ","):
        raise NetformulaError(f"decimal must be '.' or ',', not {decimal!r}.")
    with _naming(file):
        data = load(file)
        kind = detect_format(data, file)
    with _naming(file, _DESCRIPTIONS[kind]):
        if kind == "stata":
            return typed.read_stata(data)
        if kind == "parquet":
            return typed.read_parquet(data)
        if kind == "text":
            grid = delimited.split_text(
                decode(data, encoding),
                sep=sep,
                decimal=decimal,
                header=header,
                suffix=Path(file.name.lower().removesuffix(".gz")).suffix,
            )
        else:
            grid = excel.read_sheet(data, kind, sheet)
        known = None if known_ids is None else KnownIds(known_ids)
        return layout.to_frame(grid, header=header, decimal=decimal, known=known, edges=edges)


@contextmanager
def _naming(file: Path, description: str = "a file") -> Iterator[None]:
    """Put the file's name on each refusal, and turn the libraries' failures into refusals."""
    try:
        yield
    except NetformulaError as error:
        raise NetformulaError(f"Cannot read {file}: {error}") from error.__cause__
    except Warning:
        # The caller has asked for warnings to be raised.
        raise
    except Exception as error:
        # A damaged file can make the libraries raise nearly any type of exception.
        raise NetformulaError(
            f"Cannot read {file} as {description} ({type(error).__name__}: {str(error)[:200]}). "
            f"It may be damaged, password-protected or in another format. Save it again as "
            f"{FORMATS}."
        ) from error
