"""A Numba type for eight floats in one vector register, one for each of eight followers.

Code written for one follower with `get`, `put` and arithmetic then runs eight at once, whatever
the compiler's loop vectoriser makes of it. LLVM splits the vectors on narrower processors.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from pyomo_bighype.followers.newton.kernel.plan import LANES

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


lanes = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    start = builder.gep(data, [builder.mul(index, index.type(LANES))])
    return builder.bitcast(start, _VECTOR.as_pointer())


def _vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """The value itself, or a number in every lane."""
    if kind == lanes:
        return value
    number, index = context.cast(builder, value, kind, types.float64), ir.IntType(32)
    first = builder.insert_element(_VECTOR(ir.Undefined), number, index(0))
    return builder.shuffle_vector(first, first, ir.VectorType(index, LANES)([0] * LANES))


@intrinsic
def get(_: Any, array: Any, index: Any) -> Any:
    """array[8 * index : 8 * index + 8]"""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8, typ=_VECTOR)

    return lanes(array, index), generate


@intrinsic
def put(_: Any, array: Any, index: Any, value: Any) -> Any:
    """array[8 * index : 8 * index + 8] = value"""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vector = _vector(context, builder, args[2], signature.args[2])
        builder.store(vector, _address(context, builder, signature, args), align=8)

    return types.void(array, index, value), generate


def _lanewise(emit: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def operation(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return emit(
                builder, *(_vector(context, builder, *a) for a in zip(args, signature.args))
            )

        return lanes(left, right), generate

    return operation


def _magnitude(builder: Any, a: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, _VECTOR(None)), builder.fneg(a), a)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", b, a), b, a)


def _safe_pivot(builder: Any, pivot: Any, least: Any) -> Any:
    tiny = builder.fcmp_ordered("<", _magnitude(builder, pivot), _magnitude(builder, least))
    return builder.select(tiny, least, pivot)


@intrinsic
def any_less(_: Any, left: Any, right: Any) -> Any:
    """Whether left < right in some lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b = (_vector(context, builder, *pair) for pair in zip(args, signature.args))
        bits = builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(left, right), generate


larger = _lanewise(_larger)
smaller = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", b, a), b, a))
larger_magnitude = _lanewise(lambda builder, a, b: _larger(builder, a, _magnitude(builder, b)))
is_less = _lanewise(lambda builder, a, b: builder.uitofp(builder.fcmp_ordered("<", a, b), _VECTOR))
safe_pivot = _lanewise(_safe_pivot)


def _define(symbol: Any, instruction: str) -> None:
    operation = _lanewise(
        lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"])
    )

    @overload(symbol)
    def choose(left, right):  # type: ignore[no-untyped-def]  # Numba compares the signatures
        if lanes in (left, right):
            return lambda left, right: operation(left, right)
        return None


for _symbol, _instruction in (
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
):
    _define(_symbol, _instruction)
