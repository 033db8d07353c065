"""A traced formula, ready to run on a batch of parameters and on columns of rows."""

import ctypes
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from functools import cache
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from lbsurv.errors import pass_on_interruption, warn
from lbsurv.kernel.assembler import Assembly
from lbsurv.kernel.instructions import INSTRUCTION_WORDS, Section
from lbsurv.kernel.tracing import Trace

# Makes its inputs in the trace, and returns its outputs: numbers, or symbols that rows share.
Formula = Callable[[Trace], Sequence[Any]]

_CACHE_LINE = 64
_MOST_PROGRAMS = 1000
_programs: OrderedDict[Hashable, "Program | None"] = OrderedDict()
_compiling = threading.RLock()
if hasattr(os, "register_at_fork"):
    # A child forked halfway would find LLVM's own locks taken.
    os.register_at_fork(
        before=_compiling.acquire,
        after_in_parent=_compiling.release,
        after_in_child=_compiling.release,
    )


def _address(array: NDArray[Any]) -> int:
    """Of a new, contiguous array; several times faster than its `ctypes.data`."""
    return ctypes.addressof(ctypes.c_char.from_buffer(array.data))


def _agrees_with_numpy(run: Callable[..., None]) -> bool:
    """On a small program with arithmetic, a choice, NumPy's own loops and a sum over rows."""

    def terms(slope: Any, x: Any) -> Any:
        chosen = np.where(x < slope, np.exp(slope * x) - x, np.log1p(abs(x)) / slope)
        return np.add.reduce(np.maximum(chosen, 0.3) * np.arctan2(x, slope), axis=-1, keepdims=True)

    slopes, x = np.array([[0.5], [-1.5], [2.0]]), np.linspace(-2, 3, 45)
    program = Program(lambda trace: [terms(trace.parameter(), trace.column())], run)
    return np.allclose(program(slopes, Columns([x[None, None]])), terms(slopes, x), 1e-12, 0)


@cache
def interpreter() -> Callable[..., None] | None:
    """None if the user declines it, llvmlite is absent, the system forbids generated code, or that
    code gives a wrong answer."""
    if os.environ.get("LBSURV_KERNEL") == "0" or ctypes.sizeof(ctypes.c_void_p) != 8:
        return None
    try:
        from lbsurv.kernel.interpreter import compile_interpreter

        run = compile_interpreter()
        if _agrees_with_numpy(run):
            return run
        warn(
            "lbsurv's compiled code gave a wrong answer here, so NumPy does its work.", UserWarning
        )
    except Exception as error:
        pass_on_interruption(error)
    return None


class Columns:
    """Arrays (samples, columns, rows) of doubles. A single sample serves all members of a batch."""

    def __init__(self, arrays: Sequence[NDArray[Any]]) -> None:
        self.arrays = [np.ascontiguousarray(array, float) for array in arrays]
        (self.n_rows,) = {array.shape[2] for array in arrays} or {0}
        (self.n_samples,) = {len(array) for array in arrays} - {1} or {1}
        table = []
        for array in self.arrays:
            first, (n_samples, count, _), length = array.ctypes.data, array.shape, 8 * self.n_rows
            table += [(first + i * length, count * length * (n_samples > 1)) for i in range(count)]
        self.count, self._table = len(table), np.array(table, np.int64)
        self.address = self._table.ctypes.data

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.arrays,)


_NO_COLUMNS = Columns([])


class Program:
    """One `by_row` has an output for each row, and is run by `for_each_row`."""

    def __init__(self, formula: Formula, run: Callable[..., None], by_row: bool = False) -> None:
        trace = Trace()
        with np.errstate(all="ignore"):
            outputs = [trace.place(output) for output in formula(trace)]
        assembly, (n_parameters, n_columns) = Assembly(trace, outputs, by_row), trace.n_inputs
        self._run, self._n_outputs = run, len(outputs)
        self._inputs = n_parameters, n_columns + by_row * len(outputs)
        self.steps_per_row = len(assembly.sections[Section.ROWS]) // INSTRUCTION_WORDS
        self._n_words = (assembly.n_bytes + _CACHE_LINE) // 8
        self._code = [np.array(section, np.int64) for section in assembly.sections]
        self._sections = np.array([_address(section) for section in self._code], np.int64)
        self._address = _address(self._sections)

    def __reduce__(self) -> NoReturn:
        raise TypeError("A program holds addresses, so it cannot leave its process.")

    def __call__(
        self,
        parameters: NDArray[Any],
        columns: Columns = _NO_COLUMNS,
        samples: NDArray[Any] | None = None,
    ) -> NDArray[Any]:
        """(batch, outputs). `samples` gives each member's sample, by default its own place."""
        parameters = np.array(parameters, float, order="C")
        batch, n_parameters = parameters.shape
        outputs = np.empty((batch, self._n_outputs))
        if not batch:
            return outputs
        # Machine code checks no bounds.
        if (n_parameters, columns.count) != self._inputs:
            raise ValueError("These are not the inputs that were traced.")
        if columns.n_samples == 1:
            samples = np.zeros(batch, np.int64)
        else:
            every = np.arange(columns.n_samples, dtype=np.int64)
            samples = (every if samples is None else every[samples]).reshape(batch)
        registers = np.zeros(self._n_words)
        arguments = (
            self._address,
            -(-_address(registers) // _CACHE_LINE) * _CACHE_LINE,
            batch,
            _address(parameters) if n_parameters else 0,
            n_parameters,
            _address(outputs),
            self._n_outputs,
            columns.address,
            columns.n_rows,
            _address(samples),
        )
        try:
            self._run(*arguments)
        except SystemError as error:
            # A loop has raised, as SciPy's do under special.errstate.
            raise (error.__cause__ or error) from None
        return outputs

    def for_each_row(
        self, parameters: NDArray[Any], arrays: Sequence[NDArray[Any]]
    ) -> NDArray[Any]:
        """(batch, outputs, rows), from the arrays of some `Columns`."""
        outputs = np.empty((len(parameters), self._n_outputs, arrays[0].shape[2]))
        self(parameters, Columns([*arrays, outputs]))
        return outputs


def program_for(key: Hashable, formula: Formula, by_row: bool = False) -> Program | None:
    """The formula's program, or None if it must be left to NumPy. `key` holds all it depends on."""
    with _compiling:
        run = interpreter()
    if run is None:
        return None
    try:
        return _programs[key]
    except KeyError:
        pass
    try:
        program = Program(formula, run, by_row)
    except Exception as error:
        # A user's formula may do anything. If it is at fault, NumPy will say so.
        pass_on_interruption(error)
        program = None
    _programs[key] = program
    if len(_programs) > _MOST_PROGRAMS:
        _programs.popitem(last=False)
    return program


class ProgramStore(dict[Any, Any]):
    """An object's programs. A copy in another process starts empty, and looks them up again."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()
