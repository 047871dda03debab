"""Evaluate the exposure and the terms on one block of assignments."""

from __future__ import annotations

import numpy as np

from netformula.compiler.nodes import Evaluation, NeighbourSum, Node
from netformula.estimation.stacks import neighbour_sums


class BlockEvaluation(Evaluation):
    """Gives the very same numbers, but a count of neighbours is compiled and is found only once."""

    def __init__(self, treatment: np.ndarray) -> None:
        super().__init__(treatment)
        self._sums: dict[tuple[int, Node], np.ndarray] = {}

    def __call__(self, node: Node) -> np.ndarray:
        if type(node) is NeighbourSum and node not in self._known and (node.matrix.data == 1).all():
            if (key := (id(node.matrix), node.child)) not in self._sums:
                self._sums[key] = neighbour_sums(node.matrix, self.full(node.child))
            total = self._sums[key]
            self._known[node] = total if node.divisor is None else total / node.divisor[:, None]
        return super().__call__(node)
