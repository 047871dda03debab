"""The loops over stacks, compiled by numba. Each writes its results into its last arguments.

Stacks are units by columns by draws, and small matrices are rows by columns by draws. Nothing here
checks a shape.
"""

from __future__ import annotations

from typing import Any

import numba
import numpy as np

from netformula.estimation.lanes import get, larger, put, root, smaller, zero
from netformula.network.search_loops import compiled

Array = np.ndarray
_UNITS_IN_CACHE = 16
# numba would compile a loop once more for a literal True or False.
_LOWER, _WHOLE = np.True_, np.False_


@numba.njit
def _dot(first: Array, row: int, second: Array, other: int) -> Any:
    total = zero()
    for column in range(first.shape[1]):
        total = total + get(first, row, column) * get(second, other, column)
    return total


@numba.njit
def _weigh(coefficients: Array, stack: Array, unit: int) -> Any:
    total = zero()
    for column in range(stack.shape[1]):
        total = total + coefficients[unit, column] * get(stack, unit, column)
    return total


@compiled
def inner(first: Array, second: Array, symmetric: bool, found: Array) -> None:
    """Add `first' second`; if `symmetric`, only its lower triangle."""
    for start in range(0, len(first), _UNITS_IN_CACHE):
        stop = min(start + _UNITS_IN_CACHE, len(first))
        for j in range(first.shape[1]):
            for k in range(j + 1 if symmetric else second.shape[1]):
                total = zero()
                for unit in range(start, stop):
                    total = total + get(first, unit, j) * get(second, unit, k)
                put(found, j, k, get(found, j, k) + total)


@compiled
def subtract(values: Array, coefficients: Array, stack: Array, found: Array) -> None:
    """Take a combination of a stack's columns from each column of `values`."""
    for unit in range(len(stack)):
        for j in range(values.shape[1]):
            put(found, unit, j, get(values, unit, j) - _dot(coefficients, j, stack, unit))


@compiled
def combine(coefficients: Array, stack: Array, found: Array) -> None:
    for unit in range(len(stack)):
        for j in range(len(coefficients)):
            put(found, unit, j, _dot(coefficients, j, stack, unit))


@compiled
def scale(factor: Array, stack: Array, found: Array) -> None:
    for unit in range(len(stack)):
        for j in range(stack.shape[1]):
            put(found, unit, j, get(factor, unit, 0) * get(stack, unit, j))


@compiled
def weigh_x(maps: Array, x: Array, found: Array) -> None:
    """Apply each unit's own matrix to its X. `maps` is rows by units by columns."""
    for j in range(len(maps)):
        own = maps[j]
        for unit in range(len(x)):
            put(found, unit, j, _weigh(own, x, unit))


@compiled
def dummies(level: Array, rows: Array, codes: Array, found: Array) -> None:
    for unit in range(len(rows)):
        row = np.uint64(rows[unit])
        for j in range(len(codes)):
            code = codes[j]
            for draw in range(level.shape[1]):
                found[unit, j, draw] = 1.0 if level[row, draw] == code else 0.0


@compiled
def gather(values: Array, rows: Array, factor: float, column: int, found: Array) -> None:
    for unit in range(len(rows)):
        put(found, unit, column, get(values, rows[unit], 0) * factor)


@compiled
def sum_differences(
    ends: Array, indices: Array, parents: Array, order: Array, values: Array, found: Array
) -> None:
    """Multiply by a `RowDifferences`, two columns at a time."""
    width = values.shape[1]
    for at in range(len(order)):
        row, parent = order[at], parents[at]
        for j in range(0, width, 2):
            k = min(j + 1, width - 1)
            a = b = zero()
            if parent >= 0:
                a, b = get(found, parent, j), get(found, parent, k)
            for entry in range(np.uint64(ends[2 * at]), np.uint64(ends[2 * at + 1])):
                a, b = a + get(values, indices[entry], j), b + get(values, indices[entry], k)
            for entry in range(np.uint64(ends[2 * at + 1]), np.uint64(ends[2 * at + 2])):
                a, b = a - get(values, indices[entry], j), b - get(values, indices[entry], k)
            put(found, row, j, a)
            put(found, row, k, b)


@compiled
def leverages(
    x: Array, a: Array, spread: Array, overlap: Array, least: float, apart: Array, found: Array
) -> None:
    """Given `spread = B A`, find `1 - X_i'(B A)_i`, and then k and the diagonal of `M M'`."""
    for unit in range(len(x)):
        own, reached = _dot(x, unit, a, unit), _dot(x, unit, spread, unit)
        variance = 1.0 - 2.0 * own
        for j in range(x.shape[1]):
            variance = variance + get(x, unit, j) * _dot(overlap, j, x, unit)
        put(apart, unit, 0, 1.0 - reached)
        put(found, unit, 0, larger(1.0 - (reached - own) / larger(1.0 - own, least), least))
        put(found, unit, 1, variance)


