"""The Hajek and ND weights of adjustment.py, for a stack of draws."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from netformula.estimation.adjustment import _shrinkage
from netformula.estimation.stability import MOST_INFLATION
from netformula.estimation.stacks import (
    Product,
    StackedRegressors,
    combine,
    identity_where,
    inner,
    through,
)

# A column's mean square is plainly rounding error below the first, and plainly not above the other.
_ABSENT, _PRESENT = 1e-26, 1e-9
# Inverting a matrix whose eigenvalues are all above this loses no digit that matters.
_LEAST_EIGENVALUE = 1e-5
_MARGIN = 0.999


@dataclass(frozen=True, eq=False)
class StackedWeights:
    """As `Weights`. `base` is a, `width` counts the columns kept, and `unusual` marks draws."""

    base: np.ndarray
    c: np.ndarray
    centred: np.ndarray
    loadings: np.ndarray
    width: np.ndarray
    unusual: np.ndarray


def hajek_weights(regressors: StackedRegressors, picks: np.ndarray) -> StackedWeights:
    base = picks[None] @ regressors.averaging
    none, draws = base[:, :0], len(base)
    return StackedWeights(base, base, none, none, np.zeros(draws, int), np.zeros(draws, bool))


def varying(values: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mark the columns that vary in these rows, and the draws where they are nearly collinear."""
    size = np.maximum(rows.sum(axis=2), 1)
    centred = values - inner(values, rows) / size[:, None]
    _, present, unusual = _whiten(inner(centred * rows, centred), size, True)
    return present, unusual


def nd_weights(
    regressors: StackedRegressors,
    picks: np.ndarray,
    columns: np.ndarray,
    allowed: np.ndarray,
    watched: bool,
    product: Product,
    neighbourhood: float,
) -> StackedWeights:
    """`columns` is phi0(G), `allowed` is draws by columns, and `watched` says that phi0 moved some.

    `product` multiplies by B, whose mean row sum is `neighbourhood`.
    """
    signed, base = picks[None] @ regressors.z, picks[None] @ regressors.averaging
    centred, means = regressors.centre(columns)
    scores = signed * centred
    moments = through(product, scores)
    basis, kept, unusual = _whiten(inner(scores, scores), np.vecdot(signed, signed), allowed)
    hac = basis.mT @ inner(scores, moments) @ basis + _diagonal(~kept)
    eigenvalues, rotation = np.linalg.eigh(identity_where(unusual, hac))
    basis, width, size = basis @ rotation, kept.sum(axis=1), columns.shape[2]
    each = zip(width.tolist(), eigenvalues[:, 0].tolist(), strict=True)
    rho = np.array([_shrinkage(q, neighbourhood, size, least) for q, least in each])[:, None, None]
    curvature = 1 - rho + rho * eigenvalues[:, None]
    unusual |= ~(curvature.min(axis=(1, 2)) > _LEAST_EIGENVALUE**0.5)
    inverse = (basis / curvature) @ basis.mT
    moments *= rho
    scores *= 1 - rho
    moments += scores
    moments *= signed
    moments -= np.matmul(inner(moments, regressors.x), regressors.averaging, out=scores)
    loadings = combine(inverse, moments)
    c = base - combine((means @ picks)[:, None], loadings)
    if watched:
        unusual |= ~(np.vecdot(c, c) < _MARGIN * MOST_INFLATION * np.vecdot(base, base))[:, 0]
    return StackedWeights(base, c, centred, loadings, width, unusual)


def _whiten(
    gram: np.ndarray, weight: np.ndarray, allowed: np.ndarray | bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a symmetric root's W with `W' gram W = I` on the columns present, and 0 elsewhere.

    Also return those columns, and the draws in which it is not plain which columns to keep.
    """
    squares = np.einsum("djj->dj", gram)
    present = (squares > _PRESENT * weight) & allowed
    unusual = (~present & ~(squares < _ABSENT * weight) & allowed).any(axis=1)
    unusual |= ~np.isfinite(gram).all(axis=(1, 2))
    scale = present / np.sqrt(np.where(present, squares, 1))
    correlation = gram * scale[:, None] * scale[:, :, None] + _diagonal(~present)
    values, vectors = np.linalg.eigh(identity_where(unusual, correlation))
    unusual |= values[:, 0] < _LEAST_EIGENVALUE
    root = (vectors / np.sqrt(np.maximum(values, _LEAST_EIGENVALUE))[:, None]) @ vectors.mT
    return scale[:, :, None] * root, present, unusual


def _diagonal(entries: np.ndarray) -> np.ndarray:
    return entries[:, None] * np.eye(entries.shape[1])
