"""What must be known, beside a formula's text, to read it."""

from dataclasses import dataclass

# The version of the file format from which R's syntax is read. It is the newest set of rules.
WITH_R_SYNTAX = 10


@dataclass(frozen=True)
class Reading:
    """The names that decide what a formula's text means, and the version of the rules.

    `columns` are those of the data. `functions` and `variables` are the caller's names that take
    the place of R's, such as a function `factor` of their own. `penalised` are those of s, ridge
    and auto that are terms. `rules` is as in `Scope`.
    """

    columns: frozenset[str] = frozenset()
    functions: frozenset[str] = frozenset()
    variables: frozenset[str] = frozenset()
    penalised: frozenset[str] = frozenset()
    rules: int = WITH_R_SYNTAX

    @property
    def takes_r_syntax(self) -> bool:
        return self.rules >= WITH_R_SYNTAX
