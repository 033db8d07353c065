"""The names that other libraries give to lifetime laws, and the laws that they have and we lack."""

import difflib
import re
from collections.abc import Iterable

from lbsurv.errors import InputError, listed

# Our name for each of the peers', as `plain_name` spells them.
SAME_LAW = {
    "exp": "exponential",
    "expon": "exponential",
    "weibullquiet": "weibull",
    "weibullmin": "weibull",
    "weibull3p": "weibull3",
    "lnorm": "lognormal",
    "lognorm": "lognormal",
    "loggaussian": "lognormal",
    "lognormal3p": "lognormal3",
    "llogis": "loglogistic",
    "fisk": "loglogistic",
    "generalizedgamma": "gengamma",
    "generalizedf": "genf",
    "fatiguelife": "birnbaum_saunders",
    "expoweibull": "ew",
    "exponweib": "ew",
}
# flexsurv's name for a Weibull whose covariates multiply the hazard.
WEIBULL_PH = "weibullph"
# Laws on the whole line, each with the family that exp(y) has if y has that law.
LAW_OF_EXPONENTIAL = {
    "gaussian": "lognormal",
    "normal": "lognormal",
    "norm": "lognormal",
    "logistic": "loglogistic",
    "logis": "loglogistic",
    "extreme": "weibull",
    "gumbel": "weibull",
    "sev": "weibull",
}
_NO_T = "There is no t law here, and no family that is the same model."
_INSTEAD = {
    WEIBULL_PH: "Write 'weibull', whose scale is in units of time. In a regression, "
    "effect='hazard' gives hazard ratios.",
    "gengammaorig": "Write family='gengamma'. It is the same law where Q > 0, in Prentice's "
    "parameters; bounds={'Q': (0, None)} keeps it there.",
    "genforig": "Write family='genf', which is the same law in Prentice's parameters.",
    "t": _NO_T,
    "studentt": _NO_T,
    "piecewiseexponential": "There is no such family. The model is family='exponential' on rows "
    "that are cut at the breakpoints, with Surv(start, stop, event), id= and C(period) as a term.",
}
# Only these are offered for a misspelt name. One letter more or less in a name such as 'bew' or
# 'burr3' is another law.
_SPELT_OUT = (
    "weibull exponential rayleigh lognormal loglogistic gamma gengamma gompertz spline_hazard "
    "spline_odds spline_normal"
)


def plain_name(name: object) -> str:
    """Return a name without case, separators, or endings such as lifelines' 'AFTFitter'."""
    letters = re.sub(r"[\s._-]", "", str(name)[:100].lower())
    return re.sub(r"(aft|regression)?fitter$|2p$", "", letters)


def _misspelt(name: str) -> str | None:
    """Return the family of which this is a slip of the keys, if it can hardly be another law."""
    for family in _SPELT_OUT.split():
        right = plain_name(family)
        # A letter or digit at either end, as in 'iweibull' and 'weibull5', names a relative.
        is_relative = right in name or name[:1] != right[0] or re.search(r"\d", name)
        is_close = difflib.SequenceMatcher(None, name, right).ratio() >= 0.8
        if is_close and abs(len(name) - len(right)) <= 1 and not is_relative:
            return family
    return None


def unknown_family(name: object, valid: Iterable[str]) -> InputError:
    """Return the error for a name that is not in the catalogue, with what can take its place."""
    plain = plain_name(name)
    opening = f"Unknown family {name!r}."
    if plain in _INSTEAD:
        return InputError(f"{opening} {_INSTEAD[plain]}")
    if plain in LAW_OF_EXPONENTIAL:
        return InputError(
            f"{opening} Every family here is of positive lifetimes. If y has that law, exp(y) has "
            f"the family {LAW_OF_EXPONENTIAL[plain]!r}, so fit that to exp(y)."
        )
    family = _misspelt(plain)
    hint = f" Did you mean {family!r}?" if family else ""
    return InputError(
        f"{opening}{hint} Choose from: {listed(valid, 12)}; lbsurv.list_families() has them all."
    )
