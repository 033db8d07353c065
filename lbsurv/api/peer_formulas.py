"""Formulas of R's that hold more than covariates: they are taken apart, or refused with a
rewrite."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lbsurv.design.columns import as_numbers
from lbsurv.design.evaluation import Evaluator
from lbsurv.design.frames import as_frame
from lbsurv.design.response import Response
from lbsurv.errors import InputError, advice, shortened
from lbsurv.families import catalogue
from lbsurv.families.family import Family
from lbsurv.families.peer_names import LAW_OF_EXPONENTIAL, plain_name
from lbsurv.fitting.options import Options
from lbsurv.formula.peer_terms import covariates_in, crossed, random_effect, without_summands
from lbsurv.formula.scope import Scope, callers_variables, reading_for
from lbsurv.formula.tokens import Token, split_call, split_formula
from lbsurv.formula.transforms import KNOWN_NAMES
from lbsurv.model.build import as_mapping

# flexsurv's names for the parameters that can have a term, besides those that a family declares.
_PARAMETERS = re.compile(r"sigma|shape|sdlog|gamma\d+")
# Terms that are arguments here, or on whose meaning the peers disagree.
_ARGUMENTS = re.compile(r"cluster|strata|frailty(\.gamma|\.gaussian)?")
# A response that reaches beyond this is scaled down before exp() is taken of it.
_LARGEST_EXPONENT = 30.0


def _called(token: Token, surroundings: Mapping[str, Any]) -> str:
    """Return the name that a token calls, unless it is a transform or the caller's own function."""
    name = token.text.partition("(")[0]
    is_call = token.kind == "python" and split_call(token.text.replace(".", "_")) is not None
    if not is_call or callable(surroundings.get(name)):
        return ""
    if name == "Q":
        # Q('a b') quotes a column's name, and Q(g) is the generalised gamma's parameter.
        argument = "".join(_arguments(token)[:1])
        is_column = re.fullmatch(r"[\w.]+|`.*`|(C|factor)\(.*|[\w.]+( ?[+*:] ?[\w.]+)+", argument)
        first_name = re.split(r"\W", argument)[0]
        return name if is_column and not isinstance(surroundings.get(first_name), str) else ""
    return "" if name in KNOWN_NAMES else name


def _arguments(token: Token) -> list[str]:
    _, arguments = split_call("f" + token.text[token.text.index("(") :]) or ("", [])
    return arguments


def _declared_shapes(families: Any) -> set[str]:
    """Return the names of the shapes of all families in an argument, however it nests them."""
    if isinstance(families, Mapping):
        families = [families["family"]] if "family" in families else list(families.values())
    if isinstance(families, list | tuple):
        return {name for family in families for name in _declared_shapes(family)}
    try:
        return set(catalogue.get(families).shapes) if isinstance(families, str | Family) else set()
    except InputError:  # It is "average", or its error comes later.
        return set()


def _as_argument(token: Token) -> tuple[str, str, str] | None:
    """Return the argument that replaces a term, its code and a caveat, or None if none does."""
    if token.kind == "condition":
        slopes, cluster = random_effect(token.text) or ("", "")
        kind = "frailty.gaussian" if slopes == "1" else ""
        covariates = covariates_in([cluster])
    else:
        kind = token.text.partition("(")[0]
        covariates = covariates_in(_arguments(token))
    if kind == "strata" and covariates:
        caveat = "That gives each stratum its own scale, as in survreg. A spline takes gamma1."
        return "ancillary", f"ancillary={{'sigma': {crossed(covariates)!r}}}", caveat
    if not kind or len(covariates) != 1 or not re.fullmatch(r"[\w.]+|`[^`]+`", covariates[0]):
        return None
    column = covariates[0].strip("`")
    if kind == "cluster":
        caveat = (
            "That gives cluster-robust errors, as in survival. For a shared frailty, as in parfm "
            f"and frailtypack, write frailty={column!r} instead."
        )
        return "groups", f"groups={column!r}", caveat
    if re.search(r"""dist\w*\s*=\s*["']t["']""", token.text):
        return None
    is_normal = kind == "frailty.gaussian" or re.search(r"""["']gauss""", token.text)
    law = "lognormal" if is_normal else "gamma"
    caveat = "The frailty is integrated out, so estimates differ a little from a penalised fit's."
    if law == "gamma":
        caveat = f"It multiplies the hazard. {caveat}"
    return "frailty", f"frailty={column!r}, frailty_type={law!r}", caveat


def _with_strata_joined(tokens: list[Token]) -> list[Token]:
    """Return the tokens with strata(a) and strata(b) as strata(a, b), which is R's reading."""
    strata = [token for token in tokens if token.text.startswith("strata(")]
    if len(strata) < 2:
        return tokens
    arguments = ", ".join(argument for token in strata for argument in _arguments(token))
    joined = strata[0]._replace(text=f"strata({arguments})")
    return [joined, *(token for token in tokens if token not in strata)]


