"""Random graphs for the benchmarks, as symmetric 0/1 matrices with units in random order."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree


def from_pairs(first: np.ndarray, second: np.ndarray, n: int) -> sparse.csr_array:
    keep = first != second
    ends = first[keep].astype(np.int32), second[keep].astype(np.int32)
    half = sparse.csr_array((np.ones(keep.sum()), ends), shape=(n, n))
    graph = half + half.T
    graph.data[:] = 1
    return graph


def geometric(n: int, degree: float, rng: np.random.Generator) -> sparse.csr_array:
    """Points on the unit square, linked within the radius that gives this mean degree."""
    radius = np.sqrt(degree / (np.pi * n))
    pairs = KDTree(rng.random((n, 2))).query_pairs(radius, output_type="ndarray")
    return from_pairs(pairs[:, 0], pairs[:, 1], n)


def erdos_renyi(n: int, degree: float, rng: np.random.Generator) -> sparse.csr_array:
    return from_pairs(*rng.integers(n, size=(2, round(n * degree / 2))), n)


def small_world(n: int, degree: int, rng: np.random.Generator) -> sparse.csr_array:
    """Watts and Strogatz's ring lattice, with a tenth of its edges rewired."""
    first = np.tile(np.arange(n), degree // 2)
    second = (first + np.repeat(np.arange(1, degree // 2 + 1), n)) % n
    second = np.where(rng.random(len(first)) < 0.1, rng.integers(n, size=len(first)), second)
    return from_pairs(first, second, n)


def heavy_tailed(n: int, degree: int, rng: np.random.Generator) -> sparse.csr_array:
    """Barabasi and Albert's preferential attachment."""
    ends = [0, 1]
    for unit in range(2, n):
        for at in rng.integers(len(ends), size=degree // 2):
            ends += [unit, ends[at]]
    return from_pairs(np.array(ends[::2]), np.array(ends[1::2]), n)


def with_hub(graph: sparse.csr_array, degree: int, rng: np.random.Generator) -> sparse.csr_array:
    """Link unit 0 to `degree` others."""
    n, edges = graph.shape[0], graph.tocoo()
    others = 1 + rng.choice(n - 1, degree, replace=False)
    return from_pairs(np.append(edges.row, others * 0), np.append(edges.col, others), n)
