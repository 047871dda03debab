"""A document as LaTeX. The tables need only booktabs."""

from __future__ import annotations

import re
import textwrap
import unicodedata

from netformula.errors import NetformulaError
from netformula.report.document import Cell, Document, Grid

_ESCAPES = {
    **{letter: f"\\{letter}" for letter in "_&%$#{}"},
    "\\": r"\textbackslash{}",
    "~": r"$\sim$",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r'\texttt{"}',
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "≠": r"$\neq$",
    "\N{MINUS SIGN}": "$-$",
}
_CAPITALS = (
    "GAMMA",
    "DELTA",
    "THETA",
    "LAMDA",
    "XI",
    "PI",
    "SIGMA",
    "UPSILON",
    "PHI",
    "PSI",
    "OMEGA",
)
_LONG_HEAD, _LONG_LABEL, _WIDE, _SIDEWAYS = 32, 40, 78, 120
_COMPACT = r"\footnotesize\setlength{\tabcolsep}{3pt}"
_PREAMBLE = r"""\documentclass{article}
\usepackage[margin=2cm]{geometry}
\usepackage{booktabs}
\pagestyle{empty}
\setlength{\parindent}{0pt}
\begin{document}"""


def _letter(letter: str) -> str:
    if letter in _ESCAPES:
        return _ESCAPES[letter]
    match unicodedata.name(letter, "").split():
        case ["GREEK", "SMALL", "LETTER", name] if name != "OMICRON":
            return f"$\\{name.lower().replace('lamda', 'lambda')}$"
        case ["GREEK", "CAPITAL", "LETTER", name] if name in _CAPITALS:
            return f"$\\{name.title().replace('Lamda', 'Lambda')}$"
    return letter


def escape(cell: Cell) -> str:
    if isinstance(cell, tuple):
        digits = cell[0].replace("-", "$-$").replace("inf", r"$\infty$")
        # Stars hang outside the column, so that the digits stay aligned.
        return (f"{{{digits}}}" if digits[:1] == "[" else digits) + (
            rf"\rlap{{$^{{{cell[1]}}}$}}" if cell[1] else ""
        )
    text = "".join(map(_letter, " ".join(unicodedata.normalize("NFC", cell).split())))
    text = re.sub(r"-(?=-)", "-{}", text)
    # After \\ or a rule, a leading [ or * would be read as an option.
    return f"{{}}{text}" if text[:1] in ("[", "*") else text


def to_latex(document: Document, caption: str | None, label: str | None, standalone: bool) -> str:
    if label is not None and not re.fullmatch(r"[\w:.\-]+", label, re.ASCII):
        raise NetformulaError(f"label={label!r} may hold only letters, digits and _ : . -")
    parts, floating = [_tabular(grid) for grid in document.grids], (caption, label) != (None, None)
    if document.notes:
        notes = "\\par\n".join(escape(note) for note in document.notes)
        style = r"\footnotesize" + r"\centering" * floating
        parts.append(f"\\begin{{minipage}}{{\\linewidth}}{style}\n{notes}\n\\end{{minipage}}")
    body = "\n\\par\\medskip\\noindent\n".join(parts)
    if floating:
        head = f"\\caption{{{escape(document.title if caption is None else caption)}}}"
        head += "" if label is None else f"\\label{{{label}}}"
        body = f"\\begin{{table}}[htbp]\n\\centering\n{head}\n\\medskip\n{body}\n\\end{{table}}"
    else:
        body = f"\\noindent\n{body}"
    if not standalone:
        return f"{body}\n"
    sideways = max(map(_characters, document.grids)) > _SIDEWAYS
    preamble = _PREAMBLE.replace("margin", "landscape,margin") if sideways else _PREAMBLE
    return f"{preamble}\n{body}\n\\end{{document}}\n"


def _folded(cell: Cell, side: str, width: int) -> str:
    """Stack a long label's lines, the last of them level with the rest of its row."""
    lines = textwrap.wrap(cell, width, break_long_words=False) if isinstance(cell, str) else []
    if len(lines) < 2:
        return escape(cell)
    stacked = r"\\ ".join(map(escape, lines))
    return rf"\begin{{tabular}}[b]{{@{{}}{side}@{{}}}}{stacked}\end{{tabular}}"


def _characters(grid: Grid) -> int:
    """Estimate a table's width."""
    columns = zip(grid.header, *grid.rows, strict=True) if grid.header else ()
    return sum(
        min(max(len("".join(cell)) for cell in column), _LONG_LABEL) + 1 for column in columns
    )


def _tabular(grid: Grid) -> str:
    def heading(text: str) -> str:
        return rf"\multicolumn{{{width}}}{{l}}{{\textit{{{escape(text)}}}}} \\"

    width = len(grid.header or "ab")
    layout = r"lp{0.72\linewidth}"
    if grid.header:
        right = r"r@{\hspace{1.7em}}" if grid.starred else "r"
        layout = "".join(right if grid.is_numeric(at) else "l" for at in range(width))
    lines = [rf"\begin{{tabular}}{{{layout}}}", r"\toprule"]
    lines += [heading(grid.title)] if grid.title else []
    if grid.header:
        lines += [
            " & ".join(_folded(h, "r", _LONG_HEAD) for h in grid.header) + r" \\",
            r"\midrule",
        ]
    for at, (label, *cells) in enumerate(grid.rows):
        lines += [r"\midrule"] * (at in grid.rules)
        lines += [heading(grid.panels[at])] if at in grid.panels else []
        lines.append(" & ".join([_folded(label, "l", _LONG_LABEL), *map(escape, cells)]) + r" \\")
    table = "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])
    return table if _characters(grid) <= _WIDE else f"{{{_COMPACT}%\n{table}}}"
