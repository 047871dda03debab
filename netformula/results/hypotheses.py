"""Tests of linear hypotheses about a result's effects."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from netformula.errors import NetformulaError
from netformula.results.document import Cell, Document, Grid, decimals_for, figure, whole
from netformula.results.facts import Facts, inference
from netformula.results.report import Report
from netformula.results.summary import inference_cells, interval_header

_SINGULAR = 1e-10
_NOT_POSITIVE = (
    "The estimated variance of this hypothesis is not positive. Remove restrictions that repeat "
    'others; if none does, refit with kernel="overlap", whose covariance is never negative.'
)


@dataclass(frozen=True, eq=False, repr=False)
class TTest(Report, kind="t_test"):
    """Normal tests of `R effects = q`, one a row: `effect` is `R effects` and `sd` its SE."""

    effect: np.ndarray
    sd: np.ndarray
    _null: np.ndarray

    @property
    def tvalue(self) -> np.ndarray:
        return (self.effect - self._null) / self.sd

    statistic = tvalue

    @property
    def pvalue(self) -> np.ndarray:
        return 2 * special.ndtr(-np.abs(self.tvalue))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return one row a restriction."""
        rows = [inference(b, se, alpha) for b, se in zip(self.effect, self.sd, strict=True)]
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
        header = ["", "Estimate", "Std. err.", "z", "P>|z|", *interval_header(0.05)]
        records = [["test", *tests["c0"]], *([name, *t.values()] for name, t in tests.items())]
        return Document("Test of linear restrictions", [Grid(header, rows)], [], records)


@dataclass(frozen=True, eq=False, repr=False)
class WaldTest(Report, kind="wald_test"):
    """A joint chi-squared test with `df` degrees of freedom."""

    statistic: float
    df: int

    @property
    def pvalue(self) -> float:
        return float(special.chdtrc(self.df, self.statistic))

    def _document(self) -> Document:
        row = ["Wald test", figure(self.statistic, 2), whole(self.df), figure(self.pvalue, 4)]
        records: list[list[Any]] = [["chi2", "df", "p"], [self.statistic, self.df, self.pvalue]]
        return Document("", [Grid(["", "chi2", "df", "P>chi2"], [row])], [], records)


def t_test(facts: Facts, hypothesis: Any) -> TTest:
    matrix, null = _restrictions(facts, hypothesis)
    variances = np.diag(matrix @ facts.covariance @ matrix.T)
    if (variances <= _SINGULAR * matrix**2 @ facts.errors**2).any():
        raise NetformulaError(_NOT_POSITIVE)
    return TTest(matrix @ facts.estimates, np.sqrt(variances), null)


def wald_test(facts: Facts, hypothesis: Any) -> WaldTest:
    matrix, null = _restrictions(facts, hypothesis)
    scale = np.sqrt(matrix**2 @ facts.errors**2)
    covariance = matrix @ facts.covariance @ matrix.T / np.outer(scale, scale)
    if np.linalg.eigvalsh(covariance)[0] <= _SINGULAR:
        raise NetformulaError(_NOT_POSITIVE)
    gap = (matrix @ facts.estimates - null) / scale
    return WaldTest(float(gap @ np.linalg.solve(covariance, gap)), len(gap))


def _restrictions(facts: Facts, hypothesis: Any) -> tuple[np.ndarray, np.ndarray]:
    from formulaic.utils.constraints import LinearConstraints

    labels = facts.setting.labels
    usage = (
        f"A hypothesis is a matrix with one column for each of the {len(labels)} effects, a pair "
        f'(matrix, values), or text with the effects\' labels in backticks: "`{labels[0]}` = 0".'
    )
    if hypothesis is None:
        return np.eye(len(labels)), np.zeros(len(labels))
    try:
        if isinstance(hypothesis, str):
            found = LinearConstraints.from_spec(hypothesis, variable_names=labels)
            hypothesis = found.constraint_matrix, found.constraint_values
        if isinstance(hypothesis, pd.Series):
            hypothesis = hypothesis.loc[labels]
        paired = isinstance(hypothesis, tuple) and len(hypothesis) == 2 and np.ndim(hypothesis[0])
        matrix, null = hypothesis if paired else (hypothesis, 0.0)
        matrix = np.atleast_2d(np.asarray(matrix, dtype=float))
        null = np.broadcast_to(np.asarray(null, dtype=float).ravel(), len(matrix))
    except Exception as error:  # formulaic's parser and numpy raise several kinds
        raise NetformulaError(usage) from error
    finite = np.isfinite(matrix).all() and np.isfinite(null).all()
    if (
        matrix.shape[1:] != (len(labels),)
        or not finite
        or not (len(matrix) and matrix.any(axis=1).all())
    ):
        raise NetformulaError(usage)
    return matrix, null
