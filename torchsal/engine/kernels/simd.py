"""Explicit SIMD vectors and raw pointers for numba kernels.

Numba's auto-vectoriser cannot keep a row of sums in registers across a loop over spikes, and its
arrays are reference-counted on every call. These are plain LLVM vectors, which LLVM splits to fit
any CPU. Nothing here checks bounds: callers pad their arrays.

Operators work lane by lane, between two vectors or a vector and a scalar on its right.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

#: AVX-512 has 32 registers of 16 floats. Other CPUs have a quarter of that room.
HAS_WIDE_REGISTERS = bool(binding.get_host_cpu_features().get("avx512f"))


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        lane = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(lane, vector.lanes))


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    """Emit a call to one of LLVM's own intrinsics."""
    signature = ir.FunctionType(result, [each.type for each in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


def _broadcast(context: Any, builder: Any, value: Any, source: Any, vector: Vector) -> Any:
    if isinstance(source, Vector):
        return value
    empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
    scalar = context.cast(builder, value, source, vector.dtype)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    zeros = ir.Constant(ir.VectorType(ir.IntType(32), vector.lanes), None)
    return builder.shuffle_vector(first, empty, zeros)


@intrinsic
def pointer(_typing: Any, memory: Any, offset: Any) -> Any:
    """Point ``offset`` elements into a contiguous array, or past another pointer."""

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        start = args[0]
        if isinstance(memory, types.Array):
            start = context.make_array(memory)(context, builder, start).data
        return builder.gep(start, [args[1]])

    return types.CPointer(memory.dtype)(memory, types.intp), emit


@intrinsic(prefer_literal=True)
def load(_typing: Any, source: Any, offset: Any, lanes: Any) -> Any:
    """Read ``lanes`` elements, a constant, from ``source[offset]`` on."""
    if not isinstance(lanes, types.IntegerLiteral):
        return None
    vector = Vector(source.dtype, lanes.literal_value)

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        address = builder.gep(args[0], [args[1]])
        typed = builder.bitcast(address, context.get_value_type(vector).as_pointer())
        return builder.load(typed, align=1)

    return vector(source, types.intp, lanes), emit


@intrinsic
def store(_typing: Any, target: Any, offset: Any, vector: Any) -> Any:
    if target.dtype != vector.dtype:
        return None

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> None:
        address = builder.gep(args[0], [args[1]])
        builder.store(args[2], builder.bitcast(address, args[2].type.as_pointer()), align=1)

    return types.void(target, types.intp, vector), emit


@intrinsic
def prefetch(_typing: Any, source: Any, offset: Any) -> Any:
    """Ask for a cache line that will be needed soon. The address need not be valid."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> None:
        address = builder.bitcast(builder.gep(args[0], [args[1]]), cgutils.voidptr_t)
        hints = [ir.IntType(32)(each) for each in (0, 2, 1)]  # data to read, into the second level
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, *hints)

    return types.void(source, types.intp), emit


def _masked(builder: Any, action: str, address: Any, count: Any, values: Any) -> Any:
    """Load or store the first ``count`` lanes of floats. A load fills up from ``values``."""
    vector, lanes, whole = values.type, values.type.count, ir.IntType(32)
    mask = builder.sub(builder.shl(ir.IntType(64)(1), count), ir.IntType(64)(1))
    mask = builder.trunc(mask, ir.IntType(lanes))
    mask = builder.bitcast(mask, ir.VectorType(ir.IntType(1), lanes))
    where = [builder.bitcast(address, vector.as_pointer()), whole(4), mask]
    name = f"llvm.masked.{action}.v{lanes}f32.p0"
    if action == "load":
        return _call(builder, name, vector, *where, values)
    return _call(builder, name, ir.VoidType(), values, *where)


@intrinsic
def load_first(_typing: Any, source: Any, offset: Any, count: Any, others: Any) -> Any:
    """Read fewer floats than a vector has lanes, and touch no memory beyond them."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return _masked(builder, "load", builder.gep(args[0], [args[1]]), *args[2:])

    return others(source, types.intp, types.int64, others), emit


@intrinsic
def store_first(_typing: Any, target: Any, offset: Any, count: Any, vector: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> None:
        _masked(builder, "store", builder.gep(args[0], [args[1]]), *args[2:])

    return types.void(target, types.intp, types.int64, vector), emit


@intrinsic(prefer_literal=True)
def full(_typing: Any, value: Any, dtype: Any, lanes: Any) -> Any:
    if not isinstance(lanes, types.IntegerLiteral):
        return None
    vector = Vector(dtype.instance_type, lanes.literal_value)

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return _broadcast(context, builder, args[0], value, vector)

    return vector(value, dtype, lanes), emit


@intrinsic
def convert(_typing: Any, vector: Any, dtype: Any) -> Any:
    """Convert each lane's value, as C would."""
    old, new = vector.dtype, dtype.instance_type
    result = Vector(new, vector.lanes)
    signed = getattr(old, "signed", False)
    if old == new:
        instruction = "bitcast"
    elif isinstance(new, types.Float) and isinstance(old, types.Float):
        instruction = "fpext" if old.bitwidth < new.bitwidth else "fptrunc"
    elif isinstance(new, types.Float):
        instruction = "sitofp" if signed else "uitofp"
    elif isinstance(old, types.Float):
        instruction = "fptosi"
    elif old == types.boolean or old.bitwidth < new.bitwidth:
        instruction = "sext" if signed else "zext"
    else:
        instruction = "trunc"

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(args[0], context.get_value_type(result))

    return result(vector, dtype), emit


@intrinsic
def reinterpret(_typing: Any, vector: Any, dtype: Any) -> Any:
    """Read the same bits as lanes of another type."""
    new = dtype.instance_type
    result = Vector(new, vector.lanes * vector.dtype.bitwidth // new.bitwidth)

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(result))

    return result(vector, dtype), emit


@intrinsic
def where(_typing: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    vector = chosen if isinstance(chosen, Vector) else otherwise

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        first = _broadcast(context, builder, args[1], chosen, vector)
        second = _broadcast(context, builder, args[2], otherwise, vector)
        return builder.select(args[0], first, second)

    return vector(mask, chosen, otherwise), emit


@intrinsic
def reciprocal(_typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.fdiv(ir.Constant(context.get_value_type(vector), 1.0), args[0])

    return vector(vector), emit


def _in_halves(builder: Any, left: Any, right: Any) -> Any:
    """AVX2's own instruction. LLVM finds it for one product, but not for a chain of them."""
    lanes = left.type.count
    if lanes == 16:
        return _call(builder, "llvm.x86.avx2.pmulhu.w", left.type, left, right)

    def picked(first: Any, second: Any, places: range) -> Any:
        mask = ir.Constant(ir.VectorType(ir.IntType(32), len(places)), list(places))
        return builder.shuffle_vector(first, second, mask)

    low, high = (
        _in_halves(builder, picked(left, left, half), picked(right, right, half))
        for half in (range(lanes // 2), range(lanes // 2, lanes))
    )
    return picked(low, high, range(lanes))


@intrinsic
def high_product(_typing: Any, left: Any, right: Any) -> Any:
    """The upper half of each product of uint16: that of two fractions of 2¹⁶."""

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        other = _broadcast(context, builder, args[1], right, left)
        if "+avx2" in context.codegen().magic_tuple()[2]:
            return _in_halves(builder, args[0], other)
        wide = ir.VectorType(ir.IntType(32), left.lanes)
        product = builder.mul(builder.zext(args[0], wide), builder.zext(other, wide))
        upper = builder.lshr(product, ir.Constant(wide, [16] * left.lanes))
        return builder.trunc(upper, other.type)

    return left(left, right), emit


@intrinsic
def bits(_typing: Any, mask: Any) -> Any:
    """Return a comparison's outcome as an integer, lane i in bit i."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(args[0], ir.IntType(mask.lanes)), ir.IntType(64))

    return types.int64(mask), emit


@intrinsic
def count_bits(_typing: Any, value: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.ctpop(args[0])

    return types.int64(types.int64), emit


@intrinsic
def lowest_bit(_typing: Any, value: Any) -> Any:
    """The position of the lowest set bit."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(0))

    return types.int64(types.int64), emit


def _define(symbol: Callable[..., Any], for_integers: str, for_floats: str = "") -> None:
    # Lowered in place: an overload would be compiled as a function for each pair of types.
    comparison = for_integers in ("<", ">")

    @type_callable(symbol)
    def _result_type(_context: Any) -> Any:
        def typer(left: Any, right: Any) -> Any:
            if isinstance(left, Vector) and (left == right or isinstance(right, types.Number)):
                return Vector(types.boolean, left.lanes) if comparison else left
            return None

        return typer

    @lower_builtin(symbol, Vector, Vector)
    @lower_builtin(symbol, Vector, types.Number)
    def _emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right = signature.args
        is_float = isinstance(left.dtype, types.Float)
        operands = args[0], _broadcast(context, builder, args[1], right, left)
        if comparison:
            if is_float:
                return builder.fcmp_ordered(for_integers, *operands)
            compare = builder.icmp_signed if left.dtype.signed else builder.icmp_unsigned
            return compare(for_integers, *operands)
        if is_float:
            return getattr(builder, for_floats)(*operands, flags=["contract"])
        return getattr(builder, for_integers)(*operands)


_define(operator.add, "add", "fadd")
_define(operator.sub, "sub", "fsub")
_define(operator.mul, "mul", "fmul")
_define(operator.and_, "and_")
_define(operator.or_, "or_")
_define(operator.xor, "xor")
_define(operator.lshift, "shl")
_define(operator.rshift, "lshr")  # fills with zeros, whatever the sign
_define(operator.lt, "<")
_define(operator.gt, ">")
