"""Terms of R's formulas that are not read here, and what to write in their place."""

import re
from collections.abc import Callable

from lbsurv.errors import InputError, shortened
from lbsurv.formula.tokens import QUOTATIONS, Token, is_option, split_call, tokens_of


def covariates_in(arguments: list[str]) -> list[str]:
    """Return the arguments of a call that are not given by name, without any factor() around."""
    covariates = []
    for argument in arguments:
        if not is_option(argument):
            match = re.fullmatch(r"(?:C|factor|as\.factor)\(([^(),]*)\)", argument)
            covariates.append(match[1].strip() if match else argument)
    return covariates


def crossed(arguments: list[str]) -> str:
    """Return the terms that give each combination of these covariates' values its own effect."""
    return " * ".join(f"C({covariate})" for covariate in covariates_in(arguments))


def _value_of(argument: str) -> str:
    return argument.partition("=")[2].strip() if is_option(argument) else argument


def _relevel(arguments: list[str]) -> str:
    (covariate,) = covariates_in(arguments[:1])
    level = _value_of(arguments[-1])
    if level.isdigit():
        return (
            f"Write C({covariate}, contr.treatment(...)), with the reference level itself. R's "
            f"ref={level} is a position among the sorted levels."
        )
    if re.fullmatch(r"""["']-?[\d.]+["']""", level):
        return (
            f"Write C({covariate}, contr.treatment({level[1:-1]})). If it is text, keep the quotes."
        )
    return f"Write C({covariate}, contr.treatment({level}))."


def _statistic(method: str) -> Callable[[list[str]], str]:
    """Return the rewrite for a summary of a column, such as its median."""

    def rewrite(arguments: list[str]) -> str:
        column, *options = covariates_in(arguments)
        return (
            f"Write ({column}).{method}({', '.join(options)}). To predict for new data, put that "
            "number itself in its place."
        )

    return rewrite


def _restricted_spline(arguments: list[str]) -> str:
    knots = _value_of(arguments[1]) if len(arguments) > 1 else "5"
    if knots.isdigit():
        return (
            f"Write ns({arguments[0]}, df={int(knots) - 1}), which is such a spline with its outer "
            "knots at the ends of the data, and not at quantiles."
        )
    first, *inner, last = re.findall(r"[-\d.e]+", knots) or ["first", "last"]
    listed = ", ".join(inner)
    return f"Write ns({arguments[0]}, knots=c({listed}), Boundary.knots=c({first}, {last}))."


def _penalised_spline(arguments: list[str]) -> str:
    return (
        f"Write s({arguments[0]}). The data choose its smoothness, so it is not quite R's model; "
        f"for a spline of a set size write ns({arguments[0]}, df=4)."
    )


def _ordered(arguments: list[str]) -> str:
    return f"Write C({arguments[0]}, contr.poly), which has R's contrasts for an ordered factor."


def _time_transform(arguments: list[str]) -> str:
    return (
        f"No term here is that model. For an effect that changes with time, write {arguments[0]} + "
        f"gamma1({arguments[0]}) with family='spline_hazard'."
    )


def _is_an_argument(_: list[str]) -> str:
    return "Add it to the main formula as a term of its own, and the error will give the rewrite."


# For each function, a sentence on what replaces a call with these arguments.
REWRITES: dict[str, Callable[[list[str]], str]] = {
    "relevel": _relevel,
    "rcs": _restricted_spline,
    "nsx": lambda arguments: f"Write ns({', '.join(arguments)}).",
    "pspline": _penalised_spline,
    "ordered": _ordered,
    "interaction": lambda arguments: f"Write {crossed(arguments)}.",
    "tt": _time_transform,
    "mean": _statistic("mean"),
    "median": _statistic("median"),
    "sd": _statistic("std"),
    "quantile": _statistic("quantile"),
    "seq": lambda _: "List the values, as in c(40, 50, 60).",
    "strata": _is_an_argument,
    "cluster": _is_an_argument,
    "frailty": _is_an_argument,
}


def not_a_term(name: str, call: str) -> InputError:
    """Return the error for a `call` of one of the `REWRITES`."""
    _, arguments = split_call(call) or (name, [])
    try:
        rewrite = REWRITES[name](arguments)
    except (IndexError, ValueError):  # The call would not have run in R either.
        rewrite = "Compute it as a column beforehand."
    return InputError(f"{name}() is not a term here. {shortened(rewrite, 500)}")


def random_effect(condition: str) -> tuple[str, str] | None:
    """Return both sides if the text in brackets is like lme4's (1 | group), and otherwise None."""
    code = QUOTATIONS.sub(lambda match: "_" * len(match.group()), condition)
    bar = re.fullmatch(r"([^|<>=!&%]*)\|\|?([^|<>=!&%]*)", code)
    if bar is None:
        return None
    return condition[: bar.end(1)].strip(), condition[bar.start(2) :].strip()


def check_not_random_effect(condition: str) -> None:
    """Refuse brackets such as (x | group), which may be a random effect or a logical 'or'."""
    if random_effect(condition):
        raise InputError(
            f"({shortened(condition)}) is not a term here. The one random effect is a frailty: an "
            "intercept for each cluster of one column, in the main formula. If the bar means 'or', "
            f"write I({shortened(condition)})."
        )


def without_summands(terms: str, is_wanted: Callable[[Token], bool]) -> tuple[str, list[Token]]:
    """Return a right side without the wanted tokens that are added on their own, and those
    tokens."""
    tokens = list(tokens_of(terms))
    plus = Token("operator", "+", 0, 0)
    neighbours = [plus, *tokens, plus]
    kept = ""
    taken = []
    place = 0
    depth = 0
    for before, token, after in zip(neighbours, tokens, neighbours[2:], strict=False):
        if token.kind == "operator":
            depth += (token.text in ("(", "[")) - (token.text in (")", "]"))
        is_summand = before[:2] == plus[:2] and after.kind == "operator" and after.text in "+-"
        if depth == 0 and is_summand and is_wanted(token):
            kept += terms[place : before.start].rstrip()
            place = token.end
            taken.append(token)
    if not taken:
        return terms, []
    kept = (kept + terms[place:]).strip().removeprefix("+").strip()
    return kept or "1", taken
