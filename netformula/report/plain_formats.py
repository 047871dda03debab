"""A document as text, Markdown, HTML or CSV."""

from __future__ import annotations

import csv
import html
import io
import math
import re
import textwrap
from typing import Any

from netformula.report.document import Cell, Document, Grid

_PROSE_WIDTH, _GAP, _NARROWEST_LABEL = 80, 2, 18


def _plain(cell: Cell) -> str:
    return " ".join(cell.split()) if isinstance(cell, str) else "".join(cell)


def _with_room_for_stars(cell: Cell) -> str:
    """Pad a cell so that stars and closing brackets hang past the aligned digits."""
    hanging = 0 if isinstance(cell, str) else len(cell[1]) + cell[0].endswith((")", "]"))
    return _plain(cell) + " " * (3 - hanging)


def _wrap(text: str, width: int, indent: str = "") -> list[str]:
    return textwrap.wrap(text, width, subsequent_indent=indent, break_on_hyphens=False) or [""]


def _fold(cell: str, width: int) -> list[str]:
    return [cell] if len(cell) <= width else _wrap(cell, width)


def to_text(document: Document) -> str:
    tables = [_text_table(grid, document.width) if grid.header else [] for grid in document.grids]
    has_facts = any(grid.header is None for grid in document.grids)
    width = max([_PROSE_WIDTH * has_facts, *(len(line) for table in tables for line in table)])
    width = max(width, min(len(document.title), _PROSE_WIDTH))
    lines = [line.center(width) for line in _wrap(document.title, width) if line] + ["=" * width]
    for at, (grid, table) in enumerate(zip(document.grids, tables, strict=True)):
        lines += ["=" * width] * (at > 0) + [line for line in _wrap(grid.title, width) if line]
        lines += [("-" * width if set(line) == {"-"} else line) for line in table]
        lines += _text_facts(grid) if grid.header is None else []
    lines.append("=" * width)
    for note in document.notes:
        lines += _wrap(note, _PROSE_WIDTH, "  ")
    return "\n".join(line.rstrip() for line in lines)


def _text_facts(grid: Grid) -> list[str]:
    margin = max(len(_plain(label)) for label, _ in grid.rows) + 2
    return [
        (f"{_plain(label)}:" if at == 0 and label else "").ljust(margin) + line
        for label, value in grid.rows
        for at, line in enumerate(_wrap(_plain(value), _PROSE_WIDTH - margin))
    ]


