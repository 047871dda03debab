"""Tell how a network was saved, and pass the file to the code for its format."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from netformula.errors import NetformulaError, NetformulaWarning
from netformula.io.decoding import as_text, as_utf8
from netformula.io.networks_arrays import SavedMatrix, read_matlab, read_matrix_market
from netformula.io.networks_graphs import SavedGraph
from netformula.io.networks_markup import read_gml, read_graphml
from netformula.io.networks_pajek import read_pajek
from netformula.io.networks_r import read_r_network
from netformula.io.networks_text import text_matrix
from netformula.io.readers import read_edges
from netformula.io.source import as_path, detect_format, load

Saved: TypeAlias = SavedGraph | SavedMatrix | pd.DataFrame

_TEXT_FORMATS: dict[str, tuple[str, Callable[[str], Saved]]] = {
    "GraphML": (r"(?s)\A\s*(?=<).*<graphml", read_graphml),
    "Matrix Market": (r"\A\s*%%MatrixMarket", read_matrix_market),
    "Pajek": (r"^\s*\*vertices[ \t]+\d", read_pajek),
    "GML": (r"(?<!\S)graph\s*\[\s*[\w#]", read_gml),
}
_HEAD = 20_000


def read_saved(
    path: str | os.PathLike[str],
    is_matrix: Callable[[pd.DataFrame], bool] | None,
    known_ids: Iterable[Any] | None,
    options: dict[str, Any],
) -> Saved:
    """Return a file's graph, matrix or table.

    `is_matrix` judges a table's cells, or is None if the table must hold names. `options` are those
    of `read_edges`.
    """
    file = as_path(path)
    data = _attempt(file, "a file", lambda: load(file))
    kind = _attempt(file, "a file", lambda: detect_format(data, file))
    sheet, encoding = options["sheet"], options["encoding"]
    found: Saved | str | None = None
    if data.startswith(b"MATLAB ") or (file.suffix.lower() == ".mat" and b"\0" in data[:20]):
        found = _attempt(file, "a MATLAB file", lambda: read_matlab(data, sheet))
    elif kind == "R":
        found = _attempt(file, "an R file", lambda: read_r_network(data, sheet, encoding))
    elif kind == "text":
        text = _attempt(file, "text", lambda: as_text(as_utf8(data, encoding)))
        for name, (signature, read) in _TEXT_FORMATS.items():
            if re.search(signature, text[:_HEAD], re.IGNORECASE | re.MULTILINE):
                return _attempt(file, name, partial(read, text))
        found = _matrix_in(file, text, is_matrix, options) if is_matrix else None
    elif kind in ("xlsx", "xls") and is_matrix:
        return _read_sheet(file, is_matrix, known_ids, options)
    if found is not None and not isinstance(found, str):
        return found
    options = {**options, "sheet": found or sheet}
    table = read_edges(file, known_ids, **options)
    return SavedMatrix(table) if is_matrix and is_matrix(table) else table


def _matrix_in(
    file: Path, text: str, is_matrix: Callable[[pd.DataFrame], bool], options: dict[str, Any]
) -> SavedMatrix | None:
    marks = options["sep"], options["decimal"], options["header"]
    frame = _attempt(file, "a matrix", lambda: text_matrix(text, *marks))
    return SavedMatrix(frame) if frame is not None and is_matrix(frame) else None


def _read_sheet(
    file: Path,
    is_matrix: Callable[[pd.DataFrame], bool],
    known_ids: Iterable[Any] | None,
    options: dict[str, Any],
) -> Saved:
    """Read a sheet as bare cells to look for a matrix, and then as a table."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NetformulaWarning)
        try:
            cells = read_edges(
                file, header=False, decimal=options["decimal"], sheet=options["sheet"]
            )
        except NetformulaError:
            cells = pd.DataFrame()
    text = cells.to_csv(sep="\t", header=False, index=False, lineterminator="\n")
    matrix = _matrix_in(file, text, is_matrix, options | {"sep": "\t", "decimal": None})
    return matrix or read_edges(file, known_ids, **options)


def _attempt(file: Path, description: str, read: Callable[[], Any]) -> Any:
    """Put the file's name on each refusal, and turn the libraries' failures into refusals."""
    try:
        return read()
    except NetformulaError as error:
        raise NetformulaError(f"Cannot read {file}: {error}") from error.__cause__
    except Warning:
        raise
    except Exception as error:
        raise NetformulaError(
            f"Cannot read {file} as {description} ({type(error).__name__}: {str(error)[:200]}). "
            "It may be damaged or cut short. Export it again, or save its edges as a CSV file."
        ) from error
