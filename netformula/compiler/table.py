"""The columns that a formula uses, copied out of the frame as numbers or categories."""

from __future__ import annotations

import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from netformula.compiler.logic import is_binary
from netformula.errors import NetformulaError, count
from netformula.frames import normal_name, pick
from netformula.storage import Stored

TRUTH = {"yes": 1.0, "no": 0.0, "true": 1.0, "false": 0.0}
_NUMERIC = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
_DATES = ("datetime64", "datetime", "date", "timedelta64", "timedelta", "time", "period")
_MOSTLY = 0.8
_FEW_LEVELS = 20


@dataclass(frozen=True, eq=False)
class Column(Stored, kind="column"):
    """One column. `numbers` has NaN, and `codes` has -1, where a value is missing.

    `kind` is "number", "text", "category" or "date". Labels that all read as numbers or as yes/no
    have `numbers` as well as `codes`, and so do integers too large for a float.
    """

    name: str
    kind: str
    numbers: np.ndarray | None
    codes: np.ndarray | None = None
    levels: list[Any] | None = None

    @property
    def missing(self) -> np.ndarray:
        return np.isnan(self.numbers) if self.numbers is not None else np.asarray(self.codes) < 0

    @property
    def binary(self) -> bool:
        return self.numbers is not None and bool(is_binary(self.numbers).all())

    def categories(self) -> tuple[np.ndarray, list[Any]]:
        """Return codes and sorted levels, whatever the kind."""
        if self.codes is not None and self.levels is not None:
            return self.codes, self.levels
        codes, levels = pd.factorize(self.numbers, sort=True)
        return codes, [tidy(level) for level in levels]

    def near_twins(self) -> tuple[Any, Any] | None:
        """Return two levels that differ only in case, spacing, width or a final full stop."""
        seen: dict[str, Any] = {}
        for level in self.levels or ():
            key = " ".join(unicodedata.normalize("NFKC", str(level)).casefold().split()).rstrip(".")
            if seen.setdefault(key, level) != level:
                return seen[key], level
        return None

    def doubt(self) -> tuple[int | None, str] | None:
        """If this is probably not meant as categories, return the row to blame and the reason."""
        if self.kind == "date":
            return None, "holds dates or times. Convert it to a number first"
        if self.kind != "text":
            return None
        codes, levels = self.categories()
        numeric = pd.Series(levels, dtype=object).str.fullmatch(
            r"\s*[-+]?[$€£]?([0-9][0-9,. ]*|[.,][0-9]+)([eE][-+]?[0-9]+)?%?\s*"
        )
        cells = np.append(numeric.to_numpy(dtype=bool), False)[codes]
        stray = np.flatnonzero(~cells & (codes >= 0))
        if len(stray) and cells.sum() >= _MOSTLY * (codes >= 0).sum():
            others = f" ({count(len(stray), 'such cell')} in all)" if len(stray) > 1 else ""
            return int(stray[0]), (
                f"holds numbers except for the text {levels[codes[stray[0]]]!r}{others}. Correct "
                "the cell or leave it empty"
            )
        if not len(stray) and len(levels) > _FEW_LEVELS:
            return None, (
                f"holds {len(levels):,} different numbers stored as text, such as {levels[0]!r}. "
                "Check the file's decimal mark, or convert it with pandas.to_numeric"
            )
        return None


def tidy(value: float) -> int | float:
    """Return a whole float as an int."""
    return int(value) if float(value).is_integer() else float(value)


def read_column(name: str, series: pd.Series) -> Column:
    """Copy a series of any pandas dtype."""
    declared = isinstance(series.dtype, pd.CategoricalDtype)
    inferred = "categorical" if declared else pd.api.types.infer_dtype(series, skipna=True)
    if series.dtype.kind == "c" or inferred == "complex":
        raise NetformulaError(f"Column `{name}` holds complex numbers. Use real ones.")
    if series.dtype.kind in "biuf" or inferred in _NUMERIC:
        numbers = series.to_numpy(dtype=float, na_value=np.nan, copy=True)
        if inferred != "integer" or not (np.abs(numbers) >= 2.0**53).any():
            return Column(name, "number", numbers)
        codes, uniques = pd.factorize(series, sort=True)
        return Column(name, "number", numbers, codes, [int(level) for level in uniques])
    try:
        codes, uniques = pd.factorize(series, sort=declared)
    except (TypeError, NotImplementedError):
        raise NetformulaError(
            f"Column `{name}` holds lists or other containers. Give it one value a cell."
        ) from None
    levels = [_plain(level, declared) for level in uniques]
    words = [str(level).strip().casefold() for level in levels]
    if set(words) <= {*TRUTH, ""}:  # "Yes" and "yes " are one answer
        spelling = dict(sorted(zip(words, levels, strict=True), key=lambda pair: str(pair[1])))
        levels = [spelling[word] for word in words]
    kept = [level for level in dict.fromkeys(levels) if str(level).strip()]
    kept = kept if declared else sorted(kept)
    place = {level: at for at, level in enumerate(kept)}
    codes = np.array([place.get(level, -1) for level in levels] + [-1])[codes]
    dated = inferred in _DATES or series.dtype.kind in "mM"
    kind = "category" if declared else "date" if dated else "text"
    return Column(name, kind, _as_numbers(kept, codes), codes, kept)


def _plain(level: Any, declared: bool) -> Any:
    if isinstance(level, bool | np.bool_):
        return bool(level) if declared else str(level)
    if isinstance(level, int | float | np.integer | np.floating):
        number = int(level) if isinstance(level, int | np.integer) else tidy(float(level))
        return number if declared else str(number)
    return normal_name(level)


def _as_numbers(levels: list[Any], codes: np.ndarray) -> np.ndarray | None:
    values = []
    for level in levels:
        try:
            word = str(level).strip().casefold()
            values.append(TRUTH[word] if word in TRUTH else float(level))
        except ValueError:
            return None
    return np.array([*values, np.nan])[codes] if np.isfinite(values).all() else None


class Table:
    """Columns by name. Each is read once, and `used` keeps the ones that were."""

    def __init__(self, frame: pd.DataFrame | None, used: dict[str, Column] | None = None) -> None:
        self._frame = frame
        self.used = dict(used or {})
        self.names = {*self.used, *(() if frame is None else map(normal_name, frame.columns))}

    def __contains__(self, name: str) -> bool:
        return normal_name(name) in self.names

    def __getitem__(self, name: str) -> Column:
        name = normal_name(name)
        if name not in self.used:
            self.used[name] = read_column(name, pick(self._frame, name, "column"))
        return self.used[name]