def _text_table(grid: Grid, limit: int | None) -> list[str]:
    """Lay a table out; past the limit, fold its first column and then stack its other ones."""
    show = _with_room_for_stars if grid.starred else _plain
    given: list[list[Cell]] = [list(grid.header or []), *grid.rows]
    rows = [[_plain(label), *map(show, cells)] for label, *cells in given]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pieces, gap = [list(range(1, len(widths)))], _GAP
    if limit and sum(widths) + len(pieces[0]) <= limit < sum(widths) + gap * len(pieces[0]):
        gap = 1
    if limit is not None:
        widths = [widths[0], *(min(width, limit // 2) for width in widths[1:])]
        spare = limit - sum(widths[1:]) - gap * (len(widths) - 1)
        widths[0] = min(widths[0], max(spare, _NARROWEST_LABEL))
        pieces = [[]]
        for column in range(1, len(widths)):
            if widths[0] + sum(widths[at] + gap for at in [*pieces[-1], column]) > limit:
                pieces.append([])
            pieces[-1].append(column)
    lines: list[str] = []
    for piece in pieces:
        columns = [0, *piece]
        if limit is not None and len(pieces) == 1 and grid.is_numeric(piece[0]):
            spare = limit - sum(widths) - gap * len(piece)
            widths = [
                widths[0] + spare % len(piece),
                *(w + spare // len(piece) for w in widths[1:]),
            ]
        rule = "-" * (sum(widths[at] + gap for at in columns) - gap)
        lines += [""] * bool(lines)
        for at, row in enumerate(rows, start=-1):
            lines += [rule] * (at == 0 or at in grid.rules)
            lines += (
                _wrap(grid.panels[at], max(len(rule), _PROSE_WIDTH)) if at in grid.panels else []
            )
            folded = [_fold(row[column], widths[column]) for column in columns]
            for line in range(max(map(len, folded))):
                cells = ["".join(parts[line : line + 1]) for parts in folded]
                lines.append(
                    (" " * gap)
                    .join(
                        cell.rjust(widths[c]) if grid.is_numeric(c) else cell.ljust(widths[c])
                        for c, cell in zip(columns, cells, strict=True)
                    )
                    .rstrip()
                )
    return lines


def _markdown(cell: Cell) -> str:
    if isinstance(cell, tuple):
        return cell[0] + cell[1].replace("*", r"\*")
    # An underscore inside a word starts no emphasis, so nbr_mean stays readable.
    text = re.sub(r"[\\`*|\[\]$~]|(?<![^\W_])_|_(?![^\W_])|^[#>+-]", r"\\\g<0>", _plain(cell))
    return text.replace("&", "&amp;").replace("<", "&lt;")


def to_markdown(document: Document) -> str:
    parts = [f"**{_markdown(document.title)}**"] if document.title else []
    for grid in document.grids:
        header = grid.header or ["", ""]
        rows = [
            [_markdown(cell) for cell in header],
            ["---:" if grid.is_numeric(at) else ":---" for at in range(len(header))],
        ]
        for at, row in enumerate(grid.rows):
            if at in grid.panels:
                rows.append([f"**{_markdown(grid.panels[at])}**"] + [""] * (len(header) - 1))
            rows.append([_markdown(cell) for cell in row])
        parts += [_markdown(grid.title)] if grid.title else []
        parts.append("\n".join(f"| {' | '.join(row)} |" for row in rows))
    return "\n\n".join(parts + [_markdown(note) for note in document.notes]) + "\n"


def to_html(document: Document) -> str:
    def text(cell: Cell) -> str:
        return html.escape(_plain(cell))

    def line(grid: Grid, row: list[Cell], tag: str, style: str) -> str:
        sides = ("right" if grid.is_numeric(at) else "left" for at in range(len(row)))
        cells = (
            f'<{tag} style="text-align:{side}">{text(cell)}</{tag}>'
            for side, cell in zip(sides, row, strict=True)
        )
        return f"<tr{style}>{''.join(cells)}</tr>"

    # The classes keep Jupyter from reading dollar signs in a label as mathematics.
    lines = ['<div class="netformula tex2jax_ignore mathjax_ignore">']
    lines += [f"<p><strong>{text(document.title)}</strong></p>"] if document.title else []
    for grid in document.grids:
        lines.append('<table style="border-collapse:collapse;margin:0 0 1em">')
        lines += [f"<caption>{text(grid.title)}</caption>"] if grid.title else []
        lines += (
            [f"<thead>{line(grid, list(grid.header), 'th', '')}</thead>"] if grid.header else []
        )
        lines.append("<tbody>")
        for at, row in enumerate(grid.rows):
            style = ' style="border-top:1px solid"' if at in grid.rules else ""
            if at in grid.panels:
                heading = (
                    f'<th colspan="{len(row)}" style="text-align:left">{text(grid.panels[at])}'
                )
                lines.append(f"<tr{style}>{heading}</th></tr>")
            lines.append(line(grid, row, "td", "" if at in grid.panels else style))
        lines.append("</tbody></table>")
    lines += [f"<p><small>{text(note)}</small></p>" for note in document.notes]
    return "\n".join([*lines, "</div>\n"])


def to_csv(document: Document) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(
        [_csv_cell(cell) for cell in row] for row in document.records
    )
    return buffer.getvalue()


def _csv_cell(cell: Any) -> Any:
    if isinstance(cell, tuple):
        return "".join(cell)
    if isinstance(cell, float) and math.isnan(cell):
        return ""
    # A spreadsheet would run text that starts like a formula.
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{cell}"
    return cell
