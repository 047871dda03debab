"""The functions that a formula may call, apart from the network operators."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from netformula.compiler import logic
from netformula.compiler.nodes import (
    Block,
    Categorical,
    Node,
    Opaque,
    Static,
    Traits,
    Value,
    Word,
    pointwise,
)
from netformula.compiler.table import read_column
from netformula.compiler.transforms import TRANSFORMS
from netformula.language.syntax import Call, Items

if TYPE_CHECKING:
    from netformula.compiler.expressions import Compiler

Function = Callable[["Compiler", Call], Value]


def _elementwise(function: Callable[..., np.ndarray], *parameters: str) -> Function:
    def compile_call(compiler: Compiler, call: Call) -> Value:
        given = call.bind(parameters)
        return pointwise(function, *[compiler.number(given[name]) for name in parameters])

    return compile_call


def _identity(compiler: Compiler, call: Call) -> Value:
    return compiler.value(call.bind(("x",))["x"])


def _is_missing(compiler: Compiler, call: Call) -> Value:
    expr = call.bind(("x",))["x"]
    value = compiler.raw.value(expr)
    node = value.node if isinstance(value, Categorical) else compiler.raw.number(expr)
    return pointwise(logic.unknown, node)


def _categories(compiler: Compiler, call: Call) -> Value:
    if len(call.children) > 1:
        raise call.children[1].error(
            "C() takes one argument here. The reference level and the coding cannot change an "
            "estimate or its standard error, so remove this."
        )
    return compiler.as_categories(call.bind(("x",))["x"])


_ONE_ARGUMENT = (
    *("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "square", "abs", "sign"),
    *("floor", "ceil", "round", "sin", "cos", "tanh", "arcsinh"),
)
_NUMPY: dict[str, Function] = {
    **{name: _elementwise(getattr(np, name), "x") for name in _ONE_ARGUMENT},
    **{name: _elementwise(getattr(np, name), "x", "y") for name in ("minimum", "maximum", "power")},
    "clip": _elementwise(np.clip, "x", "low", "high"),
    "where": _elementwise(logic.choose, "condition", "yes", "no"),
    "isnan": _is_missing,
}
_R_NAMES = {
    "ceiling": "ceil",
    "asinh": "arcsinh",
    "pmin": "minimum",
    "pmax": "maximum",
    "ifelse": "where",
    "is.na": "isnan",
}
FUNCTIONS: dict[str, Function] = {
    "I": _identity,
    "C": _categories,
    **TRANSFORMS,
    **_NUMPY,
    **{f"np.{name}": function for name, function in _NUMPY.items()},
    **{name: _NUMPY[same] for name, same in _R_NAMES.items()},
}

# What to write in place of functions that people bring from R.
INSTEAD = {
    "factor": "Did you mean `C`?",
    "as.factor": "Did you mean `C`?",
    "ns": "Did you mean `bs`?",
    "mean": "center(x) is x less its overall mean; nbr_mean(x) is the mean over neighbours.",
    "c": "To match several values, write `x == 1 or x == 2`.",
}


def compile_custom(compiler: Compiler, call: Call, function: Callable[..., Any]) -> Value:
    """Compile a call to a function from `context=`."""
    nodes: list[Node] = []
    readers: list[Callable[[list[np.ndarray]], Any]] = []
    for child in call.children:
        several = isinstance(child, Items) or compiler.scope.listed(child) is not None
        value = None if several else compiler.value(child)
        if value is None or isinstance(value, Word) or _is_constant(value):
            readers.append(partial(_fixed, compiler.literal(child)))
        elif isinstance(value, Categorical):
            names = dict(zip(value.codes, value.levels, strict=True))
            readers.append(partial(_labels, len(nodes), names))
            nodes.append(value.node)
        else:
            readers.append(partial(_numbers, len(nodes)))
            nodes.append(compiler.number(child))
    size = len(compiler.scope.observed)
    run = partial(_run, call, function, readers, size)
    result = run(*[node.at(compiler.scope.observed) for node in nodes])
    traits = Traits.join(nodes)
    dynamic = any(node.dynamic for node in nodes)

    def column(values: np.ndarray, place: int | None) -> Node:
        if dynamic:
            return Opaque(traits, partial(_one_column, run, place), tuple(nodes))
        return Static(traits, values.astype(float))

    if result.dtype.kind in "biuf" and result.ndim == 2:
        compiler.check_width(call, result.shape[1])
        places = range(result.shape[1])
        return Block(tuple(map(str, places)), tuple(column(result[:, at], at) for at in places))
    if result.dtype.kind in "biuf":
        return column(result, None)
    if dynamic or result.ndim != 1:
        raise call.error(f"`{call.function.name}` must return numbers here, not {result.dtype}.")
    read = read_column(call.text, pd.Series(result))
    if read.kind == "number" and read.numbers is not None:
        return column(read.numbers, None)
    return compiler.categories(read, traits)


def _is_constant(value: Value) -> bool:
    return isinstance(value, Static) and not value.values.ndim


def _fixed(value: Any, _: list[np.ndarray]) -> Any:
    return value


def _numbers(place: int, arrays: list[np.ndarray]) -> np.ndarray:
    return arrays[place].copy()


def _labels(place: int, names: dict[float, Any], arrays: list[np.ndarray]) -> np.ndarray:
    return np.array([names.get(code) for code in arrays[place].tolist()], dtype=object)


def _one_column(run: Callable[..., np.ndarray], place: int | None, *arrays: np.ndarray) -> Any:
    result = run(*arrays).astype(float)
    return result if place is None else result[:, place]


def _run(
    call: Call, function: Callable[..., Any], readers: list[Any], size: int, *arrays: np.ndarray
) -> np.ndarray:
    pairs = [(key, read(arrays)) for key, read in zip(call.keywords, readers, strict=True)]
    try:
        result = np.asarray(
            function(
                *[value for key, value in pairs if key is None],
                **{key.name: value for key, value in pairs if key is not None},
            )
        )
    except Exception as error:
        raise call.error(
            f"`{call.function.name}` from context= failed: {type(error).__name__}: {error}"
        ) from error
    result = np.broadcast_to(result, size) if result.ndim == 0 else result
    if result.ndim > 2 or len(result) != size:
        raise call.error(
            f"`{call.function.name}` must return one value for each of the {size:,} units, but it "
            f"returned the shape {result.shape}."
        )
    return result
