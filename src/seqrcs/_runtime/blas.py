"""In-place BLAS-3 on views of a larger array, with the GIL released.

`scipy.linalg.blas` copies any operand that is not contiguous and `numpy.matmul` cannot accumulate,
so these call the routines that `scipy.linalg.cython_blas` exports.
"""

import ctypes
from functools import cache, lru_cache
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack, get_lapack_funcs

from .blocks import unit_stride_axis
from .types import Array

_PREFIXES = {"f": "s", "d": "d", "F": "c", "D": "z"}
_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def _capsule(name: str, type_char: str) -> Any:
    name = _PREFIXES[type_char] + name
    return cython_blas.__pyx_capi__.get(name) or cython_lapack.__pyx_capi__[name]


def address(name: str, type_char: str) -> int:
    """Return where a routine of BLAS or LAPACK is in memory."""
    capsule = _capsule(name, type_char)
    return int(_capsule_pointer(capsule, _capsule_name(capsule)))


@cache
def _routine(name: str, type_char: str) -> Any:
    signature = _capsule_name(_capsule(name, type_char))
    prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * signature.count(b"*"))
    integer = ctypes.c_int if b" int *" in signature else ctypes.c_int64
    return prototype(address(name, type_char)), integer


@cache
def lapack(name: str, dtype: np.dtype[Any]) -> Any:
    """Return SciPy's wrapper of a LAPACK routine for the given type."""
    return get_lapack_funcs(name, dtype=dtype)


@cache
def _constant(value: int, type_char: str) -> bytes:
    return np.array(value, dtype=type_char).tobytes()


@lru_cache(4096)
def _by_reference(value: int, integer: Any) -> bytes:
    if integer(value).value != value:
        raise ValueError(f"a dimension of {value} exceeds the integers of SciPy's BLAS")
    return bytes(integer(value))


def _call(name: str, type_char: str, *arguments: bytes | int | Array) -> None:
    routine, integer = _routine(name, type_char)
    pointers: list[Any] = []
    for argument in arguments:
        if isinstance(argument, int):
            pointers.append(_by_reference(argument, integer))
        elif isinstance(argument, bytes):
            pointers.append(argument)
        elif argument.dtype.char == type_char:
            pointers.append(argument.ctypes.data)
        else:
            raise TypeError(f"BLAS operands mix the types {argument.dtype} and {type_char!r}")
    routine(*pointers)


def _layout(matrix: Array) -> tuple[bool, int]:
    """Return whether Fortran sees the transpose of `matrix`, and its leading dimension."""
    axis = unit_stride_axis(matrix)
    if axis is None:
        raise ValueError("a BLAS operand needs unit stride along one axis")
    shape, leap = matrix.shape, matrix.strides[1 - axis] // matrix.itemsize
    return axis == 1, max(leap if shape[1 - axis] > 1 else 0, shape[axis], 1)


def upper_part(matrix: Array) -> Array:
    """Zero the entries below the diagonal in place, in a fraction of `numpy.triu`'s time."""
    if (below := matrix[1:]).size:
        (flipped, ld), zero = _layout(below), _constant(0, matrix.dtype.char)
        shape = (below.T if flipped else below).shape
        _call("laset", matrix.dtype.char, b"U" if flipped else b"L", *shape, zero, zero, below, ld)
    return matrix


def subtract_product(C: Array, A: Array, B: Array) -> None:
    """Compute ``C -= A @ B``."""
    if C.size == 0 or A.shape[1] == 0:
        return
    flipped, ldc = _layout(C)
    if flipped:
        C, A, B = C.T, B.T, A.T
    (flip_a, lda), (flip_b, ldb) = _layout(A), _layout(B)
    char = C.dtype.char
    _call(
        "gemm", char, b"T" if flip_a else b"N", b"T" if flip_b else b"N", *C.shape, A.shape[1],
        _constant(-1, char), A, lda, B, ldb, _constant(1, char), C, ldc,
    )  # fmt: skip


def solve_triangular_in_place(T: Array, B: Array, *, lower: bool, unit: bool = False) -> None:
    """Overwrite B with ``inv(T) @ B``, reading one triangle of T."""
    _apply_triangle("trsm", T, B, lower, unit)


def multiply_triangular_in_place(T: Array, B: Array, *, lower: bool) -> None:
    """Overwrite B with ``T @ B``, reading one triangle of T."""
    _apply_triangle("trmm", T, B, lower, False)


def _apply_triangle(routine: str, T: Array, B: Array, lower: bool, unit: bool) -> None:
    if B.size == 0:
        return
    (flip_b, ldb), (flip_t, ldt) = _layout(B), _layout(T)
    char = B.dtype.char
    _call(
        routine, char, b"R" if flip_b else b"L", b"L" if lower != flip_t else b"U",
        b"N" if flip_b == flip_t else b"T", b"U" if unit else b"N",
        *(B.T if flip_b else B).shape, _constant(1, char), T, ldt, B, ldb,
    )  # fmt: skip
