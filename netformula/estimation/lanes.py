"""A number for each draw of a block, as one value that compiled code keeps in vector registers.

numba does not reliably vectorise a short inner loop, so the vector is a type of its own here. Its
arithmetic is plain IEEE, lane by lane: no draw's numbers depend on its neighbours in the block.
Importing this module loads numba. Its cache does not notice a change here, so after one, touch
stacked_loops.py.
"""

from __future__ import annotations

import operator
from typing import Any

from llvmlite import ir  # type: ignore  # comes with numba, and ships no types
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 16
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="netformula_lanes")


_lanes = _Lanes()


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _vector(builder: Any, value: Any) -> Any:
    """Repeat a float in every lane, and leave a vector as it is."""
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(ir.Constant(_VECTOR, None), value, ir.IntType(32)(0))
    zeros = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
    return builder.shuffle_vector(first, first, zeros)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    row = builder.mul(arguments[1], builder.extract_value(array.shape, 1))
    place = builder.mul(builder.add(row, arguments[2]), row.type(LANES))
    return builder.bitcast(builder.gep(array.data, [place]), _VECTOR.as_pointer())


def _is_stack(array: Any) -> bool:
    return (array.dtype, array.ndim, array.layout) == (types.float64, 3, "C")


@intrinsic
def get(_: Any, array: Any, row: Any, column: Any) -> Any:
    """Return `array[row, column]`. The last axis must have `LANES` entries."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return (_lanes(array, types.intp, types.intp), emit) if _is_stack(array) else None


@intrinsic
def put(_: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    """Set `array[row, column]`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = _address(context, builder, signature, arguments)
        builder.store(_vector(builder, arguments[3]), place, align=8)
        return context.get_dummy_value()

    return (types.void(array, types.intp, types.intp, value), emit) if _is_stack(array) else None


@intrinsic
def zero(_: Any) -> Any:
    return _lanes(), lambda *_: ir.Constant(_VECTOR, None)


@intrinsic
def root(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, name = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.sqrt.v{LANES}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)

    return _lanes(_lanes), emit


def _binary(build: Any) -> Any:
    """Make a function of two vectors, either of which may be a float."""

    @intrinsic
    def apply(_: Any, first: Any, second: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return build(builder, *(_vector(builder, one) for one in arguments))

        return _lanes(*(one if one == _lanes else types.float64 for one in (first, second))), emit

    return apply


def _define(function: Any, instruction: str) -> None:
    apply = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b))

    @overload(function)
    def _(first, second):  # type: ignore[no-untyped-def]  # numba compares the two signatures
        return (lambda first, second: apply(first, second)) if _lanes in (first, second) else None


# Each gives its first argument if that is NaN.
larger = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), b, a))
smaller = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", b, a), b, a))

_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
