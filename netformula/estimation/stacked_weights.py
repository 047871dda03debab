"""The Hajek and ND weights of adjustment.py, for a stack of draws."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from netformula.estimation import stacked_loops as loops
from netformula.estimation.adjustment import shrinkage
from netformula.estimation.lanes import LANES
from netformula.estimation.stability import MOST_INFLATION
from netformula.estimation.stacks import (
    Product,
    combine,
    draws_first,
    draws_last,
    identity_where,
    inner,
    new_stack,
    new_sums,
    subtract,
)

# A column's mean square is plainly rounding error below the first, and plainly not above the other.
_ABSENT, _PRESENT = 1e-26, 1e-9
# Inverting a matrix whose eigenvalues are all above this loses no digit that matters.
_LEAST_EIGENVALUE = 1e-5
_MARGIN = 0.999


@dataclass(frozen=True, eq=False)
class StackedEffect:
    """The stacks of X, A and w, and `picks`, which is l."""

    x: np.ndarray
    averaging: np.ndarray
    signed: np.ndarray
    picks: np.ndarray

    def base(self) -> np.ndarray:
        return combine(np.tile(self.picks, (LANES, 1, 1)), self.averaging)


@dataclass(frozen=True, eq=False)
class StackedWeights:
    """As `Weights`. `gram` is `L'L`, `cross` is `L'A`, and `width` counts the columns kept."""

    c: np.ndarray
    centred: np.ndarray
    loadings: np.ndarray
    gram: np.ndarray
    cross: np.ndarray
    contrasts: np.ndarray
    width: np.ndarray
    unusual: np.ndarray


def hajek_weights(effect: StackedEffect) -> StackedWeights:
    none, zeros = new_stack(len(effect.x), 0), np.zeros(LANES, int)
    small = np.zeros((LANES, 0, 0)), np.zeros((LANES, 0, len(effect.picks))), np.zeros((LANES, 0))
    return StackedWeights(effect.base(), none, none, *small, zeros, zeros > 0)


def varying(
    values: np.ndarray, rows: np.ndarray, units: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Mark the columns that vary in these rows, and the draws where they are nearly collinear."""
    size, gram = np.maximum(units, 1)[:, None], new_sums(values.shape[1], values.shape[1])
    loops.spread(values, draws_last(inner(values, rows) / size[:, None]), rows, gram)
    return _whiten(draws_first(gram, True), size, True)[1:]


def nd_weights(
    effect: StackedEffect,
    columns: np.ndarray,
    allowed: np.ndarray,
    watched: bool,
    product: Product,
    neighbourhood: float,
) -> StackedWeights:
    """`columns` is phi0(G), and is overwritten. `allowed` is draws by columns.

    `watched` says that phi0 moved some. `product` multiplies by B, whose mean row sum is
    `neighbourhood`.
    """
    signed, means, count = effect.signed, inner(columns, effect.averaging), columns.shape[1]
    scores, plain = new_stack(len(signed), count), new_sums(count, count)
    loops.score(effect.x, signed, draws_last(means), columns, scores, plain)
    moments = product(scores)
    basis, kept, unusual = _whiten(draws_first(plain, True), inner(signed, signed)[:, 0], allowed)
    hac = basis.mT @ inner(scores, moments, True) @ basis + _diagonal(~kept)
    eigenvalues, rotation = np.linalg.eigh(identity_where(unusual, hac))
    basis, width = basis @ rotation, kept.sum(axis=1)
    each = zip(width.tolist(), eigenvalues[:, 0].tolist(), strict=True)
    rho = np.array([[[shrinkage(q, neighbourhood, len(signed), least)]] for q, least in each])
    curvature = 1 - rho + rho * eigenvalues[:, None]
    unusual |= ~(curvature.min(axis=(1, 2)) > _LEAST_EIGENVALUE**0.5)
    loops.blend(signed, draws_last(rho), scores, moments)
    del scores
    c, contrasts = effect.base(), means @ effect.picks
    limit = _MARGIN * MOST_INFLATION * inner(c, c)
    gram, cross = new_sums(count, count), new_sums(count, len(effect.picks))
    small = inner(moments, effect.x), (basis / curvature) @ basis.mT, contrasts[:, None]
    loops.load(effect.averaging, *map(draws_last, small), moments, c, gram, cross)
    if watched:
        unusual |= ~(inner(c, c) < limit)[:, 0, 0]
    forms = draws_first(gram, True), draws_first(cross)
    return StackedWeights(c, columns, moments, *forms, contrasts, width, unusual)


def fit_outcomes(
    effect: StackedEffect, weights: StackedWeights, outcomes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the estimates, as draws by outcomes, and the stack of residuals."""
    means = inner(outcomes, effect.averaging)
    residuals = subtract(outcomes, means, effect.x)
    beta = inner(residuals, weights.loadings)
    estimates = means @ effect.picks - np.vecdot(beta, weights.contrasts[:, None])
    return estimates, subtract(residuals, beta, weights.centred, overwrite=True)


def _whiten(
    gram: np.ndarray, weight: np.ndarray, allowed: np.ndarray | bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return W with `W' gram W = I` on the columns present, and 0 elsewhere.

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
