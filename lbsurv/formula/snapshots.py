"""Copies of the caller's variables and functions, so that later changes do not reach a fit."""

import contextlib
import copy
import datetime
import importlib
import sysconfig
from collections.abc import Iterator
from dataclasses import dataclass
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from lbsurv.errors import pass_on_interruption

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


@dataclass(frozen=True)
class ModuleByName:
    """A module that a formula uses, in a form that can be pickled."""

    module_name: str

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "module_name":
            raise AttributeError(name)
        return getattr(importlib.import_module(self.module_name), name)


def _global_names(code: CodeType) -> Iterator[str]:
    """Yield every name that the code, or a function nested in it, may look up as a global."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _global_names(constant)


def _is_callers_function(value: Any) -> bool:
    """Return whether this is a Python function from outside the installed libraries."""
    return isinstance(value, FunctionType) and not value.__code__.co_filename.startswith(_INSTALLED)


def _copied(value: Any, copies: dict[int, Any]) -> Any:
    """Return a deep copy, or else the value itself. `copies` holds those made so far, by id."""
    if id(value) in copies:
        return copies[id(value)]
    if _is_callers_function(value):
        return _copied_function(value, copies)
    try:
        return copy.deepcopy(value, copies)
    except Exception as error:  # Modules, connections and the like have no copy.
        pass_on_interruption(error)
        return value


def _copied_function(function: FunctionType, copies: dict[int, Any]) -> FunctionType:
    """Return the same code with its own copies of the globals, closure and defaults it reads."""
    closure = function.__closure__ or ()
    cells = tuple(CellType() for _ in closure)
    namespace = dict(function.__globals__)
    duplicate = FunctionType(function.__code__, namespace, function.__name__, None, cells)
    # It is registered first, as it may refer to itself.
    copies[id(function)] = duplicate
    used_names = set(_global_names(function.__code__)) & namespace.keys()
    namespace.update({name: _copied(namespace[name], copies) for name in used_names})
    for cell, original in zip(cells, closure, strict=True):
        with contextlib.suppress(ValueError):  # The variable has not been assigned yet.
            cell.cell_contents = _copied(original.cell_contents, copies)
    duplicate.__defaults__ = _copied(function.__defaults__, copies)
    duplicate.__kwdefaults__ = _copied(function.__kwdefaults__, copies)
    vars(duplicate).update(vars(function))
    return duplicate


class FrozenFunction:
    """A function with the variables that it reads as they are now. It pickles as the original."""

    def __init__(self, function: FunctionType) -> None:
        self._original = function
        self._copy = _copied(function, {})
        self.__name__ = function.__name__

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self._copy(*args, **options)

    def __reduce__(self) -> tuple[type, tuple[FunctionType]]:
        return type(self), (self._original,)

    def __deepcopy__(self, copies: dict[int, Any]) -> "FrozenFunction":
        return self


def snapshot(value: Any) -> Any:
    """Return a stand-in for one of the caller's values, which later changes do not reach."""
    if isinstance(value, ModuleType):
        return ModuleByName(value.__name__)
    if _is_callers_function(value):
        return FrozenFunction(value)
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return value[()]
    # Columns of dates are read as timestamps, which do not mix with a plain date.
    if type(value) is datetime.date:
        return pd.Timestamp(value)
    return _copied(value, {})
