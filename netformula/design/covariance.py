"""`Cov(D)` as a diagonal and one term a block, and the covariances of affine columns under it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from netformula.compiler.affine import Affine
from netformula.design.assignment import Assignment
from netformula.design.ties import membership

_CANCELLED = 1e-10


@dataclass(frozen=True, eq=False)
class Covariance:
    """`Cov(D) = diag(own) + F diag(shared) F'`, where F marks each unit's block."""

    own: np.ndarray
    blocks: sparse.csr_array | None = None
    shared: np.ndarray | None = None

    @staticmethod
    def of(assignment: Assignment) -> Covariance | None:
        """Return the covariance of a 0/1 treatment, if its law is known."""
        p, blocks = assignment.marginal, assignment.blocks
        if assignment.independent:
            return Covariance(p * (1 - p))
        if blocks is None:
            return None
        several, shared = np.bincount(blocks.block) > 1, np.zeros(len(blocks.kind))
        for kind in np.unique(blocks.kind[several]):
            pair = blocks.law(int(kind), (1, 1))
            shared[several & (blocks.kind == kind)] = np.linalg.det(pair)
        return Covariance(p * (1 - p) - shared[blocks.block], membership(blocks.block), shared)

    def with_each(self, first: Affine, others: list[Affine]) -> np.ndarray:
        """Return each unit's covariance of one column with some others, as units by others.

        Only the first is multiplied out. A value that cancels to rounding error is 0.
        """
        weighted = applied(first, sparse.diags_array(self.own, format="csr"))
        weighted.sort_indices()
        own = np.column_stack([other.paired_with(weighted) for other in others])
        if self.blocks is None or self.shared is None:
            return own
        totals = applied(first, self.blocks)
        shared = np.column_stack(
            [totals.multiply(applied(other, self.blocks)) @ self.shared for other in others]
        )
        return np.where(np.abs(own + shared) > _CANCELLED * np.abs(own), own + shared, 0.0)


def applied(form: Affine, matrix: sparse.csr_array) -> sparse.csr_array:
    """Return `M matrix`, for the column `a + M D`."""
    total = sparse.csr_array(matrix.shape)
    for product in form.products:
        part = matrix
        for step in reversed(product):
            part = (sparse.diags_array(step) if isinstance(step, np.ndarray) else step) @ part
        total = total + part
    return sparse.csr_array(total)
