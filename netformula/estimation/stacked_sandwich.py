"""The corrected scores and the sandwich of scores.py and sandwich.py, for a stack of draws."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from netformula.estimation.sandwich import _LEAST_KEPT
from netformula.estimation.stacked_weights import StackedWeights
from netformula.estimation.stacks import (
    Product,
    StackedRegressors,
    by_unit,
    combine,
    inner,
    through,
)

# Each is far on the safe side of the rule that it stands for.
NEARLY_EXACT, _NEARLY_UNREPLICATED, _NEARLY_EXPLAINED, _ABOVE_FLOOR = 1e-4, 1e-6, 1e-10, 1.001


@dataclass(frozen=True, eq=False)
class StackedScores:
    """`u` has a column an outcome. The variance is `u'Bu + outside`, which is draws by outcomes.

    `independent` and `room` are as in `Scores`.
    """

    u: np.ndarray
    independent: np.ndarray
    outside: np.ndarray | float
    room: np.ndarray
    unusual: np.ndarray


def fit_outcomes(
    regressors: StackedRegressors, weights: StackedWeights, outcomes: np.ndarray, picks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the estimates, as draws by outcomes, and the stack of residuals."""
    residuals, means = regressors.centre(outcomes)
    estimates = means @ picks
    if weights.centred.shape[1]:
        estimates += inner(residuals, weights.c - weights.base)[:, :, 0]
        residuals -= combine(inner(residuals, weights.loadings), weights.centred)
    return estimates, residuals


def stacked_scores(
    regressors: StackedRegressors,
    weights: StackedWeights,
    kept: np.ndarray,
    residuals: np.ndarray,
    units: np.ndarray,
    credit: tuple[np.ndarray, np.ndarray] | None = None,
) -> StackedScores:
    """`credit` is what blocks take from the scores, and what they add outside B."""
    variances, centred, loadings = regressors.residual_variance, weights.centred, weights.loadings
    if centred.shape[1]:
        other = inner(loadings, regressors.averaging) @ regressors.x
        other -= loadings
        other += combine(inner(loadings, loadings) / 2, centred)
        variances = variances + 2 * by_unit(centred, other)
    scores = weights.c * residuals
    if credit is not None:
        scores -= credit[0]
    scores /= np.sqrt(variances * kept)
    independent = np.vecdot(scores * kept, scores)
    unusual = ~(variances.min(axis=(1, 2)) > NEARLY_EXACT)
    room = 1 - weights.width / np.maximum(units - 2, 1)
    return StackedScores(scores, independent, 0.0 if credit is None else credit[1], room, unusual)


class StackedSandwich:
    """Variances under a stack of assignments, for a 0/1 matrix B with the row sums `sizes`.

    `kept` is k, and `unusual` marks the draws in which some group has little or no replication.
    """

    def __init__(self, regressors: StackedRegressors, product: Product, sizes: np.ndarray) -> None:
        self._regressors, self._product, self._sizes = regressors, product, sizes
        own, groups = regressors.leverage, regressors.groups
        reached = by_unit(regressors.x, through(product, regressors.averaging))
        lost = (reached - own) / np.maximum(1 - own, _LEAST_KEPT)
        self.kept = np.maximum(1 - lost, _LEAST_KEPT)
        units = groups.sum(axis=2)
        apart = np.abs(units - np.vecdot(groups, reached))
        self.unusual = ((units > 1) & ~(apart > _NEARLY_UNREPLICATED * units)).any(axis=1)

    def finish(
        self, scores: StackedScores, c: np.ndarray, outcomes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the variances, and the draws in which one is near its floor or near nothing."""
        independent = scores.independent
        variances = np.vecdot(scores.u, through(self._product, scores.u)) + scores.outside
        least = _NEARLY_EXPLAINED * np.vecdot(np.square(c), np.square(outcomes))
        unusual = scores.unusual | ~((independent > least) & (variances > 0)).all(axis=1)
        # The floor is `min(1, 2 / df)` times the independent variance.
        share = (variances / independent).min(axis=1)
        doubted = np.flatnonzero((share < 1) & ~unusual)
        for degrees in (self._fewest_degrees, self._degrees):
            if len(doubted):
                spread = self._regressors.residual_variance[doubted] * self.kept[doubted]
                df = degrees(doubted, c[doubted] / np.sqrt(spread)) * scores.room[doubted]
                doubted = doubted[~(share[doubted] * df > 2 * _ABOVE_FLOOR)]
        unusual[doubted] = True
        return variances, unusual

    def _fewest_degrees(self, draws: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The bound of satterthwaite.py, before `room`. `scale` is the diagonal of C."""
        regressors, sizes, squares = self._regressors, self._sizes, np.square(scale)
        x, a, overlap = regressors.x[draws], regressors.averaging[draws], regressors.overlap[draws]
        long_x, long_a = (np.sqrt(by_unit(part, part).max(axis=(1, 2))) for part in (x, a))
        entry = 2 * long_x * long_a + long_x**2 * np.einsum("djj->d", overlap)
        trace = np.vecdot(squares, regressors.residual_variance[draws])[:, 0]
        trace -= entry * np.vecdot(squares, sizes - 1)[:, 0]
        norm = np.einsum("djk,dkj->d", inner(x, x), overlap)
        return np.maximum(trace, 0) ** 2 / (norm**2 * np.vecdot(squares**2, sizes)[:, 0])

    def _degrees(self, draws: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Satterthwaite's degrees of freedom, before `room`; 0 where rounding could decide them."""
        regressors, width = self._regressors, self._regressors.x.shape[1]
        squares = np.square(scale)
        core = np.tile(np.kron([[0.0, -1], [-1, 0]], np.eye(width)), (len(draws), 1, 1))
        core[:, :width, :width] = regressors.overlap[draws]
        linear = scale * np.hstack([regressors.x[draws], regressors.averaging[draws]])
        products = through(self._product, np.hstack([linear, squares]))
        form = np.vecdot(squares[:, 0], products[:, -1])
        within, outer = core @ inner(linear, products[:, :-1]), scale * products[:, :-1]
        trace = squares.sum(axis=(1, 2)) + np.einsum("djj->d", within)
        square = form + (2 * core * inner(outer, outer) + within * within.mT).sum(axis=(1, 2))
        return np.where(square > 1e-6 * form, trace**2 / square, 0)
