"""Load a local file and tell its format from its first bytes."""

from __future__ import annotations

import gzip
import os
import re
import zlib
from pathlib import Path

from netformula.errors import NetformulaError, suggest

FORMATS = "CSV, TSV, Excel (.xlsx, .xls), Stata (.dta) or Parquet"

_SIGNATURES = {
    b"PK\x03\x04": "xlsx",
    b"\xd0\xcf\x11\xe0": "xls",
    b"\x09\x00\x04\x00": "xls",
    b"<stata_dta>": "stata",
    b"PAR1\x15": "parquet",
}
_UNSUPPORTED = {
    b"%PDF-": "a PDF document",
    b"$FL2": "an SPSS file",
    b"ARROW1": "a Feather file",
    b"SQLite format": "an SQLite database",
    b"RDX": "an R data file",
    b"\xfd7zXZ": "an xz archive",
    b"BZh9": "a bzip2 archive",
}
# ".xls" is absent because many programs give that ending to tab-separated text.
_SUFFIXES = {".xlsx": "xlsx", ".dta": "stata", ".parquet": "parquet"}


def as_path(path: str | os.PathLike[str]) -> Path:
    """Return the path of a local file, refusing URLs and objects that are not paths."""
    if not isinstance(path, str | os.PathLike):
        raise NetformulaError(f"Pass the path of a file, not a {type(path).__name__}.")
    name = os.fsdecode(path)
    if re.match(r"[A-Za-z][A-Za-z0-9+]+://", name):
        raise NetformulaError(
            f"{name} is a URL, and only local files are read. Download it and pass its path."
        )
    return Path(os.path.expanduser(name))


def load(path: Path) -> bytes:
    """Return a file's bytes, unpacked if they are gzipped."""
    if os.path.isdir(path):
        raise NetformulaError("this is a folder. Pass the path of a file in it.")
    try:
        data = path.read_bytes()
    except FileNotFoundError:
        hint = suggest(path.name, _files_beside(path))
        raise NetformulaError(f"the file does not exist. Check the path.{hint}") from None
    except OSError as error:
        raise NetformulaError(
            f"the file cannot be opened ({error.strerror}). Check the path and its permissions, "
            "and close the file in other programs."
        ) from error
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        return gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        raise NetformulaError(
            f"the gzip archive is damaged or cut short ({error}). Copy or create it again."
        ) from error


def detect_format(data: bytes, path: Path) -> str:
    """Return "xlsx", "xls", "stata", "parquet" or "text". Content outranks the file's name."""
    if not data:
        raise NetformulaError("the file is empty. Export the data again.")
    for signature, kind in _SIGNATURES.items():
        if data.startswith(signature):
            return kind
    # Before Stata 13 a file starts with its release, its byte order and a 1.
    if re.match(rb"[\x66-\x73][\x01\x02]\x01", data):
        return "stata"
    for signature, description in _UNSUPPORTED.items():
        if data.startswith(signature) and re.search(rb"%PDF|\x00", data[:1000]):
            raise NetformulaError(f"this is {description}. Save the data as {FORMATS}.")
    return _SUFFIXES.get(path.suffix.lower(), "text")


def _files_beside(path: Path) -> list[str]:
    try:
        return os.listdir(path.parent)
    except OSError:
        return []
