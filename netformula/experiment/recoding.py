"""What to tell a user whose treatment is not 0/1. No advice may change who counts as treated."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from netformula.compiler.data_columns import Column, Table
from netformula.compiler.suspects import is_no_answer, looks_like_code
from netformula.errors import count, examples

_UNTREATED = re.compile(
    r"control.*|ctrl|c|placebo|untreated|not treated|none|no|n|0", re.IGNORECASE
)
_MOST_ARMS = 10


def recoding_advice(table: Table, column: Column) -> str:
    codes, levels = column.categories()
    times = np.bincount(codes[codes >= 0], minlength=len(levels))
    start = (
        f"The treatment `{column.name}` must be 0/1, True/False or yes/no, but it holds "
        f"{examples([repr(level) for level in levels])}."
    )
    if len(levels) < 2:
        return f"{start} An experiment has treated and untreated units. Check the column."
    if len(levels) == 2:
        return f"{start} {_two_values(column.name, levels, bool((codes < 0).any()))}"
    odd = np.sort(np.argsort(-times, kind="stable")[2:])
    if len(levels) <= _MOST_ARMS and all(_is_stray(levels[at], times[at], times) for at in odd):
        rows = np.flatnonzero(np.isin(codes, odd))
        return (
            f"{start} The {levels[codes[rows[0]]]!r} is in {table.place(column, int(rows[0]))} "
            f"({count(len(rows), 'such row')} in all). Remove a row that is a total and not a "
            "unit; correct a typing error; and set a code for an unknown treatment to missing."
        )
    if len(levels) > _MOST_ARMS:
        return f"{start} Name the column that says which units were randomised to treatment."
    return (
        f"{start} If these are arms, do not merge them into two: that compares mixtures, and can "
        "reverse the sign. Compare two arms at a time, and keep every row: make a column that is 1 "
        "in one arm and 0 elsewhere, and hold the units of the other arms fixed. In Complete(by=) "
        "that is a block of their own; in Bernoulli(p) it is p = 0, with p for the rest the "
        "chance of the first arm given one of the two."
    )


def _is_stray(level: Any, held: int, times: np.ndarray) -> bool:
    if held <= max(1, times.sum() // 200):
        return True
    if isinstance(level, str):
        return is_no_answer(level)
    return looks_like_code(level) and not 0 < level < 9


def _two_values(name: str, levels: list[Any], gaps: bool) -> str:
    untreated = [level for level in levels if _UNTREATED.fullmatch(str(level).strip())]
    control, treated = levels[::-1] if untreated == levels[1:] else levels
    code = f"(data[{name!r}] == {treated!r}).astype(int)"
    code += f".where(data[{name!r}].isin({levels!r}))" * gaps
    check = f"Check the codebook for which is treated, {control!r} or {treated!r}. "
    check *= len(untreated) != 1
    return f"Recode it. {check}If {treated!r} means treated: data[{name!r}] = {code}"
