"""The compiled loops inside NumPy's and SciPy's ufuncs, for the interpreter to call.

NumPy offers them to just-in-time compilers, in a capsule whose name changes with its layout.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np

from lbsurv.kernel.tracing import Untraceable

_LAYOUT = b"numpy_1.24_ufunc_call_info"


class _Description(ctypes.Structure):
    """The first fields of the C structure in which NumPy describes a loop."""

    _fields_ = (
        ("loop", ctypes.c_void_p),
        ("context", ctypes.c_void_p),
        ("data", ctypes.c_void_p),
        ("needs_python", ctypes.c_bool),
    )


@cache
def _capsule(ufunc: Any) -> Any:
    """Return the capsule of the loop over doubles. It is kept, since it owns the description."""
    double = np.dtype(float)
    _, capsule = ufunc._resolve_dtypes_and_context((double,) * ufunc.nargs, casting="no")
    ufunc._get_strided_loop(capsule, fixed_strides=(double.itemsize,) * ufunc.nargs)
    return capsule


@cache
def loop_address(ufunc: np.ufunc) -> int:
    """Return the address of three words: the loop over contiguous doubles, its context and data."""
    signature = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    try:
        get_pointer = signature(("PyCapsule_GetPointer", ctypes.pythonapi))
        address = get_pointer(_capsule(ufunc), _LAYOUT)
    except (AttributeError, TypeError, ValueError) as error:
        raise Untraceable(f"NumPy does not lend the loop of {ufunc.__name__}") from error
    if _Description.from_address(address).needs_python:
        raise Untraceable(f"{ufunc.__name__} needs Python")
    return int(address)
