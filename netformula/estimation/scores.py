"""Horvitz-Thompson and Hajek contrasts of columns, and their scores."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

_CELLS_A_BLOCK = 200_000


@dataclass(frozen=True, eq=False)
class Arms:
    """The two contrasted levels: `1(T_i = t) / pi_i(t)` and `1(T_i = t') / pi_i(t')`."""

    first: np.ndarray
    second: np.ndarray

    @cached_property
    def signed(self) -> np.ndarray:
        """The HT weight `w_i`."""
        return self.first - self.second


def row_blocks(matrix: np.ndarray) -> Iterator[slice]:
    """Split the rows, so that temporaries stay small beside a matrix of hundreds of dummies."""
    step = max(_CELLS_A_BLOCK // max(matrix.shape[1], 1), 1024)
    return (slice(start, start + step) for start in range(0, len(matrix), step))


def to_scores(columns: np.ndarray, arms: Arms, weights: str) -> np.ndarray:
    """Overwrite each column Z with its scores, and return the columns' contrasts.

    HT: `w_i Z_i - mean(w Z)`. Hajek: `w_i (Z_i - mu_Z(T_i))`, with Hajek means.
    """
    signed = arms.signed[:, None]
    if weights == "ht":
        contrasts = arms.signed @ columns / len(columns)
        columns *= signed
        columns -= contrasts
        return contrasts
    means = np.array([arm @ columns / arm.sum() for arm in (arms.second, arms.first)])
    in_first = (arms.first > 0).view(np.int8)
    for rows in row_blocks(columns):
        columns[rows] -= means.take(in_first[rows], axis=0)
        columns[rows] *= signed[rows]
    return means[1] - means[0]
