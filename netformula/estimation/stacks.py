"""X and Z under many assignments at once.

A stack is an array of draws by columns by units. Code on stacks covers only the ordinary case. Each
step marks the draws that come anywhere near a special rule, and the numbers of those are not used.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

# A matrix times an array of units by columns.
Product = Callable[[np.ndarray], np.ndarray]


def inner(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return each draw's inner products, columns of the first by columns of the second."""
    if second is first:  # the symmetric routine of BLAS is slow on a few long columns
        second = second.copy()
    return first @ second.mT


def combine(coefficients: np.ndarray, stack: np.ndarray) -> np.ndarray:
    """Return a combination of a stack's columns for each row of coefficients."""
    return coefficients * stack if stack.shape[-2] == 1 else coefficients @ stack


def by_unit(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return each unit's inner product over the columns, as a stack of one column."""
    return np.einsum("dji,dji->di", first, second)[:, None]


def through(product: Product, stack: np.ndarray) -> np.ndarray:
    """Pass every column of every draw through one product."""
    flat = np.ascontiguousarray(stack.reshape(-1, stack.shape[-1]).T)
    return np.ascontiguousarray(product(flat).T).reshape(*stack.shape[:-1], -1)


def identity_where(bad: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Replace some draws' matrices, since LAPACK refuses a whole stack for one of them."""
    return np.where(bad[:, None, None], np.eye(matrices.shape[-1]), matrices)


@dataclass(frozen=True, eq=False)
class StackedRegressors:
    """`Regressors`, draw by draw. `averaging` is A, and `groups` is as in `Exposed`."""

    x: np.ndarray
    z: np.ndarray
    averaging: np.ndarray
    groups: np.ndarray

    @cached_property
    def overlap(self) -> np.ndarray:
        return inner(self.averaging, self.averaging)

    @cached_property
    def leverage(self) -> np.ndarray:
        return by_unit(self.x, self.averaging)

    @cached_property
    def residual_variance(self) -> np.ndarray:
        return 1 - 2 * self.leverage + by_unit(self.overlap @ self.x, self.x)

    def centre(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return `V - X A'V`, and `A'V` as draws by columns of V by columns of X."""
        means = inner(values, self.averaging)
        fitted = means @ self.x
        return np.subtract(values, fitted, out=fitted), means
