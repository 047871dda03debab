"""The auxiliary columns under one assignment: interaction and phi0."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from netformula.arrays import row_blocks, tall
from netformula.estimands.estimand import Exposed
from netformula.estimation.options import Estimator
from netformula.estimation.stability import Suspects, degenerate
from netformula.experiment.columns import Columns


@dataclass(frozen=True, eq=False)
class Normalised:
    """The columns under one assignment."""

    columns: Columns
    exposed: Exposed = field(repr=False)

    @cached_property
    def _dynamic(self) -> np.ndarray:
        return self.columns.evaluate(self.exposed.treatment)

    def suspects(self, at: int, estimator: Estimator) -> Suspects:
        """Say which of the estimator's columns phi0 could turn into a stand-in for the exposure."""
        columns, chosen = self.columns, self.columns.chosen(estimator)
        moving = columns.dynamic[chosen] & estimator.normalize
        groups = [side.values != 0 for side in self.exposed.sides(at)]
        groups = groups if estimator.interacted else [np.any(groups, axis=0)]
        empty, watched = np.zeros((2, len(groups), len(chosen)), bool)
        watched |= moving
        for place, group in enumerate(groups):
            if moving.any():
                empty[place, moving] = degenerate(self._dynamic, group, not estimator.interacted)
            if estimator.interact and estimator.normalize and estimator.method != "lin":
                differs = (columns.static != columns.static[group.argmax()]) & group[:, None]
                watched[place] |= ~differs.any(axis=0)[chosen]
        return Suspects(empty.ravel(), watched.ravel(), estimator.small_sample)

    def matrix(self, at: int, estimator: Estimator) -> np.ndarray:
        """Return the estimator's columns for one effect: `phi0(G) = G - w E[w G] / E[w^2]`.

        An interacted column is `G X_j`. If G is static, `E[w G X_j]` is `G l_j`.
        """
        columns, chosen = self.columns, self.columns.chosen(estimator)
        width, moving = len(chosen), np.flatnonzero(columns.dynamic[chosen])
        sides = self.exposed.sides(at) if estimator.interacted else []
        matrix = tall(len(columns.static), width * max(len(sides), 1))
        if not width:
            return matrix
        pull, moments = self.exposed.pull(at), []
        if estimator.normalize and len(moving):
            moments = columns.moments.crossed(at) if sides else [columns.moments.whole(at)]
        for rows in row_blocks(matrix):
            block, shift = columns.static[rows], pull[rows, None]
            values = block.copy(order="K") if width == len(columns.names) else block[:, chosen]
            if len(moving):
                values[:, moving] = self._dynamic[rows]
            if not sides:
                if moments:
                    values[:, moving] -= moments[0][rows] * shift
                matrix[rows] = values
            for place, side in enumerate(sides):
                part = matrix[rows, place * width : (place + 1) * width]
                part[:] = values * side.values[rows, None]
                if estimator.normalize and estimator.method != "lin":
                    part -= side.pick * shift * values * ~columns.dynamic[chosen]
                if moments:
                    part[:, moving] -= shift * moments[place][rows]
        return matrix
