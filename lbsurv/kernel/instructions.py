"""The instruction set and the sizes on which the assembler and the interpreter agree.

A member is one vector of parameters in a batch, and a lane is one of the doubles in a register.
"""

from enum import IntEnum, auto

# A register holds this many doubles: those of as many rows, or of as many members of the batch.
WIDTH = 32
# A running sum, and the incomplete beta, take this many at a time.
LANES = 8
# An instruction is its operation and then a target and three operands, mostly registers' offsets.
INSTRUCTION_WORDS = 5
# The incomplete beta fills this many registers: the tail taken, its remainder, five derivatives.
BETA_RESULTS = 7
# The order of a value and its derivatives by p, q, pp, pq and qq, once p and q change places.
SWAP_SHAPES = [0, 2, 1, 5, 4, 3]


class Operation(IntEnum):
    """What an instruction does. The interpreter has one case for each."""

    END = 0
    ADD = auto()
    SUBTRACT = auto()
    MULTIPLY = auto()
    DIVIDE = auto()
    MULTIPLY_ADD = auto()
    MULTIPLY_SUBTRACT = auto()
    SUBTRACT_PRODUCT = auto()
    NEGATE = auto()
    ABSOLUTE = auto()
    MAXIMUM = auto()
    MINIMUM = auto()
    FMIN = auto()
    LESS = auto()
    LESS_EQUAL = auto()
    EQUAL = auto()
    WHERE = auto()
    EXP = auto()
    EXPM1 = auto()
    LOG = auto()
    LOG1P = auto()
    # The last operand is the address of a NumPy loop's description.
    UFUNC = auto()
    UFUNC_OF_TWO = auto()
    BETA_REMAINDER = auto()
    BETA_DERIVATIVES = auto()
    # The first operand is the constant's bits, or the number of the parameter or column.
    CONSTANT = auto()
    PARAMETER = auto()
    COLUMN = auto()
    # One member's shared value, for all its rows.
    SPREAD = auto()
    # A running sum is cleared, grows by a value or a product, and becomes one member's total.
    CLEAR = auto()
    SUM = auto()
    SUM_PRODUCT = auto()
    TOTAL = auto()
    # The target is the number of the output.
    OUTPUT = auto()
    # Each row's value goes to the column whose number is the target.
    STORE = auto()


class Section(IntEnum):
    """The parts of a program, in the order in which they start. A group is WIDTH members."""

    ONCE = 0
    BEFORE_GROUP = auto()
    BEFORE_MEMBER = auto()
    ROWS = auto()
    AFTER_MEMBER = auto()
    AFTER_GROUP = auto()
