"""Vectors of 8 and of 16 float32 values for numba, which LLVM maps onto the processor's own.

The matrices of a patch group are too small for BLAS to pay off, and numba's loop vectoriser
does not keep a tile of sums in registers. Offsets count elements from the start of a
C-contiguous float32 array of any shape, and are not checked.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, njit, types
from numba.core import caching, cgutils
from numba.core.registry import cpu_target
from numba.extending import models, register_model

from napari_lowrank._typing import Array
from napari_lowrank.patches.kernels.guard import explaining_numba

LANES, WIDE = 8, 16
# Whether a wide vector is one register. With AVX2 it is two, and with NEON or SSE four.
WIDE_REGISTERS = "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2]


class _Cache(caching.FunctionCache):
    """numba's cache, but one that is damaged or cannot be written costs only the compiling."""

    def load_overload(self, *key: Any) -> Any:
        try:
            return super().load_overload(*key)
        except Exception:  # A damaged pickle can raise anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *entry: Any) -> None:
        with suppress(Exception):
            super().save_overload(*entry)


def _compiler(**flags: Any) -> Callable[[Any], Any]:
    # Kernels allocate nothing, so they can do without reference counting (_nrt).
    flags |= {"nogil": True, "error_model": "numpy", "_nrt": False}

    def compiled(function: Any) -> Any:
        dispatcher = njit(**flags)(function)
        if not flags.get("no_cpython_wrapper"):  # The helpers are compiled within a kernel.
            dispatcher.compile = explaining_numba()(dispatcher.compile)
        with suppress(RuntimeError, OSError):  # No folder can be written.
            dispatcher._cache = _Cache(function)
        return dispatcher

    return compiled


_UNWRAPPED = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
kernel: Any = _compiler()
helper: Any = _compiler(**_UNWRAPPED)
inlined: Any = _compiler(**_UNWRAPPED, forceinline=True)
intrinsic: Any = extending.intrinsic


def padded(size: int) -> int:
    """Round up to whole vectors."""
    return -(-size // LANES) * LANES


def buffer(*shape: int) -> Array:
    """Return aligned float32 zeros, with room behind them for a vector that overhangs."""
    size = math.prod(shape)
    memory = np.zeros(size + 3 * WIDE, np.float32)
    start = -(memory.ctypes.data // 4) % WIDE
    return memory[start : start + size].reshape(shape)


def buffer_of(values: Array) -> Array:
    """Copy values into a `buffer`."""
    copy = buffer(*values.shape)
    copy[...] = values
    return copy


class _Vector(types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes, self.llvm = lanes, ir.VectorType(ir.FloatType(), lanes)
        super().__init__(name=f"napari_lowrank.Vector{lanes}")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


def _is_buffer(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(data, [args[1]])


def _shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    order = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    return builder.shuffle_vector(first, second, order)


def _spread(builder: Any, scalar: Any, kind: Any) -> Any:
    empty = ir.Constant(kind, None)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return _shuffle(builder, first, empty, [0] * kind.count)


def _sources(vector: _Vector) -> tuple[Any, Any, Any]:
    """Return the functions that make a vector of this type."""

    def load(_: Any, array: Any, offset: Any) -> Any:
        """Read a value for each lane."""

        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            address = _address(context, builder, signature, args)
            return builder.load(builder.bitcast(address, vector.llvm.as_pointer()), align=4)

        return (vector(array, types.intp), build) if _is_buffer(array) else None

    def repeat(_: Any, array: Any, offset: Any) -> Any:
        """Read one value into every lane."""

        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            value = builder.load(_address(context, builder, signature, args))
            return _spread(builder, value, vector.llvm)

        return (vector(array, types.intp), build) if _is_buffer(array) else None

    def splat(_: Any, value: Any) -> Any:
        """Put a number in every lane."""

        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return _spread(builder, args[0], vector.llvm)

        return vector(types.float32), build

    return intrinsic(load), intrinsic(repeat), intrinsic(splat)


load, repeat, splat = _sources(_Vector(LANES))
load_wide, repeat_wide, splat_wide = _sources(_Vector(WIDE))


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Write a vector's values."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args)
        builder.store(args[2], builder.bitcast(address, vector.llvm.as_pointer()), align=4)

    return (types.none(array, types.intp, vector), build) if _is_buffer(array) else None


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a * b + c."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, name = ir.FunctionType(a.llvm, [a.llvm] * 3), f"llvm.fmuladd.v{a.lanes}f32"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)

    return a(a, a, a), build


@intrinsic
def below(_: Any, array: Any, offset: Any, limit: Any) -> Any:
    """Compare 64 values of an int32 array with a limit, and return a bit for each that is lower."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.VectorType(ir.IntType(32), 64)
        address = builder.bitcast(_address(context, builder, signature, args), kind.as_pointer())
        lower = builder.icmp_signed(
            "<", builder.load(address, align=4), _spread(builder, args[2], kind)
        )
        return builder.bitcast(lower, ir.IntType(64))

    return types.uint64(array, types.intp, types.int32), build


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """Return the place of the lowest bit that is set."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], cgutils.true_bit)

    return types.int64(types.uint64), build


def _binary(instruction: str) -> Any:
    def operation(_: Any, a: Any, b: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args)

        return a(a, a), build

    return intrinsic(operation)


add, subtract, multiply = _binary("fadd"), _binary("fsub"), _binary("fmul")


@intrinsic
def interleave(_: Any, a: Any, b: Any) -> Any:
    """Return (a0 b0 a1 b1 ...) as two vectors."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        order = [lane + source for lane in range(LANES) for source in (0, LANES)]
        halves = [_shuffle(builder, args[0], args[1], h) for h in (order[:LANES], order[LANES:])]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(a, 2)(a, a), build
