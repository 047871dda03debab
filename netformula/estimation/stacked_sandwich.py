"""The corrected scores and the sandwich of scores.py and sandwich.py, for a stack of draws."""

from __future__ import annotations

import numpy as np

from netformula.estimation import stacked_loops as loops
from netformula.estimation.lanes import LANES
from netformula.estimation.sandwich import LEAST_KEPT
from netformula.estimation.stacked_weights import StackedWeights
from netformula.estimation.stacks import Product, draws_last, inner, new_stack, scaled

# Each is far on the safe side of the rule that it stands for.
_NEARLY_EXACT, _NEARLY_UNREPLICATED, _NEARLY_EXPLAINED = 1e-4, 1e-6, 1e-10
_NEARLY_CANCELLED, _ABOVE_FLOOR = 1e-6, 1.001


class StackedSandwich:
    """Variances under a block of assignments, for a 0/1 matrix B with the row sums `reach`."""

    def __init__(
        self, x: np.ndarray, averaging: np.ndarray, product: Product, reach: np.ndarray
    ) -> None:
        self._x, self._averaging, self._product, self._reach = x, averaging, product, reach
        self._overlap = inner(averaging, averaging, True)
        self._apart, self._leverage = new_stack(len(x), 1), new_stack(len(x), 2)
        given = x, averaging, product(averaging), draws_last(self._overlap), LEAST_KEPT
        loops.leverages(*given, self._apart, self._leverage)

    def unreplicated(self, groups: np.ndarray) -> np.ndarray:
        """Mark the draws in which the units of some group are nearly all within reach."""
        apart = np.abs(inner(groups, self._apart)[:, :, 0])
        return ~(apart > _NEARLY_UNREPLICATED * len(groups)).all(axis=1)

    def variances(
        self,
        weights: StackedWeights,
        residuals: np.ndarray,
        sizes: np.ndarray,
        units: np.ndarray,
        credit: tuple[np.ndarray, np.ndarray] | None,
    ) -> np.ndarray:
        """Return draws by outcomes, with NaN near an exact fit or near the floor.

        `residuals` is overwritten. `sizes` is each outcome's largest square, and `units` counts
        those that enter the effect. `credit` is what blocks take from the scores and add outside B.
        """
        c, loadings = weights.c, weights.loadings
        u = scaled(c, residuals, overwrite=True)
        if credit is not None:
            u -= credit[0]
        least, total = np.ones((1, 1, LANES)), np.zeros((1, u.shape[1], LANES))
        forms = map(draws_last, (weights.gram, weights.cross))
        loops.correct(self._x, weights.centred, loadings, *forms, self._leverage, u, least, total)
        independent = total[0].T
        variances = np.einsum("djj->dj", inner(u, self._product(u), True))
        if credit is not None:
            variances = variances + credit[1]
        usual = (least[0, 0] > _NEARLY_EXACT) & (weights.width < units - 2)
        usual &= (independent > _NEARLY_EXPLAINED * inner(c, c)[:, 0] * sizes).all(axis=1)
        # The floor is `min(1, 2 / df)` times the independent variance.
        share = (variances / independent).min(axis=1)
        doubted, room = usual & ~(share >= 1), 1 - weights.width / np.maximum(units - 2, 1)
        for degrees in (self._fewest_degrees, self._degrees):
            if doubted.any():
                doubted &= ~(share * room * degrees(c) > 2 * _ABOVE_FLOOR)
        return np.where((usual & ~doubted)[:, None], variances, np.nan)

    def _fewest_degrees(self, c: np.ndarray) -> np.ndarray:
        """The lower bound of satterthwaite.py, which needs no pass over B."""
        found = np.empty((1, 5, LANES))
        loops.bound(self._x, self._averaging, c, self._leverage, self._reach, found)
        trace, others, form, long_x, long_a = found[0]
        entry = 2 * np.sqrt(long_x * long_a) + long_x * np.einsum("djj->d", self._overlap)
        norm = np.einsum("djk,dkj->d", inner(self._x, self._x, True), self._overlap)
        return np.maximum(trace - entry * others, 0) ** 2 / (norm**2 * form)

    def _degrees(self, c: np.ndarray) -> np.ndarray:
        """Satterthwaite's `tr(N)^2 / tr(N^2)`, or 0 where rounding could decide it."""
        width = self._x.shape[1]
        scale = c / np.sqrt(self._leverage[:, :1] * self._leverage[:, 1:])
        core = np.tile(np.kron([[0.0, -1], [-1, 0]], np.eye(width)), (LANES, 1, 1))
        core[:, :width, :width] = self._overlap
        linear = scaled(scale, np.hstack([self._x, self._averaging]), overwrite=True)
        squares, products = scaled(scale, scale), self._product(linear)
        form = inner(squares, self._product(squares))[:, 0, 0]
        within = core @ inner(linear, products, True)
        outer = scaled(scale, products, overwrite=True)
        trace = inner(scale, scale)[:, 0, 0] + np.einsum("djj->d", within)
        square = form + (2 * core * inner(outer, outer, True) + within * within.mT).sum(axis=(1, 2))
        return np.where(square > _NEARLY_CANCELLED * form, trace**2 / square, 0)
