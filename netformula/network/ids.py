"""Match the names in a network to the data's unit ids, as a person would."""

from __future__ import annotations

import re
from collections.abc import Callable
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from netformula.errors import NetformulaError, count, examples
from netformula.frames import normal_name

UNKNOWN, BLANK, _AMBIGUOUS = -1, -2, -3
_NUMERAL = re.compile(r"[+-]?[0-9]{1,40}(\.[0-9]{0,40})?([eE][+-][0-9]{1,2})?")


def distinct_names(labels: pd.Series | pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """Return a code for each label (-1 for a missing one) and the distinct labels."""
    try:
        codes, uniques = pd.factorize(labels)
    except TypeError:
        raise NetformulaError(
            f"`{labels.name}` holds lists or other containers. Give one id a cell; "
            "DataFrame.explode turns a column of lists into rows."
        ) from None
    if isinstance(uniques.dtype, pd.CategoricalDtype):
        uniques = uniques.categories.take(uniques.codes)
    plain = getattr(uniques.dtype, "numpy_dtype", uniques.dtype)
    if isinstance(plain, np.dtype) and plain.kind in "iuf":
        return codes, uniques.to_numpy(dtype=plain)
    names = np.empty(len(uniques), dtype=object)
    names[:] = [_builtin(name) for name in uniques]
    return codes, names


def _builtin(name: Any) -> Any:
    name = name.item() if isinstance(name, np.number | np.str_) else name
    return name if isinstance(name, str | int | float) else spell(name)


def spell(name: Any) -> str:
    """Write an id as text, with 17.0 as "17"."""
    if isinstance(name, tuple):
        return f"({', '.join(spell(part) for part in name)})"
    if isinstance(name, float | np.floating) and float(name).is_integer():
        return str(int(name))
    return name.decode(errors="replace") if isinstance(name, bytes) else str(name)


def trimmed(text: str) -> str:
    """Drop stray spaces, and compose accents."""
    return normal_name(text.strip())


def _as_number(text: str) -> Any:
    text = trimmed(text)
    return Decimal(text) if _NUMERAL.fullmatch(text) else text


# From strictest to loosest. A name takes the first reading that finds a unit, so ids that a looser
# one would merge ("007" and "7") stay apart.
_READINGS: tuple[Callable[[str], Any], ...] = (str, trimmed, _as_number)


def _inexact(values: np.ndarray) -> np.ndarray:
    """Return the floats among the values that are too large to stand for one integer."""
    if values.dtype == object:
        values = np.array([value for value in values if isinstance(value, float)])
    if values.dtype.kind != "f":
        return values[:0]
    return values[np.abs(values) >= 2.0 ** (np.finfo(values.dtype).nmant + 1)]


def _as_integers(values: np.ndarray) -> np.ndarray | None:
    if values.dtype.kind == "f":
        whole = (values == np.floor(values)).all() and (np.abs(values) < 2.0**53).all()
        return values.astype(np.int64) if whole else None
    if values.dtype.kind in "iu" and (values < 2**63).all():
        return values.astype(np.int64, copy=False)
    return None


def _refuse_inexact(values: np.ndarray, where: str) -> None:
    if len(lost := _inexact(values)):
        raise NetformulaError(
            f"{where} holds ids as floating-point numbers too large to be exact, such as "
            f"{lost[0]:.0f}, so different people may share one. Read the column as integers "
            "(dtype='Int64') or as text."
        )


class UnitIds:
    """The data's ids, one a row."""

    def __init__(self, labels: pd.Series | pd.Index, where: str) -> None:
        codes, self.values = distinct_names(labels)
        self.where = where
        _refuse_inexact(self.values, where.capitalize())
        self._integers = _as_integers(self.values)
        self._tables: dict[int, dict[Any, int]] = {}
        blank = codes < 0
        if self.values.dtype == object:
            blank |= np.array([not text.strip() for text in self._texts] + [True])[codes]
            codes = pd.factorize(np.array(self._texts, dtype=object))[0][codes]
        if blank.any():
            rows = np.flatnonzero(blank)
            raise NetformulaError(
                f"{count(len(rows), 'row')} of the data {'has' if len(rows) == 1 else 'have'} no "
                f"id in {where} (row {examples(rows)}, counting from 0). Give every unit an id."
            )
        if codes.max(initial=-1) + 1 < len(codes):
            again = pd.unique(np.asarray(labels)[pd.Index(codes).duplicated()])
            raise NetformulaError(
                f"Unit ids are repeated in {where}: {examples([spell(name) for name in again])}. "
                "Keep one row a unit, and name the column of unique ids with id=."
            )

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def _texts(self) -> list[str]:
        return [spell(value) for value in self.values.tolist()]

    def locate(self, names: np.ndarray) -> np.ndarray:
        """Return each name's row, or UNKNOWN, or BLANK."""
        if names.dtype.kind != "i" and len(_inexact(names)) and self._has_large_ids(names.dtype):
            _refuse_inexact(names, "The network")
        integers = _as_integers(names)
        if integers is not None and self._integers is not None:
            return pd.Index(self._integers).get_indexer(integers)
        texts = [spell(name) for name in names.tolist()]
        rows = np.array([UNKNOWN if text.strip() else BLANK for text in texts], dtype=np.int64)
        for level, read in enumerate(_READINGS):
            if not len(waiting := np.flatnonzero(rows == UNKNOWN)):
                break
            table = self._table(level)
            rows[waiting] = [table.get(read(texts[at]), UNKNOWN) for at in waiting]
        if len(unclear := np.flatnonzero(rows == _AMBIGUOUS)):
            name = texts[unclear[0]]
            rivals = [repr(text) for text in self._texts if _as_number(text) == _as_number(name)]
            raise NetformulaError(
                f"The network names {name!r}, which could be any of the units {examples(rivals)}. "
                "Spell it as the data does, and read both files' ids as text."
            )
        return rows

    def _table(self, level: int) -> dict[Any, int]:
        if level not in self._tables:
            table = self._tables[level] = {}
            for row, key in enumerate(map(_READINGS[level], self._texts)):
                table[key] = _AMBIGUOUS if key in table else row
        return self._tables[level]

    def _has_large_ids(self, dtype: np.dtype) -> bool:
        limit = 2 ** (np.finfo(dtype if dtype.kind == "f" else float).nmant + 1)
        return any(isinstance(key, Decimal) and abs(key) >= limit for key in self._table(2))
