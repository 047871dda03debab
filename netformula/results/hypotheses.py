"""Tests of linear hypotheses about a result's effects."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from netformula.errors import NetformulaError, warn
from netformula.results.document import Cell, Document, Grid, decimals_for, figure, whole
from netformula.results.facts import Facts, inference, p_value
from netformula.results.report import Report
from netformula.results.restrictions import read_restrictions
from netformula.results.summary import degrees_cell, inference_cells, inference_header

_SINGULAR = 1e-10
_NOT_POSITIVE = (
    "The estimated variance of this hypothesis is not positive: the data cannot tell these effects "
    'apart. Refit with a smaller bandwidth, or with kernel="overlap".'
)


@dataclass(frozen=True, eq=False, repr=False)
class TTest(Report, kind="t_test"):
    """Tests of `R effects = q`, one a row: `effect` is `R effects` and `sd` its SE."""

    effect: np.ndarray
    sd: np.ndarray
    _null: np.ndarray
    _df: np.ndarray | None = None

    @property
    def df(self) -> np.ndarray:
        """Each test's degrees of freedom: the least among the effects that it involves."""
        return np.full(len(self.effect), np.inf) if self._df is None else self._df

    df_denom = df

    @property
    def tvalue(self) -> np.ndarray:
        return (self.effect - self._null) / self.sd

    statistic = tvalue

    @property
    def pvalue(self) -> np.ndarray:
        return p_value(self.tvalue, self.df)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return one row a restriction."""
        rows = [inference(*row, alpha) for row in zip(self.effect, self.sd, self.df, strict=True)]
        frame = pd.DataFrame(rows, index=[f"c{at}" for at in range(len(rows))])
        return frame.assign(z=self.tvalue, p=self.pvalue)

    def conf_int(self, alpha: float = 0.05) -> np.ndarray:
        """Return the intervals, one row a restriction."""
        return self.summary_frame(alpha)[["ci_low", "ci_high"]].to_numpy()

    def _document(self) -> Document:
        tests = self.summary_frame().to_dict("index")
        rows: list[list[Cell]] = [
            [name, *inference_cells(test, decimals_for(test["se"], None))]
            for name, test in tests.items()
        ]
        header = ["", "Estimate", "Std. err.", *inference_header(self.df[0], 0.05)]
        records = [["test", *tests["c0"]], *([name, *t.values()] for name, t in tests.items())]
        return Document("Test of linear restrictions", [Grid(header, rows)], [], records)


@dataclass(frozen=True, eq=False, repr=False)
class WaldTest(Report, kind="wald_test"):
    """A joint test of `df` restrictions. `statistic` is the chi-squared form, `df * fvalue`.

    The p-value is F's, with `df_denom` degrees of freedom below; if those are infinite, it is also
    the chi-squared one.
    """

    statistic: float
    df: int
    df_denom: float = np.inf

    @property
    def df_num(self) -> int:
        return self.df

    @property
    def fvalue(self) -> float:
        return self.statistic / self.df

    @property
    def pvalue(self) -> float:
        if np.isinf(self.df_denom):
            return float(special.chdtrc(self.df, self.statistic))
        return float(special.fdtrc(self.df, self.df_denom, self.fvalue))

    def _document(self) -> Document:
        header = ["", "chi2", "df", "P>chi2"]
        row = ["Wald test", figure(self.statistic, 2), whole(self.df), figure(self.pvalue, 4)]
        if np.isfinite(self.df_denom):
            header = ["", "F", "df", "Denominator df", "P>F"]
            row[1:3] = figure(self.fvalue, 2), whole(self.df), degrees_cell(self.df_denom)
        records: list[list[Any]] = [
            ["chi2", "df", "p", "F", "df_denom"],
            [self.statistic, self.df, self.pvalue, self.fvalue, self.df_denom],
        ]
        return Document("", [Grid(header, [row])], [], records)


def t_test(facts: Facts, hypothesis: Any) -> TTest:
    matrix, null = _restrictions(facts, hypothesis)
    if (_lengths(matrix @ _in_levels(facts)) <= _SINGULAR * _lengths(matrix)).any():
        raise _tautology()
    variances = np.diag(matrix @ facts.covariance @ matrix.T)
    if (variances <= _SINGULAR * matrix**2 @ facts.errors**2).any():
        raise NetformulaError(_NOT_POSITIVE)
    df = np.where(matrix != 0, facts.degrees, np.inf).min(axis=1)
    return TTest(matrix @ facts.estimates, np.sqrt(variances), null, df)


def wald_test(facts: Facts, hypothesis: Any) -> WaldTest:
    matrix, null = _independent(facts, *_restrictions(facts, hypothesis))
    scale = np.sqrt(matrix**2 @ facts.errors**2)
    values, vectors = np.linalg.eigh(matrix @ facts.covariance @ matrix.T / np.outer(scale, scale))
    if not (known := values > _SINGULAR).any() or values[0] < -_SINGULAR:
        raise NetformulaError(_NOT_POSITIVE)
    if not known.all():
        warn(
            f"The estimated covariance of these {len(values)} restrictions has rank {known.sum()}, "
            "so only that many combinations of them are tested. Test them one by one with t_test, "
            "or use randomization_test."
        )
    gap = (matrix @ facts.estimates - null) / scale @ vectors[:, known]
    df = float(facts.degrees[matrix.any(axis=0)].min())
    return WaldTest(float(gap**2 @ (1 / values[known])), len(gap), df)


def _restrictions(facts: Facts, hypothesis: Any) -> tuple[np.ndarray, np.ndarray]:
    rows = read_restrictions(hypothesis, facts.setting.names, facts.setting.labels)
    return rows[:, :-1], rows[:, -1]


def _lengths(rows: np.ndarray) -> np.ndarray:
    return np.linalg.norm(rows, axis=1)


def _in_levels(facts: Facts) -> np.ndarray:
    """Write each effect as a combination of the exposure levels' means."""
    contrasts = facts.setting.contrasts
    levels = list(dict.fromkeys(level for pair in contrasts for level in pair))
    return np.array([[(t == a) - (t == b) for t in levels] for a, b in contrasts], dtype=float)


def _tautology() -> NetformulaError:
    return NetformulaError(
        "A restriction holds by the definition of the contrasts, whatever the data, so there is "
        "nothing to test. Remove it."
    )


def _independent(facts: Facts, matrix: np.ndarray, null: np.ndarray) -> tuple[np.ndarray, ...]:
    """Leave out each restriction that earlier ones imply.

    2 vs 1 is (2 vs 0) - (1 vs 0), although its own adjustment makes its estimate differ a little.
    """
    sizes = _lengths(matrix)
    rows, values = matrix @ _in_levels(facts) / sizes[:, None], null / sizes
    kept: list[int] = []
    for at, row in enumerate(rows):
        shares = np.linalg.lstsq(rows[kept].T, row)[0]
        if np.linalg.norm(row - shares @ rows[kept]) > _SINGULAR:
            kept.append(at)
        elif abs(values[at] - shares @ values[kept]) > 1e-8 * np.abs(values).max():
            raise NetformulaError(
                f"Restriction {at + 1} contradicts those before it, or the definition of the "
                "contrasts. Change or remove it."
            )
    if not kept:
        raise _tautology()
    return matrix[kept], null[kept]
