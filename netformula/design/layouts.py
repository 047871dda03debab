"""Tell which units have members that fall alike into groups, so that one can stand for them all.

A layout is a multiset of groups, each a multiset of members. It is named by a sum of 64-bit hashes,
which needs no sorting. Among a million different layouts, two share a name once in 10^7 fits.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse


def hashed(values: np.ndarray) -> np.ndarray:
    """Scatter whole numbers over 64 bits, with the output function of SplitMix64."""
    mixed = values.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed ^= mixed >> np.uint64(shift)
        mixed *= np.uint64(factor)
    return mixed ^ (mixed >> np.uint64(31))


def by_group(values: np.ndarray, group: np.ndarray, start: np.ndarray) -> sparse.csr_array:
    """Add up each unit's entries by group. The result is square, whatever the number of groups."""
    size = len(start) - 1
    totals = sparse.csr_array((values, group, start), shape=(size, size), copy=True)
    totals.sum_duplicates()
    return totals


def row_totals(values: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Add up each unit's whole numbers, which may wrap around."""
    running = np.zeros(len(values) + 1, values.dtype)
    np.cumsum(values, out=running[1:])
    return np.diff(running[start])


def names_of(entries: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Name each unit's multiset of entries by a number from 0."""
    return np.unique(row_totals(hashed(entries), start), return_inverse=True)[1]