def _refuse_argument_terms(left: str, right: str, surroundings: Mapping[str, Any]) -> None:
    """Refuse cluster(), strata(), frailty() and (1 | g), with the call that fits that model."""

    def is_argument(token: Token) -> bool:
        if token.kind == "condition":
            return random_effect(token.text) is not None
        return _ARGUMENTS.fullmatch(_called(token, surroundings)) is not None

    rest, tokens = without_summands(right, is_argument)
    if not tokens:
        return
    terms = [shortened(right[token.start : token.end]) for token in tokens]
    rewrites: list[tuple[str, str, str]] = []
    for token in _with_strata_joined(tokens):
        term = shortened(right[token.start : token.end])
        rewrite = _as_argument(token)
        if rewrite is None or rewrite[0] in (argument for argument, _, _ in rewrites):
            remedy = f" If the bar means 'or', write I{term}." if "|" in term else ""
            raise InputError(
                f"{term} is not a term here, and no argument gives that model. A fit can have one "
                "column of clusters for its errors, and one with a gamma or lognormal frailty. "
                f"There are no random slopes.{remedy}"
            )
        rewrites.append(rewrite)
    opening = f"{' and '.join(terms)} cannot be in the formula here."
    if not all(advice(argument, "It is there.", even_if_given=True) for argument, _, _ in rewrites):
        raise InputError(f"{opening} Leave that out, or use lbsurv.fit.")
    if given := [argument for argument, _, _ in rewrites if not advice(argument, "It is unset.")]:
        raise InputError(
            f"The call has {given[0]}=, and {opening} Leave the term out, or make that argument "
            "say the same."
        )
    call = ", ".join([repr(f"{left.strip()} ~ {rest}"), *(code for _, code, _ in rewrites)])
    raise InputError(f"{opening} Write {call}. {' '.join(caveat for _, _, caveat in rewrites)}")


def _refuse_law_on_whole_line(formula: str, data: Any, family: Any) -> None:
    """Refuse survreg's 'gaussian' and its like, with the same model of exp(y) in their place."""
    law = LAW_OF_EXPONENTIAL.get(plain_name(family)) if isinstance(family, str) else None
    if law is None:
        return
    left, right = split_formula(formula)
    table = as_frame(data)
    surroundings = callers_variables()
    response = Response.parse(left, reading_for(table.columns, surroundings))
    times = {role: part for role, part in response.parts.items() if role != "event"}
    evaluator = Evaluator(table, Scope().resolved(times.values(), table.columns, surroundings))
    values = np.abs([as_numbers(evaluator(t), t.text, table.index)[0] for t in times.values()])
    largest = values[np.isfinite(values)].max(initial=_LARGEST_EXPONENT)
    divisor = 10 ** math.ceil(math.log10(largest / _LARGEST_EXPONENT))

    codes = {role: part.code for role, part in response.parts.items()}
    for role, part in times.items():
        code = part.code if part.is_column or divisor == 1 else f"({part.code})"
        codes[role] = f"exp({code} / {divisor})" if divisor > 1 else f"exp({code})"
    rewritten = f"{response.written(codes)} ~ {right.strip()}"
    times_divisor = f", times {divisor}," if divisor > 1 else ""
    raise InputError(
        f"There is no family {family!r} here, since lifetimes are positive. For the same model, "
        f"write {rewritten!r}, family={law!r}. Its coefficients and sigma{times_divisor} are those "
        f"of the {family} regression, and so is the log of a quantile{times_divisor[:-1]}. Its "
        "log-likelihood differs by a constant."
    )


def with_parameter_terms(
    formula: str, data: Any, options: Options, families: Any = None
) -> tuple[str, Options]:
    """Return the formula without flexsurv's terms such as sigma(g), and the options with them.

    `families` are those of a call that fits several. R's other special terms are refused.
    """
    _refuse_law_on_whole_line(formula, data, options.family)
    left, right = split_formula(formula)
    surroundings = callers_variables()
    _refuse_argument_terms(left, right, surroundings)
    shapes = _declared_shapes(options.family if families is None else families)

    def is_parameter(token: Token) -> bool:
        name = _called(token, surroundings)
        return name in shapes or _PARAMETERS.fullmatch(name) is not None

    rest, tokens = without_summands(right, is_parameter)
    if not tokens:
        return formula, options
    terms: dict[str, list[str]] = {}
    for token in tokens:
        terms.setdefault(_called(token, surroundings), []).extend(_arguments(token))
    ancillary = as_mapping("ancillary", options.ancillary)
    if twice := terms.keys() & ancillary.keys():
        raise InputError(f"{min(twice)} has covariates in the formula and in ancillary=; keep one.")
    ancillary |= {name: " + ".join(covariates) for name, covariates in terms.items()}
    return f"{left.strip()} ~ {rest}", replace(options, ancillary=ancillary)
