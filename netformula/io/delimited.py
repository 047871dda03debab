"""Split text into a grid of cells, leaving out comment lines."""

from __future__ import annotations

import csv
import io
import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from netformula.errors import NetformulaError, count, examples, warn
from netformula.io.grid import Grid, matches, trim
from netformula.io.separators import SEP_FIX, WHITESPACE, check_sep, detect_sep
from netformula.io.source import FORMATS

_HEAD_LINES = 200
_SEP_LINE = re.compile(r'\s*"?sep=([^\n])"?[,; \t]*(?:\n|$)', re.IGNORECASE)
_PREAMBLE = re.compile(r"(?:[ \t]*(?:[#%][^\n]*)?(?:\n|\Z))*+")
# A marker that is set off from what follows is not the start of an id such as "#12".
_CLEAR_COMMENT = r"[#%](?:[ #%].*)?"
_OTHER_FORMATS = {
    r"<[?!]|<html|<table|<graphml|<gexf": "XML or HTML",
    r'(?:\[\s*)?\{\s*"|\[\s*\[': "JSON",
    r"%%MatrixMarket": "a Matrix Market file",
    r"\*vertices\s+\d": "a Pajek file",
    r"graph\s*\[": "a GML file",
}


def split_text(
    text: str, *, sep: str | None, decimal: str | None, header: bool | None, suffix: str
) -> Grid:
    """Split a file into rows and cells."""
    for pattern, description in _OTHER_FORMATS.items():
        if re.match(pattern, text[:1000].lstrip(), re.IGNORECASE):
            raise NetformulaError(f"this is {description}. Save the data as {FORMATS}.")
    start = 0
    if declared := _SEP_LINE.match(text):
        sep, start = sep or declared[1], declared.end()
    preamble = _PREAMBLE.match(text, start)
    body = preamble.end() if preamble else start
    sample = text[body : _after_lines(text, body, _HEAD_LINES)] or text[start:body]
    sep = detect_sep(sample, decimal, suffix) if sep is None else check_sep(sep)
    if sep == WHITESPACE:
        return _split_spaced(text[start:], text.count("\n", 0, start) + 1)
    start = _table_start(text, start, body, sep, header)
    return _split_separated(text[start:], text.count("\n", 0, start) + 1, sep)


def _after_lines(text: str, position: int, lines: int) -> int:
    for _ in range(lines):
        position = text.find("\n", position) + 1
        if not position:
            return len(text)
    return position


def _table_start(text: str, start: int, body: int, sep: str, header: bool | None) -> int:
    """Step back over leading lines that only look like comments, such as "% treated,id"."""
    if body == len(text):
        lines = text[start:].split("\n")
        clear = (not x.strip() or re.fullmatch(_CLEAR_COMMENT, x.strip()) for x in lines)
        return body if all(clear) else start
    first = _cells(text[body : _after_lines(text, body, 1)], sep)
    numeric = any(re.fullmatch(r"\s*[-+]?[\d.,]*\d\s*", cell) for cell in first)
    # SNAP heads its tab-separated lists with "# FromNodeId<tab>ToNodeId", which is a comment.
    needs_names = numeric and (header or (header is None and sep != "\t"))
    position = body
    for line in reversed(text[start:body].split("\n")[:-1]):
        position -= len(line) + 1
        if not line.strip():
            continue
        cells = _cells(line, sep)
        if len(cells) != len(first):
            break
        if re.fullmatch(_CLEAR_COMMENT, line.strip(" ")):
            return position if needs_names and all(cells[:2]) else body
        body = position
    return body


def _cells(line: str, sep: str) -> list[str]:
    return next(csv.reader([line], delimiter=sep, skipinitialspace=True), [])


def _split_spaced(text: str, first_line: int) -> Grid:
    lines = pc.split_pattern(pa.array([text], pa.large_string()), "\n").flatten()
    lines = pc.utf8_trim_whitespace(lines)
    numbers = np.arange(len(lines)) + first_line
    doubtful = np.zeros(0, dtype=int)
    if "#" in text or "%" in text:
        marked = pc.or_(pc.starts_with(lines, "#"), pc.starts_with(lines, "%"))
        comment = marked.to_numpy(zero_copy_only=False)
        doubtful = numbers[comment][~matches(pc.filter(lines, marked), r"[#%](?:[\s#%].*)?")]
        lines, numbers = pc.filter(lines, ~comment), numbers[~comment]
    if len(doubtful):
        warn(
            f"Skipped {count(len(doubtful), 'line')} starting with # or % as comments (line "
            f"{examples(doubtful)}). If they hold data, save the file as CSV. Otherwise put a "
            "space after the # or %."
        )
    if '"' in text:
        spaced = pc.replace_substring(lines, "\t", " ").to_pylist()
        rows = [re.findall(r'"(?:[^"]|"")*"(?!\S)|\S+', line) for line in spaced]
        return Grid.from_rows([[_unquote(x) for x in row] for row in rows], numbers, WHITESPACE)
    if " # " in text or "\t# " in text:
        lines = pc.replace_substring_regex(lines, r"\s+# .*", "")
    return Grid.from_rows(pc.ascii_split_whitespace(lines), numbers, WHITESPACE)


