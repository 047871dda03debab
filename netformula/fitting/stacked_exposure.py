"""The target's X under a block of assignments. Z and w are each unit's own linear map of its X."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from netformula.compiler.nodes import Evaluation
from netformula.estimands.levels import Levels
from netformula.estimands.slopes import Slopes
from netformula.estimation import stacked_loops as loops
from netformula.estimation.blocking import centred_aside
from netformula.estimation.lanes import LANES
from netformula.estimation.stacks import (
    combine,
    gathered,
    identity_where,
    inner,
    mapped,
    new_stack,
)

_NEARLY_SINGULAR = 1e-4


class StackedExposure(ABC):
    """`precision` is `E[X X']^-1`, as units by rows by columns, and `picks` has l for each effect.

    `X' counts` is 1 for the units that enter an effect.
    """

    def __init__(
        self, precision: np.ndarray, shares: np.ndarray, picks: np.ndarray, counts: np.ndarray
    ) -> None:
        self.picks, self._counts = picks, counts
        self._to_z = np.ascontiguousarray(precision.transpose(1, 0, 2) * shares[:, None])
        self._to_w = np.ascontiguousarray(np.tensordot(picks, self._to_z, 1))
        # By effect, the factor that turns w into `Exposed.pull`.
        self.pulls = 1 / (np.einsum("ej,ijk,ek->ei", picks, precision, picks) * shares)

    @abstractmethod
    def x(self, evaluate: Evaluation) -> np.ndarray: ...

    @abstractmethod
    def groups(self, x: np.ndarray) -> np.ndarray:
        """Return `Exposed.groups` as a stack."""

    @abstractmethod
    def _singular(self, x: np.ndarray, z: np.ndarray, crossed: np.ndarray) -> np.ndarray:
        """Mark the draws in which `X'Z` is singular, or nearly so."""

    def averaging(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return A, and the draws that have none to be trusted."""
        z = mapped(self._to_z, x)
        crossed = inner(x, z)
        unusual = self._singular(x, z, crossed)
        return combine(np.linalg.inv(identity_where(unusual, crossed)).mT, z), unusual

    def signed(self, at: int, x: np.ndarray) -> np.ndarray:
        return mapped(self._to_w[at : at + 1], x)

    def entering(self, at: int, x: np.ndarray) -> np.ndarray:
        return combine(np.tile(self._counts[at], (LANES, 1, 1)), x)

    def centred(self, evaluate: Evaluation, residuals: np.ndarray) -> np.ndarray:
        """Return the residuals, centred also where X is 0."""
        return residuals


class StackedLevels(StackedExposure):
    def __init__(self, estimand: Levels) -> None:
        self._exposure, self._rows, codes = estimand.exposure, estimand.target.rows, estimand.codes
        self._codes, unit = np.array(codes), np.eye(len(codes))
        chances = np.column_stack([estimand.chances[code] for code in codes])
        picks = np.array([unit[codes.index(a)] - unit[codes.index(b)] for a, b in estimand.pairs])
        super().__init__(unit / chances[:, None], estimand.target.shares, picks, np.abs(picks))

    def x(self, evaluate: Evaluation) -> np.ndarray:
        level = self._exposure.encode(evaluate, evaluate.treatment.shape, grow=False)
        found = new_stack(len(self._rows), len(self._codes))
        loops.dummies(level, self._rows, self._codes, found)
        return found

    def groups(self, x: np.ndarray) -> np.ndarray:
        return x

    def centred(self, evaluate: Evaluation, residuals: np.ndarray) -> np.ndarray:
        level = self._exposure.encode(evaluate, evaluate.treatment.shape, grow=False)[self._rows]
        if not (aside := ~np.isin(level, self._codes)).any():
            return residuals
        draws = zip(residuals.transpose(2, 0, 1), level.T.astype(np.intp), aside.T, strict=True)
        return np.stack([centred_aside(*draw) for draw in draws], axis=2)

    def _singular(self, x: np.ndarray, z: np.ndarray, crossed: np.ndarray) -> np.ndarray:
        return ~(np.einsum("djj->dj", crossed) > 0).all(axis=1)


class StackedSlopes(StackedExposure):
    def __init__(self, estimand: Slopes) -> None:
        self._doses, self._rows = estimand.moments.doses, estimand.target.rows
        self._centre, unit = np.append(0, estimand.centre), np.eye(1 + len(self._doses))
        # `gaps X` is each dose less its own mean.
        gaps = np.tile(unit[1:], (len(self._rows), 1, 1))
        gaps[:, :, 0] = estimand.centre - estimand.mean
        precision = gaps.mT @ estimand.precision @ gaps
        precision[:, 0, 0] += 1
        super().__init__(precision, estimand.target.shares, unit[1:], unit[[0] * len(self._doses)])

    def x(self, evaluate: Evaluation) -> np.ndarray:
        columns = [np.ones(evaluate.treatment.shape), *map(evaluate.full, self._doses)]
        found = gathered(columns, self._rows, [1.0] * len(columns))
        found -= self._centre[:, None]
        return found

    def groups(self, x: np.ndarray) -> np.ndarray:
        if len(self._doses) > 1:
            return x[:, :1].copy()
        dose = x[:, 1:]
        ends = np.hstack([dose == dose.min(axis=0), dose == dose.max(axis=0)])
        return np.ascontiguousarray(np.where(ends.any(axis=1).all(axis=0), ends, 1.0))

    def _singular(self, x: np.ndarray, z: np.ndarray, crossed: np.ndarray) -> np.ndarray:
        rows, columns = (np.sqrt(np.einsum("djj->dj", inner(v, v, True))) for v in (x, z))
        scaled = crossed / (rows[:, :, None] * columns[:, None])
        undefined = ~np.isfinite(scaled).all(axis=(1, 2))
        flatness = np.linalg.svd(identity_where(undefined, scaled), compute_uv=False)[:, -1]
        return undefined | (flatness < _NEARLY_SINGULAR)
