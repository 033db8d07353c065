"""Which version of the rules for formulas a file needs, and where an old one differs from
today's."""

import ast
from dataclasses import replace

from lbsurv.design.design import Design, Specification
from lbsurv.design.evaluation import Evaluator
from lbsurv.errors import InputError, shortened, warn
from lbsurv.formula.expressions import Expression
from lbsurv.formula.reading import WITH_R_SYNTAX

# The format version from which s, ridge and auto are terms.
WITH_PRIORS = 4


def _under_rules(specification: Specification, rules: int) -> list[Expression] | None:
    """Return the formulas' expressions as these rules read them, or None if they cannot."""
    try:
        reading = replace(specification.reading, rules=rules)
        return replace(specification, reading=reading).expressions
    except InputError:
        return None


def _has(expression: Expression, *operators: type) -> bool:
    return any(isinstance(node, operators) for node in ast.walk(expression.tree))


def _has_logic(expression: Expression) -> bool:
    return _has(expression, ast.BitAnd, ast.BitOr)


def _mixes_logic_and_numbers(design: Design) -> bool:
    """Return whether a term adds conditions up, or takes numbers for conditions."""
    evaluator = Evaluator(design.frame, design.scope)
    for expression in design.specification.expressions:
        if _has(expression, ast.BitAnd, ast.BitOr, ast.Invert, ast.Add, ast.Sub, ast.USub):
            evaluator(expression)
    return evaluator.has_converted


def _needs_r_syntax(design: Design) -> bool:
    specification = design.specification
    if not specification.reading.takes_r_syntax:
        return False
    expressions = specification.expressions
    earlier = _under_rules(specification, WITH_R_SYNTAX - 1) or []
    if [each.source for each in earlier] != [each.source for each in expressions]:
        return True
    return any("ns" in each.calls for each in expressions) or _mixes_logic_and_numbers(design)


def oldest_rules(design: Design) -> int:
    """Return the oldest version of the formula rules that reads the formulas as the fit did.

    Earlier releases can then open as many files as possible.
    """
    if _needs_r_syntax(design):
        return WITH_R_SYNTAX
    if design.has_penalised_terms:
        return WITH_PRIORS
    # Versions 2 and 3 differ only in how they read Eyring terms.
    scope = design.scope
    earlier = replace(scope, rules=min(scope.rules, 2))
    sides = design.specification.sides.values()
    is_same = all(terms.eyring_calls(scope) == terms.eyring_calls(earlier) for terms in sides)
    return earlier.rules if is_same else 3


def warn_of_old_readings(specification: Specification) -> None:
    """Warn where a saved formula keeps a meaning that the same text would not have today."""
    expressions = specification.expressions
    if specification.reading.rules == 1 and any("exp10" in each.calls for each in expressions):
        warn("In this saved fit exp10(x) is x ** 10, as when it was made. Refit for 10 ** x.")
    if specification.reading.takes_r_syntax or not any(map(_has_logic, expressions)):
        return
    today = _under_rules(specification, WITH_R_SYNTAX) or expressions
    for saved, new in zip(expressions, today, strict=False):
        if _has_logic(saved) and saved.source != new.source:
            warn(
                f"In this saved fit, & and | in {shortened(saved.text)!r} are applied before the "
                "comparisons, as when it was made. Refit to have it read as in R."
            )
