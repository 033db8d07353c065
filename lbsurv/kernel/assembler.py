"""From a trace to instructions, with unused values left out and products merged into sums."""

import struct
from collections import Counter
from collections.abc import Sequence

from lbsurv.kernel.instructions import BETA_RESULTS, LANES, WIDTH, Operation, Section
from lbsurv.kernel.tracing import CONSTANT, ROWWISE, SHARED, SUMMED, Node, Trace
from lbsurv.kernel.ufunc_loops import loop_address

_REGISTER_BYTES, _SUM_BYTES = 8 * WIDTH, 8 * LANES
_SECTIONS = {
    CONSTANT: Section.ONCE,
    SHARED: Section.BEFORE_GROUP,
    ROWWISE: Section.ROWS,
    SUMMED: Section.AFTER_GROUP,
}
# By the operation, and which of its operands is the product.
_WITH_PRODUCT = {
    ("add", 0): "multiply_add",
    ("add", 1): "multiply_add",
    ("subtract", 0): "multiply_subtract",
    ("subtract", 1): "subtract_product",
    ("sum", 0): "sum_product",
}
_SUMS = ("sum", "sum_product")
_OPERATIONS = {operation.name.lower(): operation.value for operation in Operation}


def _needed(trace: Trace, outputs: Sequence[int]) -> dict[int, Node]:
    """What the outputs depend on, in order, with each product that has one use merged into it."""
    uses = Counter(outputs)
    for place in reversed(range(len(trace.nodes))):
        if place in uses:
            for operand in trace.nodes[place][1]:
                uses[operand] += 1
    nodes, stages = {place: trace.nodes[place] for place in sorted(uses)}, trace.stages
    for place, (name, operands, _) in list(nodes.items()):
        stage = ROWWISE if name == "sum" else stages[place]
        for side, operand in enumerate(operands if name in ("add", "subtract", "sum") else ()):
            if uses[operand] == 1 and nodes[operand][0] == "multiply" and stages[operand] == stage:
                others = operands[:side] + operands[side + 1 :]
                nodes[place] = _WITH_PRODUCT[name, side], nodes.pop(operand)[1] + others, None
                break
    return nodes


class Assembly:
    """`sections` has each section's instructions, which need `n_bytes` of registers. Outputs
    `by_row` go to the columns that follow the inputs."""

    def __init__(self, trace: Trace, outputs: Sequence[int], by_row: bool = False) -> None:
        self.sections: list[list[int]] = [[] for _ in Section]
        self.n_bytes = 0
        self._stages, self._nodes = trace.stages, _needed(trace, outputs)
        self._registers: dict[int, int] = {}
        self._spread: dict[int, int] = {}
        # Rows' values take over each other's registers, so that their loop stays in the cache.
        self._free: list[int] = []
        self._last_use = {
            operand: place for place, node in self._nodes.items() for operand in node[1]
        } | dict.fromkeys(outputs, len(trace.nodes))
        for place, node in self._nodes.items():
            self._translate(place, node)
        for number, place in enumerate(outputs):
            assert trace.stages[place] != (SUMMED if by_row else ROWWISE)
            if by_row:
                column = trace.n_inputs[1] + number
                self._emit(Section.ROWS, Operation.STORE, column, self._for_rows(place))
            else:
                self._emit(Section.AFTER_GROUP, Operation.OUTPUT, number, self._registers[place])
        for section in Section:
            self._emit(section, Operation.END, 0)

    def _emit(
        self, section: Section, operation: int, target: int, a: int = 0, b: int = 0, c: int = 0
    ) -> None:
        self.sections[section] += operation, target, a, b, c

    def _reserve(self, n_bytes: int = _REGISTER_BYTES) -> int:
        self.n_bytes += n_bytes
        return self.n_bytes - n_bytes

    def _for_rows(self, operand: int) -> int:
        register = self._registers[operand]
        if self._stages[operand] != SHARED:
            return register
        if operand not in self._spread:
            self._spread[operand] = self._reserve()
            self._emit(Section.BEFORE_MEMBER, Operation.SPREAD, self._spread[operand], register)
        return self._spread[operand]

    def _translate(self, place: int, node: Node) -> None:
        name, operands, detail = node
        registers, stages = self._registers, self._stages
        if name == "result":
            registers[place] = registers[operands[0]] + detail * _REGISTER_BYTES
            return
        in_rows = name in _SUMS or stages[place] == ROWWISE
        fields = [self._for_rows(each) if in_rows else registers[each] for each in operands]
        for operand in dict.fromkeys(operands):
            if stages[operand] == ROWWISE and self._last_use[operand] == place:
                self._free.append(registers[operand])
        if name in _SUMS:
            running, registers[place] = self._reserve(_SUM_BYTES), self._reserve()
            self._emit(Section.BEFORE_MEMBER, Operation.CLEAR, running)
            self._emit(Section.ROWS, _OPERATIONS[name], running, *fields)
            self._emit(Section.AFTER_MEMBER, Operation.TOTAL, registers[place], running)
            return
        if name in ("beta_remainder", "beta_derivatives"):
            registers[place] = self._reserve(BETA_RESULTS * _REGISTER_BYTES)
        else:
            registers[place] = self._free.pop() if in_rows and self._free else self._reserve()
        if name == "ufunc":
            name = "ufunc" if len(fields) == 1 else "ufunc_of_two"
            fields = [fields[0], fields[-1], loop_address(detail)]
        elif name == "constant":
            fields = list(struct.unpack("q", struct.pack("d", float.fromhex(detail))))
        elif not operands:
            fields = [detail]
        self._emit(_SECTIONS[stages[place]], _OPERATIONS[name], registers[place], *fields)
