"""Translates a trace into the interpreter's instructions, and allocates their registers.

Values that no output needs are left out, and a product that is only added or summed shares one
instruction with that addition.
"""

import struct
from collections import Counter
from collections.abc import Sequence

from lbsurv.kernel.instructions import BETA_RESULTS, LANES, WIDTH, Operation, Section
from lbsurv.kernel.tracing import CONSTANT, ROWWISE, SHARED, SUMMED, Node, Trace
from lbsurv.kernel.ufunc_loops import loop_address

_REGISTER_BYTES = 8 * WIDTH
_RUNNING_SUM_BYTES = 8 * LANES
# The section of the program in which the values of each stage are computed.
_SECTIONS = {
    CONSTANT: Section.ONCE,
    SHARED: Section.BEFORE_GROUP,
    ROWWISE: Section.ROWS,
    SUMMED: Section.AFTER_GROUP,
}
# The merged instruction, by the operation and by which of its operands is the product.
_WITH_PRODUCT = {
    ("add", 0): "multiply_add",
    ("add", 1): "multiply_add",
    ("subtract", 0): "multiply_subtract",
    ("subtract", 1): "subtract_product",
    ("sum", 0): "sum_product",
}
_SUMS = ("sum", "sum_product")
_OPERATIONS = {operation.name.lower(): operation.value for operation in Operation}


def _count_uses(trace: Trace, outputs: Sequence[int]) -> Counter[int]:
    """Count how often each node is used. Nodes on which no output depends are absent."""
    uses = Counter(outputs)
    for place in reversed(range(len(trace.nodes))):
        if place in uses:
            _, operands, _ = trace.nodes[place]
            for operand in operands:
                uses[operand] += 1
    return uses


def _needed_nodes(trace: Trace, outputs: Sequence[int]) -> dict[int, Node]:
    """Return the nodes on which the outputs depend, in order, by their places in the trace.

    A product whose only use is an addition, a subtraction or a sum is merged into that use.
    """
    uses = _count_uses(trace, outputs)
    nodes = {place: trace.nodes[place] for place in sorted(uses)}
    stages = trace.stages
    for place, (name, operands, _) in list(nodes.items()):
        if name not in ("add", "subtract", "sum"):
            continue
        stage = ROWWISE if name == "sum" else stages[place]
        for side, operand in enumerate(operands):
            if uses[operand] == 1 and nodes[operand][0] == "multiply" and stages[operand] == stage:
                _, factors, _ = nodes.pop(operand)
                other_operands = operands[:side] + operands[side + 1 :]
                nodes[place] = (_WITH_PRODUCT[name, side], factors + other_operands, None)
                break
    return nodes


class Assembly:
    """The instructions that compute some outputs of a trace.

    `sections` holds the instructions of each `Section`, and `n_bytes` is the room that their
    registers need. With `by_row`, each output has a value for every row, which is stored in a
    column after the input columns.
    """

    def __init__(self, trace: Trace, outputs: Sequence[int], by_row: bool = False) -> None:
        self.sections: list[list[int]] = [[] for _ in Section]
        self.n_bytes = 0
        self._stages = trace.stages
        self._nodes = _needed_nodes(trace, outputs)
        # The offset of each node's register, and of the copy that spreads a shared value over rows.
        self._registers: dict[int, int] = {}
        self._spread_registers: dict[int, int] = {}
        # Rows' values take over each other's registers, so that their loop stays in the cache.
        self._free_registers: list[int] = []
        self._last_use: dict[int, int] = {}
        for place, (_, operands, _) in self._nodes.items():
            for operand in operands:
                self._last_use[operand] = place
        for place in outputs:
            self._last_use[place] = len(trace.nodes)

        for place, node in self._nodes.items():
            self._translate(place, node)
        self._emit_outputs(trace, outputs, by_row)
        for section in Section:
            self._emit(section, Operation.END, 0)

    def _emit_outputs(self, trace: Trace, outputs: Sequence[int], by_row: bool) -> None:
        """Emit the instructions that copy each output from its register to the caller's array."""
        _, n_columns = trace.n_inputs
        for number, place in enumerate(outputs):
            if by_row:
                assert trace.stages[place] != SUMMED
                column = n_columns + number
                self._emit(Section.ROWS, Operation.STORE, column, self._register_for_rows(place))
            else:
                assert trace.stages[place] != ROWWISE
                self._emit(Section.AFTER_GROUP, Operation.OUTPUT, number, self._registers[place])

    def _emit(
        self, section: Section, operation: int, target: int, a: int = 0, b: int = 0, c: int = 0
    ) -> None:
        self.sections[section] += operation, target, a, b, c

    def _reserve(self, n_bytes: int = _REGISTER_BYTES) -> int:
        """Set aside room among the registers, and return its offset."""
        offset = self.n_bytes
        self.n_bytes += n_bytes
        return offset

    def _register_for_rows(self, operand: int) -> int:
        """Return a register whose lanes hold the operand for consecutive rows.

        The lanes of a shared value belong to members of the batch, so the current member's lane is
        first copied across a register of its own.
        """
        register = self._registers[operand]
        if self._stages[operand] != SHARED:
            return register
        if operand not in self._spread_registers:
            copy = self._reserve()
            self._spread_registers[operand] = copy
            self._emit(Section.BEFORE_MEMBER, Operation.SPREAD, copy, register)
        return self._spread_registers[operand]

    def _translate(self, place: int, node: Node) -> None:
        """Give the node a register, and emit the instructions that fill it."""
        name, operands, detail = node
        registers = self._registers
        if name == "result":
            # One of the consecutive registers that the incomplete beta has filled.
            registers[place] = registers[operands[0]] + detail * _REGISTER_BYTES
            return

        in_rows = name in _SUMS or self._stages[place] == ROWWISE
        if in_rows:
            fields = [self._register_for_rows(operand) for operand in operands]
        else:
            fields = [registers[operand] for operand in operands]
        self._release_operands(place, operands)
        if name in _SUMS:
            self._emit_sum(place, name, fields)
            return

        if name in ("beta_remainder", "beta_derivatives"):
            registers[place] = self._reserve(BETA_RESULTS * _REGISTER_BYTES)
        elif in_rows and self._free_registers:
            registers[place] = self._free_registers.pop()
        else:
            registers[place] = self._reserve()

        if name == "ufunc":
            name = "ufunc" if len(fields) == 1 else "ufunc_of_two"
            fields = [fields[0], fields[-1], loop_address(detail)]
        elif name == "constant":
            (bits,) = struct.unpack("q", struct.pack("d", float.fromhex(detail)))
            fields = [bits]
        elif not operands:
            # The number of a parameter or a column.
            fields = [detail]
        self._emit(_SECTIONS[self._stages[place]], _OPERATIONS[name], registers[place], *fields)

    def _release_operands(self, place: int, operands: tuple[int, ...]) -> None:
        """Free the registers of the row-wise operands that nothing after `place` uses."""
        for operand in dict.fromkeys(operands):
            if self._stages[operand] == ROWWISE and self._last_use[operand] == place:
                self._free_registers.append(self._registers[operand])

    def _emit_sum(self, place: int, name: str, fields: list[int]) -> None:
        """Emit a sum over rows: it is cleared, added to and totalled for each member."""
        running_sum = self._reserve(_RUNNING_SUM_BYTES)
        self._registers[place] = self._reserve()
        self._emit(Section.BEFORE_MEMBER, Operation.CLEAR, running_sum)
        self._emit(Section.ROWS, _OPERATIONS[name], running_sum, *fields)
        self._emit(Section.AFTER_MEMBER, Operation.TOTAL, self._registers[place], running_sum)
