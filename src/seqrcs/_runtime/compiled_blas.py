"""BLAS and LAPACK for kernels, which then need neither loops of their own nor the GIL.

A kernel gets the routines' addresses as an argument, so its cached code holds none of them.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from .blas import address
from .jit import helper
from .noise import PIECE
from .types import Array

COPY, GEMV, GEMM, TRMM, TRTRI, LARFG, SWAP = range(7)
"""Places in the array that `routines` returns."""

PLAIN, TRANSPOSED, ADJOINT, RIGHT, LOWER, UPPER, UNIT = b"NTCRLUU"
"""The letters that the routines take. PLAIN is also the opposite of a UNIT diagonal."""


@cache
def routines(dtype: np.dtype[Any]) -> Array:
    """Return the addresses of the routines for a type."""
    names = "copy", "gemv", "gemm", "trmm", "trtri", "larfg", "swap"
    return np.array([address(name, dtype.char) for name in names], np.uintp)


def call(routine: Any, arguments: tuple[Any, ...]) -> None:
    """Call a routine with arrays, which it sees in Fortran order, and scalars, which it only reads.

    Integers and letters go as 64 bits, and a little-endian machine finds narrower ones there too.
    This body runs only if compiling is switched off.
    """
    held = [np.asarray(argument) for argument in arguments]
    prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(held))
    prototype(int(routine))(*(array.ctypes.data for array in held))


@helper
def squared_length(vector: Array) -> float:
    """Return a squared norm in double precision. Unlike BLAS, it sums in pieces."""
    total, size, step = 0.0, np.uint64(len(vector)), np.uint64(PIECE)
    for first in range(np.uint64(0), size, step):
        part = 0.0
        for i in range(first, min(first + step, size)):
            part += (vector[i] * vector[i].conjugate()).real
        total += part
    return total


@type_callable(call)  # type: ignore[untyped-decorator]
def _typed(_: Any) -> Any:
    return lambda routine, arguments: types.void


@lower_builtin(call, types.Integer, types.BaseTuple)  # type: ignore[untyped-decorator]
def _lowered(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pointers = []
    for kind, value in zip(
        signature.args[1], cgutils.unpack_tuple(builder, values[1]), strict=True
    ):
        if isinstance(kind, types.Array):
            pointer = context.make_array(kind)(context, builder, value).data
        else:
            pointer = cgutils.alloca_once_value(builder, value)
        pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
    prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
    builder.call(builder.inttoptr(values[0], prototype.as_pointer()), pointers)
    return context.get_dummy_value()