@compiled
def normalise(
    static: Array, place: Array, dynamic: Array, moments: Array, signed: Array, found: Array
) -> None:
    """Find phi0(G). `place` is a column's among the dynamic ones, or -1."""
    for unit in range(len(static)):
        for j in range(len(place)):
            at = place[j]
            if at < 0:
                put(found, unit, j, static[unit, j])
            else:
                shift = moments[unit, at] * get(signed, unit, 0)
                put(found, unit, j, get(dynamic, unit, at) - shift)


@compiled
def blend(signed: Array, rho: Array, scores: Array, product: Array) -> None:
    """Overwrite `B g` with `w (rho B g + (1 - rho) g)`."""
    share = get(rho, 0, 0)
    for unit in range(len(scores)):
        for j in range(scores.shape[1]):
            mixed = share * get(product, unit, j) + (1.0 - share) * get(scores, unit, j)
            put(product, unit, j, get(signed, unit, 0) * mixed)


@compiled
def correct(
    x: Array,
    centred: Array,
    loadings: Array,
    gram: Array,
    cross: Array,
    leverage: Array,
    scores: Array,
    least: Array,
    independent: Array,
) -> None:
    """Divide the scores by `sqrt(v k)`. Also find the least v, and add up `scores^2 / v`."""
    for unit in range(len(x)):
        kept, variance = get(leverage, unit, 0), get(leverage, unit, 1)
        for j in range(centred.shape[1]):
            other = 2.0 * (_dot(cross, j, x, unit) - get(loadings, unit, j))
            variance = variance + get(centred, unit, j) * (other + _dot(gram, j, centred, unit))
        put(least, 0, 0, smaller(get(least, 0, 0), variance))
        divisor = root(variance * kept)
        for j in range(scores.shape[1]):
            u = get(scores, unit, j) / divisor
            put(scores, unit, j, u)
            put(independent, 0, j, get(independent, 0, j) + u * u * kept)


@compiled
def bound(x: Array, a: Array, c: Array, leverage: Array, sizes: Array, found: Array) -> None:
    """Find the three sums and the two largest squared lengths that bound the degrees of freedom."""
    trace = others = form = long_x = long_a = zero()
    for unit in range(len(x)):
        own = get(c, unit, 0) * get(c, unit, 0) / get(leverage, unit, 0)
        square = own / get(leverage, unit, 1)
        trace, others = trace + own, others + square * (sizes[unit] - 1.0)
        form = form + square * square * sizes[unit]
        long_x = larger(long_x, _dot(x, unit, x, unit))
        long_a = larger(long_a, _dot(a, unit, a, unit))
    for at, value in enumerate((trace, others, form, long_x, long_a)):
        put(found, 0, at, value)


# A pass over a stack is bound by memory, so the loops below take a few units through several steps.


@compiled
def spread(values: Array, means: Array, rows: Array, gram: Array) -> None:
    """Add the lower triangle of the centred values' inner products, over the rows marked 1."""
    room = np.empty((_UNITS_IN_CACHE, values.shape[1], values.shape[2]))
    for start in range(0, len(values), _UNITS_IN_CACHE):
        stop = min(start + _UNITS_IN_CACHE, len(values))
        own = room[: stop - start]
        scale(rows[start:stop], values[start:stop], own)
        subtract(own, means, rows[start:stop], own)
        inner(own, own, _LOWER, gram)


@compiled
def score(x: Array, signed: Array, means: Array, values: Array, scores: Array, gram: Array) -> None:
    """Centre the values in place, and find their scores g and the lower triangle of `g'g`."""
    for start in range(0, len(x), _UNITS_IN_CACHE):
        stop = min(start + _UNITS_IN_CACHE, len(x))
        own, found = values[start:stop], scores[start:stop]
        subtract(own, means, x[start:stop], own)
        scale(signed[start:stop], own, found)
        inner(found, found, _LOWER, gram)


@compiled
def load(
    a: Array,
    totals: Array,
    inverse: Array,
    contrasts: Array,
    moments: Array,
    c: Array,
    gram: Array,
    cross: Array,
) -> None:
    """Overwrite R with L, and a with c. Also add `L'A` and the lower triangle of `L'L`."""
    room = np.empty((_UNITS_IN_CACHE, moments.shape[1], moments.shape[2]))
    for start in range(0, len(a), _UNITS_IN_CACHE):
        stop = min(start + _UNITS_IN_CACHE, len(a))
        own, left = moments[start:stop], room[: stop - start]
        subtract(own, totals, a[start:stop], left)
        combine(inverse, left, own)
        subtract(c[start:stop], contrasts, own, c[start:stop])
        inner(own, own, _LOWER, gram)
        inner(own, a[start:stop], _WHOLE, cross)


@compiled
def sum_neighbours(indptr: Array, indices: Array, values: Array, found: Array) -> None:
    """Multiply one column by a 0/1 matrix, adding in the order that scipy does."""
    for row in range(len(found)):
        total = zero()
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            total = total + get(values, indices[entry], 0)
        put(found, row, 0, total)
