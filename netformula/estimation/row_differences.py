"""Products with a 0/1 matrix whose rows are alike, as the neighbourhoods of nearby units are.

A row's sum is that of a similar row, plus and minus the few entries in which they differ.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

_HASHES = 6
# Rows this far down a chain start afresh, which bounds the rounding error and the loop's length.
_DEEPEST = 16
# What it costs to add a parent's sum and to put a row back in its place, counted in entries.
_OVERHEAD = 4


class RowDifferences:
    """A square 0/1 matrix with no empty row, held as a forest of differences between its rows."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        size = matrix.shape[0]
        self._parents: list[tuple[slice, np.ndarray]] = []
        self._place: np.ndarray | None = None
        self._matrix = matrix
        if matrix.nnz <= 2 * _OVERHEAD * size:
            return
        # A copy: the order of the entries sets the last digits of the caller's own products.
        marks = sparse.csr_array(
            (np.ones(matrix.nnz, np.int8), matrix.indices.copy(), matrix.indptr), matrix.shape
        )
        parent, depth = _forest(marks)
        order = np.argsort(depth, kind="stable")
        padded = sparse.vstack([marks, sparse.csr_array((1, size), dtype=np.int8)], format="csr")
        changes = marks[order] - padded[parent[order]]
        if changes.nnz + _OVERHEAD * size >= matrix.nnz:
            return
        self._matrix, self._place = changes.astype(float), np.argsort(order)
        for start, stop in pairwise(np.cumsum(np.bincount(depth))):
            self._parents.append((slice(start, stop), self._place[parent[order[start:stop]]]))

    @property
    def entries(self) -> int:
        """The number of entries that a product reads."""
        return self._matrix.nnz

    def multiply(self, values: np.ndarray) -> np.ndarray:
        """Return the matrix times `values`."""
        sums = self._matrix @ values
        for rows, parents in self._parents:
            sums[rows] += sums.take(parents, axis=0)
        return sums if self._place is None else sums.take(self._place, axis=0)


def _forest(marks: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's parent and depth. A root's parent is an empty row after the last."""
    size = marks.shape[0]
    first, second = _similar_rows(marks)
    apart = np.diff((marks[first] - marks[second]).indptr)
    ends = np.append(first, np.arange(size)), np.append(second, np.full(size, size))
    costs = np.append(apart, np.diff(marks.indptr)) + 1.0
    links = sparse.csr_array((costs, np.array(ends, np.int32)), shape=(size + 1, size + 1))
    steps, parent = csgraph.dijkstra(
        csgraph.minimum_spanning_tree(links),
        directed=False,
        indices=size,
        unweighted=True,
        return_predecessors=True,
    )
    depth = (steps[:size].astype(np.intp) - 1) % _DEEPEST
    return np.where(depth > 0, parent[:size], size), depth


def _similar_rows(marks: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Propose pairs of rows. Under a shuffle, similar rows tend to have the same first column."""
    size, rng = marks.shape[0], np.random.default_rng(0)
    firsts = [
        np.minimum.reduceat(rng.permutation(size).take(marks.indices), marks.indptr[:-1])
        for _ in range(_HASHES)
    ]
    orders = np.array([np.lexsort(np.roll(firsts, at, axis=0)) for at in range(0, _HASHES, 2)])
    before, after = orders[:, :-1], orders[:, 1:]
    return np.divmod(np.unique(np.minimum(before, after) * size + np.maximum(before, after)), size)
