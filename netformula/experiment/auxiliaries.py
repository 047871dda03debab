"""The auxiliary columns G over the target: centring, interaction and phi0."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from netformula.arrays import row_blocks, settled, tall
from netformula.compiler.affine import Product, outer_steps
from netformula.compiler.columns import Recipe
from netformula.compiler.nodes import Node
from netformula.design.moments import Moments
from netformula.errors import NetformulaError
from netformula.estimation.options import Estimator
from netformula.estimation.stability import Suspects, degenerate
from netformula.experiment.contrasts import Pair
from netformula.network.units import name_units

_CONSTANT = 4 * np.finfo(float).eps
_COLUMNS_A_BATCH = 16
# The weights `1(T_i = t) / pi_i(t)` at a contrast's two levels.
Sides = tuple[np.ndarray, np.ndarray]


class Auxiliaries:
    """Holds the static columns, centred, and the nodes of the dynamic ones.

    Every column is divided by `scale`, its largest size, so that tolerances do not depend on units
    of measurement.
    """

    def __init__(
        self,
        recipes: list[Recipe],
        observed: np.ndarray,
        rows: np.ndarray,
        labels: np.ndarray,
        moments: Moments,
        chances: dict[int, np.ndarray],
    ) -> None:
        self._sources, self._rows, self._labels = [r.source for r in recipes], rows, labels
        self._moments, self._chances = moments, chances
        self.names = [recipe.name for recipe in recipes]
        self.dynamic = np.array([recipe.dynamic for recipe in recipes], dtype=bool)
        self.plain = np.zeros(len(recipes), bool)
        self.scale = np.ones(len(recipes))
        self.static = tall(len(rows), len(recipes))
        self.nodes: dict[int, Node] = {}
        self.steps: list[Product] = []
        self.fitted = False  # whether a column's definition was read off the assignment
        self._observed, self._seen = observed, tall(len(rows), self.dynamic.sum())
        # Writing a few columns at a time is kinder to the cache than one at a time.
        for start in range(0, len(recipes), _COLUMNS_A_BATCH):
            batch = range(start, min(start + _COLUMNS_A_BATCH, len(recipes)))
            values = [self._add(at, recipes[at].build()) for at in batch]
            self.static[:, batch.start : batch.stop] = np.array(values).T

    def _add(self, at: int, node: Node) -> np.ndarray:
        values = self._finite(at, node.at(self._observed)[self._rows], "")
        self.steps.append(outer_steps(node))
        self.fitted |= node.traits.fitted
        self.plain[at] = not (node.dynamic or node.traits.networked)
        largest = np.abs(values).max() or 1.0
        if node.dynamic:
            self._seen[:, len(self.nodes)] = values / largest
            self.nodes[at], self.scale[at] = node, largest
            return np.zeros(len(values))
        values = values / largest
        if np.ptp(values) <= _CONSTANT:
            return np.zeros(len(values))
        values -= values.mean()
        spread = np.abs(values).max()
        self.scale[at] = largest * spread
        return values / spread

    def _finite(self, at: int, values: np.ndarray, when: str) -> np.ndarray:
        if (bad := ~np.isfinite(values)).any():
            message = (
                f"`{self.names[at]}` is infinite or undefined for "
                f"{name_units(self._labels[self._rows], bad)}{when}. Look for a logarithm of 0 or "
                "a division by 0; log1p and nbr_mean are safe."
            )
            source = self._sources[at]
            raise NetformulaError(message) if source is None else source.error(message)
        return values

    @cached_property
    def _conditional(self) -> tuple[dict[int, np.ndarray], list[bool]]:
        codes = list(self._chances)
        means, exact = self._moments.conditional_means(list(self.nodes.values()), codes)
        means = means[:, self._rows]
        for place, at in enumerate(self.nodes):
            with np.errstate(all="ignore"):
                total = means[:, :, place].sum(axis=0)
            self._finite(at, total, " under other assignments that the design allows")
        return dict(zip(codes, map(settled, means / self.scale[self.dynamic]), strict=True)), exact

    @property
    def exact(self) -> dict[int, bool]:
        """Whether phi0 is exact, for each dynamic column. Asking computes it."""
        return dict(zip(self.nodes, self._conditional[1], strict=True))

    def evaluate(self, treatment: np.ndarray) -> np.ndarray:
        """Return the dynamic columns under one assignment."""
        if treatment is self._observed:
            return self._seen
        values = np.empty_like(self._seen)
        for place, (at, node) in enumerate(self.nodes.items()):
            values[:, place] = self._finite(at, node.at(treatment)[self._rows], "") / self.scale[at]
        return values

    def chosen(self, estimator: Estimator) -> np.ndarray:
        """Return the positions of the columns that an estimator uses."""
        return np.flatnonzero((self.plain | (not estimator.plain)) & estimator.adjusts)

    def _static_part(self, rows: slice, chosen: np.ndarray) -> np.ndarray:
        block = self.static[rows]
        return block.copy(order="K") if len(chosen) == len(self.names) else block[:, chosen]

    def suspects(self, dynamic: np.ndarray, sides: Sides, estimator: Estimator) -> Suspects:
        """Say which of the estimator's columns phi0 could turn into a stand-in for the exposure."""
        chosen = self.chosen(estimator)
        moving = self.dynamic[chosen] & estimator.normalize
        groups = [side > 0 for side in sides]
        groups = groups if estimator.interacted else [groups[0] | groups[1]]
        empty, watched = np.zeros((2, len(groups), len(chosen)), bool)
        watched |= moving
        for at, group in enumerate(groups):
            if moving.any():
                empty[at, moving] = degenerate(dynamic, group, constant=not estimator.interacted)
            if estimator.interact and estimator.normalize and estimator.method != "lin":
                differs = (self.static != self.static[group.argmax()]) & group[:, None]
                watched[at] |= ~differs.any(axis=0)[chosen]
        return Suspects(empty.ravel(), watched.ravel(), estimator.small_sample)

    def matrix(
        self, dynamic: np.ndarray, sides: Sides, pair: Pair, estimator: Estimator
    ) -> np.ndarray:
        """Return the estimator's columns, `phi0(G) = G - gamma w`.

        `gamma = E[w G] / (1/pi(t) + 1/pi(t'))`, and `E[w G] = E[G | t] - E[G | t']`. A column
        interacted with one level keeps only that level's term.
        """
        chosen = self.chosen(estimator)
        width, moving = len(chosen), np.flatnonzero(self.dynamic[chosen])
        matrix = tall(len(self._rows), width * (1 + estimator.interacted))
        if not width:
            return matrix
        pull = (sides[0] - sides[1]) / (1 / self._chances[pair[0]] + 1 / self._chances[pair[1]])
        normalise = estimator.normalize and len(moving) > 0
        means = [self._conditional[0][code] for code in pair] if normalise else []
        for rows in row_blocks(matrix):
            values, shift = self._static_part(rows, chosen), pull[rows, None]
            if len(moving):
                values[:, moving] = dynamic[rows]
            if not estimator.interacted:
                if means:
                    values[:, moving] -= (means[0][rows] - means[1][rows]) * shift
                matrix[rows] = values
                continue
            for side, (arm, sign) in enumerate(zip(sides, (1, -1), strict=True)):
                half = matrix[rows, side * width : (side + 1) * width]
                half[:] = values * (arm[rows, None] > 0)
                if estimator.normalize and estimator.method != "lin":
                    half -= sign * shift * values * ~self.dynamic[chosen]
                if means:
                    half[:, moving] -= sign * shift * means[side][rows]
        return matrix
