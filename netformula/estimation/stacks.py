"""Arithmetic on stacks: arrays of units by columns by the draws of one block.

Code on stacks covers only the ordinary case. Each step marks the draws that come anywhere near a
special rule, and the numbers of those are not used. Small matrices have the draws first, as numpy's
linear algebra wants them. Importing this module loads numba.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from netformula.estimation import stacked_loops as loops
from netformula.estimation.lanes import LANES
from netformula.estimation.row_differences import RowDifferences

# B times a stack.
Product = Callable[[np.ndarray], np.ndarray]
_CACHE_LINE = 64


def new_stack(units: int, columns: int) -> np.ndarray:
    """Return an empty stack that starts on a cache line, so that no load straddles two."""
    cells = units * columns * LANES
    room = np.empty(cells + _CACHE_LINE // 8)
    start = -room.ctypes.data % _CACHE_LINE // 8
    return room[start : start + cells].reshape(units, columns, LANES)


def repeated(values: np.ndarray) -> np.ndarray:
    """Return the stack that has the same columns in every draw."""
    stack = new_stack(*values.shape)
    stack[:] = values[:, :, None]
    return stack


def draws_last(matrices: np.ndarray) -> np.ndarray:
    assert len(matrices) == LANES
    return np.array(matrices.transpose(1, 2, 0), dtype=float, order="C")


def new_sums(rows: int, columns: int) -> np.ndarray:
    return np.zeros((rows, columns, LANES))


def draws_first(sums: np.ndarray, lower: bool = False) -> np.ndarray:
    """With `lower`, the sums are the lower triangle of a symmetric matrix."""
    if lower:
        for row in range(1, len(sums)):
            sums[:row, row] = sums[row, :row]
    return sums.transpose(2, 0, 1)


def inner(first: np.ndarray, second: np.ndarray, symmetric: bool = False) -> np.ndarray:
    """Return each draw's `first' second`. Saying that it is `symmetric` halves the work."""
    assert len(first) == len(second)
    found = new_sums(first.shape[1], second.shape[1])
    loops.inner(first, second, symmetric, found)
    return draws_first(found, symmetric)


def combine(coefficients: np.ndarray, stack: np.ndarray) -> np.ndarray:
    """Return a combination of a stack's columns for each row of coefficients."""
    assert coefficients.shape[2] == stack.shape[1]
    found = new_stack(len(stack), coefficients.shape[1])
    loops.combine(draws_last(coefficients), stack, found)
    return found


def subtract(
    values: np.ndarray, coefficients: np.ndarray, stack: np.ndarray, overwrite: bool = False
) -> np.ndarray:
    """Return `values` less `combine(coefficients, stack)`."""
    assert coefficients.shape[1:] == (values.shape[1], stack.shape[1]) and len(values) == len(stack)
    found = values if overwrite else new_stack(*values.shape[:2])
    loops.subtract(values, draws_last(coefficients), stack, found)
    return found


def scaled(factor: np.ndarray, stack: np.ndarray, overwrite: bool = False) -> np.ndarray:
    """Multiply every column of a stack by a stack of one column."""
    assert len(factor) == len(stack)
    found = stack if overwrite else new_stack(*stack.shape[:2])
    loops.scale(factor, stack, found)
    return found


def mapped(maps: np.ndarray, stack: np.ndarray) -> np.ndarray:
    """Apply each unit's own matrix, given as rows by units by columns."""
    assert maps.shape[1:] == stack.shape[:2]
    found = new_stack(len(stack), len(maps))
    loops.weigh_x(maps, stack, found)
    return found


def gathered(columns: list[np.ndarray], rows: np.ndarray, scales: list[float]) -> np.ndarray:
    """Stack some rows of arrays of units by draws, each divided by its scale."""
    found = new_stack(len(rows), len(columns))
    for at, (values, scale) in enumerate(zip(columns, scales, strict=True)):
        assert values.shape[1] == LANES
        own = np.ascontiguousarray(values, dtype=float).reshape(-1, 1, LANES)
        loops.gather(own, rows, 1 / scale, at, found)
    return found


def neighbour_sums(matrix: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """Multiply an array of units by draws by a 0/1 matrix."""
    assert values.shape == (matrix.shape[1], LANES)
    found = new_stack(matrix.shape[0], 1)
    own = np.ascontiguousarray(values, dtype=float).reshape(-1, 1, LANES)
    loops.sum_neighbours(matrix.indptr, matrix.indices, own, found)
    return found[:, 0]


def by_differences(matrix: RowDifferences, stack: np.ndarray) -> np.ndarray:
    assert len(matrix.order) == len(stack)
    found = new_stack(*stack.shape[:2])
    loops.sum_differences(matrix.ends, matrix.indices, matrix.parents, matrix.order, stack, found)
    return found


def by_columns(multiply: Product, stack: np.ndarray) -> np.ndarray:
    """Pass every column of every draw through one product with a matrix."""
    product = multiply(stack.reshape(len(stack), -1))
    return np.ascontiguousarray(product).reshape(-1, *stack.shape[1:])


def identity_where(bad: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Replace some draws' matrices, since LAPACK refuses them all for the fault of one."""
    return np.where(bad[:, None, None], np.eye(matrices.shape[-1]), matrices)
