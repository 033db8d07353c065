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

# In bytes. The registers start at a multiple of it.
_CACHE_LINE = 64
# The cap on the programs that are kept. The oldest goes first.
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
    """Return the address of a new, contiguous array, several times faster than `ctypes.data`."""
    return ctypes.addressof(ctypes.c_char.from_buffer(array.data))


def _agrees_with_numpy(run: Callable[..., None]) -> bool:
    """Test the interpreter on a program with arithmetic, a choice, a NumPy loop and a row sum."""

    def terms(slope: Any, x: Any) -> Any:
        chosen = np.where(x < slope, np.exp(slope * x) - x, np.log1p(abs(x)) / slope)
        return np.add.reduce(np.maximum(chosen, 0.3) * np.arctan2(x, slope), axis=-1, keepdims=True)

    slopes = np.array([[0.5], [-1.5], [2.0]])
    x = np.linspace(-2, 3, 45)
    program = Program(lambda trace: [terms(trace.parameter(), trace.column())], run)
    by_kernel = program(slopes, Columns([x[None, None]]))
    return np.allclose(by_kernel, terms(slopes, x), rtol=1e-12, atol=0)


@cache
def interpreter() -> Callable[..., None] | None:
    """Return the compiled interpreter, or None if NumPy must do the work.

    It is None if the user declines it, llvmlite is absent, the system forbids generated code, or
    that code gives a wrong answer.
    """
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


def _common_size(sizes: set[int], default: int) -> int:
    """Return the one size in the set. Several raise a ValueError, as the arrays must agree."""
    if not sizes:
        return default
    (size,) = sizes
    return size


class Columns:
    """The rows' data for a program, with the table of addresses by which the interpreter reads it.

    Each array has the shape (samples, columns, rows). An array with a single sample serves all
    members of a batch.
    """

    def __init__(self, arrays: Sequence[NDArray[Any]]) -> None:
        self.arrays = [np.ascontiguousarray(array, float) for array in arrays]
        self.n_rows = _common_size({array.shape[2] for array in arrays}, default=0)
        self.n_samples = _common_size({len(array) for array in arrays} - {1}, default=1)

        # For each column: its address in the first sample, and the bytes from sample to sample.
        table = []
        column_bytes = 8 * self.n_rows
        for array in self.arrays:
            first = array.ctypes.data
            n_samples, n_columns, _ = array.shape
            sample_bytes = n_columns * column_bytes if n_samples > 1 else 0
            table += [(first + i * column_bytes, sample_bytes) for i in range(n_columns)]
        self.count = len(table)
        self._table = np.array(table, np.int64)
        self.address = self._table.ctypes.data

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.arrays,)


_NO_COLUMNS = Columns([])


class Program:
    """A formula that has been traced and assembled, for the interpreter `run`.

    A program is called to get its outputs for each member of a batch. One that is `by_row` has
    outputs for each row instead, and is run by `for_each_row`.
    """

    def __init__(self, formula: Formula, run: Callable[..., None], by_row: bool = False) -> None:
        trace = Trace()
        with np.errstate(all="ignore"):
            outputs = [trace.place(output) for output in formula(trace)]
        assembly = Assembly(trace, outputs, by_row)
        n_parameters, n_columns = trace.n_inputs
        if by_row:
            # The outputs are written to further columns.
            n_columns += len(outputs)
        self._run = run
        self._n_outputs = len(outputs)
        self._n_inputs = (n_parameters, n_columns)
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
        """Return the outputs (batch, outputs) at the parameters (batch, parameters).

        `samples` says which sample of the columns each member reads. By default member i reads
        sample i.
        """
        parameters = np.array(parameters, float, order="C")
        batch, n_parameters = parameters.shape
        outputs = np.empty((batch, self._n_outputs))
        if not batch:
            return outputs
        # Machine code checks no bounds.
        if (n_parameters, columns.count) != self._n_inputs:
            raise ValueError("These are not the inputs that were traced.")
        if columns.n_samples == 1:
            samples = np.zeros(batch, np.int64)
        else:
            all_samples = np.arange(columns.n_samples, dtype=np.int64)
            samples = all_samples if samples is None else all_samples[samples]
            samples = samples.reshape(batch)
        registers = np.zeros(self._n_words)
        # Round up to the start of a cache line.
        registers_address = -(-_address(registers) // _CACHE_LINE) * _CACHE_LINE
        arguments = (
            self._address,
            registers_address,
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
        """Return the outputs (batch, outputs, rows), for arrays such as `Columns` takes."""
        outputs = np.empty((len(parameters), self._n_outputs, arrays[0].shape[2]))
        self(parameters, Columns([*arrays, outputs]))
        return outputs


def program_for(key: Hashable, formula: Formula, by_row: bool = False) -> Program | None:
    """Return the formula's program, or None if it must be left to NumPy.

    The answer is cached under `key`, which must hold everything that the formula depends on.
    """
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
    """Holds an object's programs. A copy in another process starts empty, and looks them up."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()