def _unquote(cell: str) -> str:
    quoted = len(cell) > 1 and cell[0] == cell[-1] == '"'
    return cell[1:-1].replace('""', '"') if quoted else cell


def _split_separated(text: str, first_line: int, sep: str) -> Grid:
    if '"' in text:
        _check_quotes(text, first_line, sep)
    grid = _split_regular(text, first_line, sep) or _split_any(text, first_line, sep)
    if not grid.columns:
        return grid
    usual = np.bincount(grid.widths[grid.widths > 0]).argmax()
    odd = np.flatnonzero((grid.widths != usual) & (grid.widths > 0))
    # Inside the table, a line with as many cells as the others is data whatever it starts with.
    comments = odd[matches(grid.columns[0].take(odd), "[#%] .*")]
    keep = np.ones(len(grid), dtype=bool)
    keep[comments] = False
    return grid.keep(keep)


def _check_quotes(text: str, first_line: int, sep: str) -> None:
    """Refuse a stray quotation mark, after which a parser joins rows into one cell."""
    end = rf"\x{ord(sep):02x}\n"
    cell = rf' *(?:"(?:[^"]|"")*" *|[^" {end}][^{end}]*)?'
    if matches(pa.array([text], pa.large_string()), f"(?:{cell}[{end}])*{cell}")[0]:
        return
    valid = re.match(f"(?:{cell}[{end}])*+", text)
    line = first_line + text.count("\n", 0, valid.end() if valid else 0)
    raise NetformulaError(
        f'line {line} has a cell that opens with a quotation mark (") and does not end with one. '
        f"Close or remove the quotation mark. If cells are not separated by {sep!r}, {SEP_FIX}."
    )


def _split_any(text: str, first_line: int, sep: str) -> Grid:
    """Split with the csv module, which takes rows of any length and cells of several lines."""
    reader = csv.reader(io.StringIO(text), delimiter=sep, skipinitialspace=True)
    rows, ends = [], [0]
    try:
        for row in reader:
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error as error:
        raise NetformulaError(
            f"line {first_line + ends[-1]} cannot be split into cells ({error}). Shorten the "
            f"cell or, if cells are not separated by {sep!r}, {SEP_FIX}."
        ) from error
    for index in np.flatnonzero(np.diff(ends) > 1):
        # Two ditto marks make a well-formed cell out of the rows between them.
        if any(re.fullmatch(rf"(?s)\s*(\n.*)?{re.escape(sep)}\s*", x) for x in rows[index]):
            raise NetformulaError(
                f"the quotation marks on lines {first_line + ends[index]} and "
                f"{first_line + ends[index + 1] - 1} join these lines into one row. Replace "
                "them by the values they stand for."
            )
    return Grid.from_rows(rows, np.array(ends[:-1], dtype=int) + first_line, sep)


def _split_regular(text: str, first_line: int, sep: str) -> Grid | None:
    """Split a long file with Arrow, if below its head each line is one row of the same width."""
    cut = _after_lines(text, 0, _HEAD_LINES)
    head, rest = text[:cut], text[cut:].rstrip(" \n").encode()
    # Arrow takes a quotation mark that follows a space for part of the cell.
    spaced_quote = b'"' in rest and (f'{sep} "'.encode() in rest or b'  "' in rest)
    if not rest or head.count('"') % 2 or spaced_quote or b'\n "' in b"\n" + rest:
        return None
    top = _split_any(head, first_line, sep)
    width = int(np.bincount(top.widths, minlength=2)[1:].argmax()) + 1
    names = [str(place) for place in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(rest),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(
                delimiter=sep, newlines_in_values=b'"' in rest, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    size = table.num_rows
    if size != rest.count(b"\n") + 1 or len(top.columns) < width:
        return None
    lower = [[trim(chunk) for chunk in column.chunks] for column in table.columns]
    lower += [[pa.repeat(pa.scalar("", pa.large_string()), size)]] * (len(top.columns) - width)
    return replace(
        top,
        columns=[pa.concat_arrays([a, *b]) for a, b in zip(top.columns, lower, strict=True)],
        lines=np.concatenate([top.lines, np.arange(size) + first_line + _HEAD_LINES]),
        widths=np.concatenate([top.widths, np.full(size, width)]),
    )
