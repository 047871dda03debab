"""Evaluate nodes on draws that are held as bits, a block of units or of draws at a time."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from netformula.compiler.nodes import Evaluation, NeighbourSum, Node, Pointwise, Treatment
from netformula.design.bit_draws import unpacked

_CELLS_A_BLOCK, _CELLS_A_BATCH = 65_536, 500_000


class DrawnValues:
    """With `compiled`, nodes that look one step away are summed straight from the bits.

    They then go a few units at a time, so that every array stays in the cache.
    """

    def __init__(self, nodes: list[Node], size: int, compiled: bool) -> None:
        leaves = _leaves(nodes) if compiled else None
        self._size, self._near = size, leaves is not None
        self._own = any(isinstance(leaf, Treatment) for leaf in leaves or ())
        self._sums: dict[NeighbourSum, tuple[np.ndarray, ...]] = {}
        for leaf in leaves or ():
            if isinstance(leaf, NeighbourSum):
                matrix, ends = leaf.matrix, leaf.child.by_state(size, 2)
                with np.errstate(all="ignore"):  # callers check for values that are not finite
                    low, high = (matrix.data * end[matrix.indices] for end in ends.T)
                self._sums[leaf] = (
                    low,
                    high,
                    np.ones(size) if leaf.divisor is None else leaf.divisor,
                )

    def blocks(self, bits: np.ndarray, draws: int) -> Iterator[tuple[slice, slice, Evaluation]]:
        """Yield some units, some draws that start at a multiple of 8, and their evaluation."""
        if not self._near:
            width = max(_CELLS_A_BATCH // self._size // 8, 1) * 8
            for start in range(0, draws, width):
                some = slice(start, min(start + width, draws))
                yield slice(0, self._size), some, Evaluation(unpacked(bits, some).astype(float))
            return
        from netformula.design.bit_loops import neighbour_sums

        step, some = max(_CELLS_A_BLOCK // draws, 1), slice(0, draws)
        for start in range(0, self._size, step):
            rows = slice(start, min(start + step, self._size))
            known: dict[Node, np.ndarray] = {}
            for leaf, (low, high, divisor) in self._sums.items():
                entries = leaf.matrix.indptr[start : rows.stop + 1], leaf.matrix.indices
                known[leaf] = neighbour_sums(*entries, low, high, divisor[rows], bits)[:, some]
            own = unpacked(bits[rows], some).astype(float) if self._own else np.empty((0, 0))
            yield rows, some, Evaluation(own, rows, known)


def _leaves(nodes: list[Node]) -> list[Node] | None:
    """Return own treatment and the sums of local values, if the nodes read nothing else."""
    waiting, seen = list(nodes), set()
    leaves: list[Node] = []
    while waiting:
        node = waiting.pop()
        if node in seen or not node.dynamic:
            continue
        seen.add(node)
        if isinstance(node, Pointwise):
            waiting += node.children
        elif isinstance(node, Treatment) or (isinstance(node, NeighbourSum) and node.child.local):
            leaves.append(node)
        else:
            return None
    return leaves
