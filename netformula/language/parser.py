"""Parse a specification with the Lark grammar, and word its syntax errors."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

from lark import Lark, Token
from lark.exceptions import UnexpectedCharacters, UnexpectedToken, VisitError

from netformula.errors import NetformulaError
from netformula.language.builder import Builder
from netformula.language.syntax import Expr, Program, Span
from netformula.limits import MAX_CHARACTERS

_OPERATORS = frozenset(
    ("PLUS", "MINUS", "STAR", "SLASH", "COLON", "POWER", "FLOOR_OR_MOD", "COMPARE", "AMPERSAND")
) | {"AND", "OR", "NOT", "_TILDE", "_BAR", "_COMMA", "_EQUALS", "_DEFINE"}

_EXPECTED = {
    "NAME": "a column, a function",
    "NUMBER": "a number",
    "PLUS": "an operator",
    "_TILDE": "`~`",
    "_EQUALS": "`=`",
    "_COMMA": "`,`",
    "_BAR": "`|`",
    "RPAR": "`)`",
    "RSQB": "`]`",
    "_END": "the end of the statement",
}

_HINTS = {
    "`": "Close the backtick on the same line.",
    '"': "Close the quotation on the same line.",
    "'": "Close the quotation on the same line.",
    "!": "Write `not` for negation.",
    ".": "List the columns by name: a formula has no `.` and no attribute access.",
    "$": "Write the column's name alone, in `backticks` if this is part of it.",
    "{": "Write I(...) for arithmetic.",
    "|": "`|` starts the clauses, after the terms; write `or` for logic.",
    "=": "Write `==` to compare, and `:=` to name an expression.",
    "[": "A formula has no indexing; use subset= to choose units.",
    ":": "`:` joins terms; inside a call or a clause, multiply with `*`.",
    "&": "Write one `&`; among terms, put a condition inside I(...).",
}


def grammar_path() -> Path:
    """Locate the grammar: beside this file in a wheel, under grammar/ in a checkout."""
    here = Path(__file__).resolve().parent
    checkout = here.parents[1] / "grammar" / "netformula.lark"
    packaged = here / "netformula.lark"
    return packaged if packaged.exists() else checkout


class _Continuation:
    """Drop the line breaks that stand inside brackets or beside an operator."""

    always_accept = ("_END",)

    def process(self, stream: Iterator[Token]) -> Iterator[Token]:
        depth, previous, held = 0, "", None
        for token in stream:
            if token == "\n":
                if depth == 0 and previous not in _OPERATORS and held is None:
                    held = token
                continue
            if held is not None and token.type not in _OPERATORS:
                yield held
            depth += (token.type in ("LPAR", "LSQB")) - (token.type in ("RPAR", "RSQB"))
            previous, held = token.type, None
            yield token


@cache
def _parser() -> Lark:
    return Lark(
        grammar_path().read_text(encoding="utf-8"),
        parser="lalr",
        lexer="basic",
        postlex=_Continuation(),  # type: ignore[arg-type]
        start=["program", "fragment"],
    )


def parse(text: str) -> Program:
    """Parse a whole specification."""
    return _parse(text, "program")


def parse_expression(text: str) -> Expr:
    """Parse one expression, such as the `subset=` argument."""
    return _parse(text, "fragment")


def _parse(text: str, start: str) -> Any:
    if len(text) > MAX_CHARACTERS:
        raise NetformulaError(
            f"The formula has {len(text):,} characters, and the limit is {MAX_CHARACTERS:,}. "
            "Shorten it; C(column) stands for a whole set of dummies."
        )
    if not text.strip():
        raise NetformulaError("The formula is empty. Write one such as `Y ~ X | exposure=D`.")
    text = text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    try:
        return Builder(text).transform(_parser().parse(text, start=start))
    except UnexpectedCharacters as error:
        at = error.pos_in_stream or 0
        hint = _HINTS.get(text[at], "Put a name with unusual characters in `backticks`.")
        raise Span(text, at, at + 1).error(f"Unexpected character {text[at]!r}. {hint}") from None
    except UnexpectedToken as error:
        raise _unexpected(text, error) from None
    except VisitError as error:
        raise error.orig_exc from None


def _unexpected(text: str, error: UnexpectedToken) -> NetformulaError:
    token = error.token
    if "_TILDE" in error.expected and (arrow := text.rfind("<-", 0, token.end_pos)) >= 0:
        return Span(text, arrow, arrow + 2).error("Unexpected `<-`. Name an expression with `:=`.")
    accepted = set(error.accepts or error.expected)
    if "NAME" in accepted:
        accepted -= {"PLUS", "_END"}
    words = [word for kind, word in _EXPECTED.items() if kind in accepted]
    if accepted == {"NAME"}:
        words = ["a clause: exposure=, contrast=, subset= or bandwidth="]
    words = words or ["the end of the statement"]
    expected = words[0] if len(words) == 1 else f"{', '.join(words[:-1])} or {words[-1]}"
    clause = (
        "After `|` comes a clause such as `exposure=D`. Write C(group) among the terms for fixed "
        "effects, and `or` for logic."
    )
    if token.type == "$END":
        end = token.end_pos or 0
        hint = clause if accepted == {"_EQUALS"} else ""
        return Span(text, end, end).error(
            f"The formula ends too early. Expected {expected}. {hint}".rstrip()
        )
    found = "end of line" if token == "\n" else f"`{token[:40]}`"
    hint = _HINTS.get(token.value, "")
    if token.type == "DESIGN":
        hint = f"A design is a statement of its own: `D ~ {token}(...)`."
    elif token.type in ("COMPARE", "AND", "OR", "NOT", "FLOOR_OR_MOD") and "COLON" in accepted:
        hint = "Among terms, put arithmetic and conditions inside I(...)."
    elif token.type == "COMPARE" and "AND" in accepted:
        hint = "Join two comparisons with `and`."
    elif token.type in ("NAME", "NUMBER") and "PLUS" in accepted:
        hint = "Put a name with spaces, or one that starts with a digit, in `backticks`."
    elif token.type == "_BAR" and "RPAR" in accepted:
        hint = "Close the bracket before the clauses; write `or` for logic, C(group) for groups."
    elif token.type == "_COMMA" and "_BAR" in accepted:
        hint = "Join terms with `+`, and start the clauses with `|`."
    elif accepted == {"_EQUALS"}:
        hint = clause
    span = Span(text, token.start_pos or 0, token.end_pos or 0)
    return span.error(f"Unexpected {found}. Expected {expected}. {hint}".rstrip())
