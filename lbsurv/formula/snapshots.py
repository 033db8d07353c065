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
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _global_names(constant)


def _is_callers_function(value: Any) -> bool:
    return isinstance(value, FunctionType) and not value.__code__.co_filename.startswith(_INSTALLED)


def _copied(value: Any, copies: dict[int, Any]) -> Any:
    if id(value) in copies:
        return copies[id(value)]
    if not _is_callers_function(value):
        try:
            return copy.deepcopy(value, copies)
        except Exception as error:  # Modules, connections and the like have no copy.
            pass_on_interruption(error)
            return value
    cells = tuple(CellType() for _ in value.__closure__ or ())
    names = dict(value.__globals__)
    twin = copies[id(value)] = FunctionType(value.__code__, names, value.__name__, None, cells)
    used = set(_global_names(value.__code__)) & names.keys()
    names.update({name: _copied(names[name], copies) for name in used})
    for cell, original in zip(cells, value.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # The variable has not been assigned yet.
            cell.cell_contents = _copied(original.cell_contents, copies)
    twin.__defaults__ = _copied(value.__defaults__, copies)
    twin.__kwdefaults__ = _copied(value.__kwdefaults__, copies)
    vars(twin).update(vars(value))
    return twin


class FrozenFunction:
    """A function with the variables that it reads as they are now. It pickles as the original."""

    def __init__(self, function: FunctionType) -> None:
        self._original, self._twin = function, _copied(function, {})
        self.__name__ = function.__name__

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self._twin(*args, **options)

    def __reduce__(self) -> tuple[type, tuple[FunctionType]]:
        return type(self), (self._original,)

    def __deepcopy__(self, copies: dict[int, Any]) -> "FrozenFunction":
        return self


def snapshot(value: Any) -> Any:
    if isinstance(value, ModuleType):
        return ModuleByName(value.__name__)
    if _is_callers_function(value):
        return FrozenFunction(value)
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return value[()]
    # Columns of dates are read as timestamps, which do not mix with a plain date.
    return pd.Timestamp(value) if type(value) is datetime.date else _copied(value, {})
