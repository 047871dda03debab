"""The outcome of a randomisation test."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from netformula.errors import count
from netformula.report.document import Cell, Document, Grid, figure
from netformula.report.printable import Report

_TIE = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class RandomizationTest(Report, kind="randomization_test"):
    """A test of the sharp null that no treatment affects any unit's outcome.

    Attributes
    ----------
    draws : ndarray
        The z statistic of each contrast under each re-randomisation that could be fitted.
    failed : int
        The re-randomisations that could not, as when a contrasted level was empty.
    """

    _labels: list[str]
    _observed: np.ndarray
    draws: np.ndarray
    failed: int

    @property
    def statistic(self) -> float:
        """The observed |z|; with several contrasts, the largest."""
        return float(np.abs(self._observed).max())

    @property
    def pvalue(self) -> float:
        """The two-sided p-value of `statistic`, counting the observed assignment as one draw."""
        return float(_tail(np.abs(self.draws).max(axis=1), self.statistic))

    @property
    def pvalues(self) -> pd.Series:
        """The p-value from each contrast's own |z|."""
        return pd.Series(_tail(np.abs(self.draws), np.abs(self._observed)), index=self._labels)

    def _document(self) -> Document:
        tests = list(zip(self._labels, self._observed.tolist(), self.pvalues.tolist(), strict=True))
        tests += [("Joint (largest |z|)", self.statistic, self.pvalue)] * (len(tests) > 1)
        rows: list[list[Cell]] = [[name, figure(z, 2), figure(p, 4)] for name, z, p in tests]
        note = (
            "Tests the sharp null of no effect of any kind, direct or spillover, on "
            f"{count(len(self.draws), 're-randomisation')}."
            + f" Another {self.failed:,} could not be fitted."
            * (self.failed > 0)
        )
        grid = Grid(["Contrast", "z", "p-value"], rows)
        records = [["contrast", "z", "p"], *map(list, tests)]
        return Document("Randomisation test", [grid], [note], records, 80)


def _tail(draws: np.ndarray, observed: np.ndarray | float) -> np.ndarray:
    return (1 + (draws >= observed * (1 - _TIE) - _TIE).sum(axis=0)) / (1 + len(draws))
