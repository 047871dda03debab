"""Load a local file and tell its format from its first bytes."""

from __future__ import annotations

import bz2
import gzip
import importlib
import lzma
import os
import re
import zlib
from pathlib import Path
from typing import Any

from netformula.errors import NetformulaError, suggest

FORMATS = "CSV, TSV, Excel, Stata, SPSS, SAS, R (.RData, .rds) or Parquet"

_ARCHIVES: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY&SY": bz2, rb"\xfd7zXZ\x00": lzma}
_SIGNATURES = {
    rb"PK\x03\x04": "xlsx",
    rb"\xd0\xcf\x11\xe0|\x09\x00\x04\x00": "xls",
    # Before Stata 13 a file starts with its release, its byte order and a 1.
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01": "dta",
    rb"PAR1\x15": "parquet",
    rb"\$FL[23]@\(#\)": "sav",
    rb"(?s).{0,60}ASCII SPSS PORT FILE": "por",
    rb"\x00{12}\xc2\xea\x81\x60": "sas7bdat",
    rb"HEADER RECORD\*{7}LIB": "xport",
    rb"RD[XAB][23]\r?\n[XAB]\s|[XB]\n[\0-\x03]\0\0|A\n[23]\n\d{6}\n(131840|197888)\n": "R",
}
_UNSUPPORTED = {
    rb"%PDF-": "a PDF document",
    rb"ARROW1\x00": "a Feather file",
    rb"SQLite format 3\x00": "an SQLite database",
    rb"<[?!]|<html|<table|<gexf": "XML or HTML",
    rb'(?:\[\s*)?\{\s*"|\[\s*\[': "JSON",
}
_GRAPHS = {
    rb"(?s)(?=<).*<graphml": "a GraphML file",
    rb"%%MatrixMarket": "a Matrix Market file",
    rb"\*vertices\s+\d": "a Pajek file",
    rb"graph\s*\[": "a GML file",
}
# ".xls" is absent because many programs give that ending to tab-separated text.
_SUFFIXES = {".xlsx": "xlsx", ".dta": "dta", ".parquet": "parquet"}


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
    """Return a file's bytes, unpacked if they are compressed."""
    if os.path.isdir(path):
        raise NetformulaError("this is a folder. Pass the path of a file in it.")
    try:
        data = path.read_bytes()
    except FileNotFoundError:
        hint = suggest(path.name, (file.name for file in path.parent.glob("*")))
        raise NetformulaError(f"the file does not exist. Check the path.{hint}") from None
    except OSError as error:
        raise NetformulaError(
            f"the file cannot be opened ({error.strerror}). Check the path and its permissions, "
            "and close the file in other programs."
        ) from error
    archive = next((x for mark, x in _ARCHIVES.items() if re.match(mark, data)), None)
    try:
        return archive.decompress(data) if archive else data
    except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
        raise NetformulaError(
            f"the gzip, bzip2 or xz archive is damaged or cut short ({error}). Copy it again."
        ) from error


def detect_format(data: bytes, path: Path) -> str:
    """Return the name of a binary format, or "text". Content outranks the file's name."""
    if not data:
        raise NetformulaError("the file is empty. Export the data again.")
    found = (kind for signature, kind in _SIGNATURES.items() if re.match(signature, data))
    return next(found, _SUFFIXES.get(path.suffix.lower(), "text"))


def refuse_other_formats(data: bytes) -> None:
    """Refuse a file that would pass for text but holds no table."""
    for signature, kind in (_GRAPHS | _UNSUPPORTED).items():
        fix = "Read it with nf.read_network" if signature in _GRAPHS else f"Save it as {FORMATS}"
        if re.match(signature, data[:1000].lstrip(), re.IGNORECASE):
            raise NetformulaError(f"this is {kind}. {fix}.")


def import_extra(library: str, extra: str) -> Any:
    """Import a library that only some formats need."""
    try:
        return importlib.import_module(library)
    except ImportError as error:
        raise NetformulaError(
            f"this format needs {library}, which is in netformula's `{extra}` extra. Install it "
            f"with: python -m pip install {library}"
        ) from error
