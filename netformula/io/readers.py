"""The public readers, which pass each file to the code for its format."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from netformula.errors import NetformulaError
from netformula.io.decoding import as_text, as_utf8
from netformula.io.source import FORMATS, as_path, detect_format, load, refuse_other_formats
from netformula.origin import note_origin

if TYPE_CHECKING:
    import pandas as pd


def read_table(
    path: str | os.PathLike[str],
    *,
    header: bool | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    na_values: Any = None,
) -> pd.DataFrame:
    """Read a table of units or edges from a local file.

    Reads delimited text, Excel, Stata, SPSS, SAS, R's .RData and .rds, and Parquet. Rows keep
    their order. Blank rows, comment lines, a title above the header, empty columns without a name
    and spaces round cells are left out; so are label rows and totals, with a warning. Options
    that do not apply to the file's format are ignored.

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
        For an .RData file, the name of the data frame.
    na_values : list or dict, optional
        More numbers or words that mean missing: ``[-99]`` in every column, or ``{"age": [99]}``.

    Returns
    -------
    pandas.DataFrame
        Empty cells, NA, NaN and "." are missing. Integers of up to 64 bits are exact. A column
        stays text if it has longer integers, leading zeros or a word among its numbers. Stata,
        SPSS and SAS columns hold codes, not value labels.

    Raises
    ------
    NetformulaError
        If the file cannot be read, or can be read in two ways. The message names the fix.
    """
    return _read(path, header, sep, decimal, encoding, sheet, na_values, False, None)


def read_edges(
    path: str | os.PathLike[str],
    known_ids: Iterable[Any] | None = None,
    *,
    header: bool | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    na_values: Any = None,
) -> pd.DataFrame:
    """Read an edge list, or a table with one row a unit and one column a named friend.

    This is `read_table` with two differences. A first row that holds one of `known_ids`, the ids
    of the units, is data and not a header. Rows separated by blanks or tabs may be short.
    """
    return _read(path, header, sep, decimal, encoding, sheet, na_values, True, known_ids)


def read_text(path: str | os.PathLike[str]) -> str:
    """Read a text file in UTF-8, UTF-16 or Windows-1252, with every line ending as "\\n"."""
    file = as_path(path)
    with _naming(file):
        return as_text(as_utf8(load(file)))


def _read(
    path: str | os.PathLike[str],
    header: bool | None,
    sep: str | None,
    decimal: str | None,
    encoding: str | None,
    sheet: str | int | None,
    na_values: Any,
    edges: bool,
    known_ids: Iterable[Any] | None,
) -> pd.DataFrame:
    # These modules load pyarrow, which importing the package should not wait for.
    from netformula.io import delimited, excel, layout, missing, r_data, spss_sas, typed
    from netformula.io.header import KnownIds

    file, codes = as_path(path), missing.MissingCodes(na_values)
    # pandas' header=0 means that there is a header, so 0 must not pass for False.
    if header is not None and not isinstance(header, bool):
        raise NetformulaError(f"header must be True, False or None (detect), not {header!r}.")
    if decimal not in (None, ".", ","):
        raise NetformulaError(f"decimal must be '.' or ',', not {decimal!r}.")
    with _naming(file):
        data = load(file)
        kind = detect_format(data, file)
    source, lines = file.name, None
    with _naming(file, "text" if kind == "text" else f"a file in the {kind} format"):
        if kind in ("dta", "parquet"):
            frame = typed.read_stata(data) if kind == "dta" else typed.read_parquet(data)
        elif kind == "R":
            frame = r_data.read_r(data, sheet, encoding)
        elif kind not in ("text", "xlsx", "xls"):
            frame = spss_sas.read_spss_or_sas(data, kind, encoding)
        else:
            if kind == "text":
                refuse_other_formats(data)
                refuse_other_formats(data := as_utf8(data, encoding))
                suffix = Path(re.sub(r"\.(gz|bz2|xz)$", "", file.name.lower())).suffix
                grid = delimited.split_text(data, sep, decimal, header, suffix)
            else:
                grid = excel.read_sheet(data, kind, sheet)
                source = f"sheet {grid.sheet!r} in {source}"
            known = None if known_ids is None else KnownIds(known_ids)
            frame, lines = layout.to_frame(grid, header, decimal, codes, known, edges)
        codes.apply(frame)
    note_origin(frame, source, "line" if kind == "text" else "row", lines)
    return frame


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
