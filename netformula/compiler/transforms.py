"""formulaic's stateful transforms: `scale`, `center`, `poly` and `bs`.

On a treatment-dependent argument the state (mean, knots) is fixed at the observed assignment, so
that the column is the same function of treatment on every draw.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from netformula.compiler.nodes import (
    Block,
    Node,
    Static,
    Traits,
    Value,
    as_fitted,
    constant,
    pointwise,
)
from netformula.language.syntax import Call

if TYPE_CHECKING:
    from netformula.compiler.expressions import Compiler

_MOST = {"degree": 30, "df": 500}


def _transform(
    name: str,
    options: tuple[str, ...],
    linear: bool,
    compiler: Compiler,
    call: Call,
) -> Value:
    from formulaic import transforms  # slow to import

    given = call.bind(("x",), options)
    node = compiler.number(given.pop("x"))
    if node.dynamic and not compiler.adjusting:
        raise call.error(
            f"`{call.function.name}` of a treatment-dependent value would make the exposure depend "
            "on every unit's treatment. Write the thresholds out as numbers."
        )
    settings = {
        key: compiler.whole(expr, key, 1, _MOST[key]) if key in _MOST else compiler.literal(expr)
        for key, expr in given.items()
    }
    if name == "basis_spline" and node.dynamic:
        settings["extrapolation"] = "extend"
    seen = node.at(compiler.scope.observed)
    known = np.isfinite(seen)
    apply = partial(_apply, getattr(transforms, name), {**settings, "_state": {}})
    try:
        fitted = apply(seen[known])
    except Exception as error:  # formulaic and numpy raise many kinds on unsuitable options
        raise call.error(f"`{call.text}` cannot be computed: {error}") from None
    too_few = name == "poly" and len(np.unique(seen[known])) <= fitted.shape[1]
    if not np.isfinite(fitted).all() or not fitted.size or (too_few and not settings.get("raw")):
        raise call.error(
            f"`{call.text}` cannot be computed: its argument takes too few different values. Use a "
            "lower degree, or the argument itself."
        )
    compiler.check_width(call, fitted.shape[1])
    node = node if settings.get("raw") else as_fitted(node)
    if linear and node.dynamic:
        at_zero, at_one = apply(np.array([0.0, 1.0]))[:, 0]
        scaled = pointwise(np.multiply, node, constant(at_one - at_zero))
        return pointwise(np.add, scaled, constant(at_zero))

    def column(place: int) -> Node:
        if node.dynamic:
            return pointwise(partial(_column, apply, place), node)
        values = np.full(len(seen), np.nan)
        values[known] = fitted[:, place]
        return Static(Traits.join([node]), values)

    if linear:
        return column(0)
    places = range(fitted.shape[1])
    return Block(tuple(str(place + 1) for place in places), tuple(map(column, places)))


def _apply(function: Callable[..., Any], settings: dict[str, Any], x: np.ndarray) -> np.ndarray:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # the caller checks the values
        result = function(x, **settings)
    result = getattr(result, "__wrapped__", result)
    columns = np.column_stack(list(result.values())) if isinstance(result, dict) else result
    return np.asarray(columns, dtype=float).reshape(len(x), -1)


def _column(apply: Callable[[np.ndarray], np.ndarray], place: int, x: np.ndarray) -> np.ndarray:
    # Shares and counts repeat, so the basis is computed on few values.
    where, distinct = pd.factorize(x.ravel(), use_na_sentinel=False)
    values = np.full(len(distinct), np.nan)
    if (known := np.isfinite(distinct)).any():
        values[known] = apply(distinct[known])[:, place]
    return values[where].reshape(x.shape)


_SPLINE = ("df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound")
TRANSFORMS: dict[str, Callable[[Compiler, Call], Value]] = {
    "scale": partial(_transform, "scale", ("center", "scale", "ddof"), True),
    "center": partial(_transform, "center", (), True),
    "poly": partial(_transform, "poly", ("degree", "raw"), False),
    "bs": partial(_transform, "basis_spline", _SPLINE, False),
}
