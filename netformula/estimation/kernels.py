"""The matrix B of the variance `e' B e`, for the target units."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from netformula.errors import NetformulaError
from netformula.limits import require_memory
from netformula.network.distances import Distances
from netformula.network.graph import pattern
from netformula.network.reach import PAIR_BUDGET, Reach, StoredReach, estimate_pairs, reach, within
from netformula.progress import interruptibly

PSD_LIMIT = 10_000
_SLOW = 1_500


class Kernel(Protocol):
    name: str

    def gram(self, values: np.ndarray) -> np.ndarray:
        """Return `values' B values`."""

    def multiply(self, values: np.ndarray) -> np.ndarray:
        """Return `B values`."""

    @property
    def row_sums(self) -> np.ndarray: ...


class Uniform:
    """B_ij = 1 within the bandwidth, and for units that draw on a common column of `shared`."""

    name = "uniform"

    def __init__(
        self,
        distances: Distances,
        bandwidth: int,
        rows: np.ndarray,
        shared: sparse.csr_array | None,
    ) -> None:
        self._reach = reach(distances, bandwidth, rows, rows, shared)

    def gram(self, values: np.ndarray) -> np.ndarray:
        return self._reach.gram(values)

    def multiply(self, values: np.ndarray) -> np.ndarray:
        return self._reach.multiply(values)

    def multiply_each(self, *parts: np.ndarray) -> list[np.ndarray]:
        """Return B times each part, in one pass."""
        return self._reach.multiply_each(*parts)

    @property
    def squared(self) -> Uniform:
        return self

    def count_alike(self, labels: np.ndarray) -> np.ndarray:
        """Count the units with each unit's own label that B pairs it with, itself included."""
        return self._reach.count_alike(labels)

    @property
    def row_sums(self) -> np.ndarray:
        return self._reach.sizes


class Overlap:
    """B = R R', where R marks the units within half the bandwidth and has rows of unit length.

    Under a cluster design R marks clusters: those a unit draws on, and those within that distance.
    """

    name = "overlap"

    def __init__(
        self,
        distances: Distances,
        bandwidth: int,
        rows: np.ndarray,
        shared: sparse.csr_array | None,
        member: sparse.csr_array | None = None,
    ) -> None:
        radius, everyone = -(-bandwidth // 2), np.arange(distances.size)
        self._forward: Reach
        self._back: Reach
        if shared is None or member is None:
            self._forward = reach(distances, radius, rows, everyone)
            self._back = reach(distances, radius, everyone, rows)
        else:
            near = member
            for _ in range(min(radius, distances.size)):
                before, near = near.nnz, pattern(near + distances.adjacency @ near)
                if near.nnz == before:
                    break
            marks = pattern(near + shared)[rows]
            self._forward, self._back = StoredReach(marks), StoredReach(marks.T.tocsr())
        self._lengths = np.sqrt(self._forward.sizes)[:, None]

    def gram(self, values: np.ndarray) -> np.ndarray:
        sums = self._back.multiply(values / self._lengths)
        return sums.T @ sums

    def multiply(self, values: np.ndarray) -> np.ndarray:
        return self._forward.multiply(self._back.multiply(values / self._lengths)) / self._lengths

    @cached_property
    def row_sums(self) -> np.ndarray:
        return self.multiply(np.ones_like(self._lengths))[:, 0]


class PositivePart:
    """The uniform kernel with its negative eigenvalues set to 0 (Gao and Ding 2023)."""

    name = "psd"

    def __init__(
        self,
        distances: Distances,
        bandwidth: int,
        rows: np.ndarray,
        shared: sparse.csr_array | None,
    ) -> None:
        adjacency = distances.adjacency
        # Refuse before listing pairs where that is already hopeless.
        _check_size(_components(adjacency[rows][:, rows])[1].max() if bandwidth else 1)
        if (pairs := estimate_pairs(adjacency, bandwidth, rows, shared)) > PAIR_BUDGET:
            require_memory(40 * pairs, 'kernel="psd"', 'Use kernel="overlap".')
        uniform = within(adjacency, bandwidth, rows, shared)[:, rows]
        labels, sizes = _components(uniform)
        _check_size(sizes.max())
        require_memory(
            8.0 * sizes.sum() + 40.0 * sizes.max() ** 2, 'kernel="psd"', 'Use kernel="overlap".'
        )
        order = np.lexsort((labels, sizes))
        uniform = uniform[order][:, order].tocoo()
        # Components of one size are stacked, so that thousands of small ones cost one call.
        self._stacks = []
        self.row_sums = np.empty(len(rows))
        for size, start, units in zip(
            *np.unique(sizes[order], return_index=True, return_counts=True), strict=True
        ):
            inside = (uniform.row >= start) & (uniform.row < start + units)
            i, j = uniform.row[inside] - start, uniform.col[inside] - start
            stack = np.zeros((units // size, size, size))
            stack[i // size, i % size, j % size] = 1
            clip = partial(_clip_eigenvalues, stack)
            stack = interruptibly(clip) if size > _SLOW else clip()
            members = order[start : start + units].reshape(-1, size)
            self._stacks.append((members, stack))
            self.row_sums[members] = stack.sum(axis=2)

    def gram(self, values: np.ndarray) -> np.ndarray:
        return values.T @ self.multiply(values)

    def multiply(self, values: np.ndarray) -> np.ndarray:
        product = np.empty_like(values)
        for members, stack in self._stacks:
            product[members] = stack @ values[members]
        return product


def _components(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Return each unit's component, and that component's size."""
    labels = csgraph.connected_components(matrix, directed=False)[1]
    return labels, np.bincount(labels)[labels]


def _check_size(largest: int) -> None:
    if largest > PSD_LIMIT:
        raise NetformulaError(
            f'kernel="psd" needs a dense matrix for each connected component, and one has at least '
            f'{largest:,} target units; the limit is {PSD_LIMIT:,}. Use kernel="overlap", which is '
            "also positive semi-definite and stays sparse."
        )


def _clip_eigenvalues(stack: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(stack)
    vectors *= np.sqrt(np.maximum(values, 0))[:, None, :]
    return np.matmul(vectors, vectors.transpose(0, 2, 1), out=stack)


KERNELS = ("uniform", "overlap", "psd")
