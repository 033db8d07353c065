"""The standard models whose slopes are set beside those of a flexible family."""

from lbsurv.design.build import with_formulas
from lbsurv.design.covariates import INTERCEPT
from lbsurv.errors import InputError
from lbsurv.families import catalogue
from lbsurv.families.family import SIGMA
from lbsurv.families.frailty import VARIANCE
from lbsurv.families.wrappers import CURE, HAZARD, ODDS, TIME
from lbsurv.fitting.fit import Fit
from lbsurv.fitting.options import Options
from lbsurv.fitting.run import solve
from lbsurv.model.build import build_problem
from lbsurv.model.variants import Variant

# By effect. Their likelihoods are concave, so no slope can hang on a spike or on a ridge.
_REFERENCE_FAMILIES = {
    TIME: ("weibull", "lognormal", "loglogistic"),
    HAZARD: ("weibull", "spline_hazard"),
    ODDS: ("loglogistic", "spline_odds"),
}


def _shared_bounds(fit: Fit) -> dict[str, tuple[float, float]]:
    """The user's bounds on the parameters that mean the same in every family."""
    problem = fit.problem
    names = [
        name
        for key in (problem.main_key, CURE, VARIANCE)
        for name in problem.names_by_key.get(key, [])
    ]
    return {n: ends for n, ends in problem.bounds.items() if n in names and n != INTERCEPT}


def _reference_fit(fit: Fit, name: str) -> Fit:
    """Fit a standard family with the fit's rows, covariates, effect, cure, frailty and
    shrinking."""
    family = fit.problem.family
    reference = catalogue.get(name)
    keeps_sigma = SIGMA in fit.problem.covariates.matrices and not reference.spline
    formulas = {
        key: text
        for key, text in fit.design.specification.ancillary.items()
        if (key == CURE and family.cure_type) or (key == SIGMA and keeps_sigma)
    }
    design = with_formulas(fit.design, formulas)
    frailty_type = family.frailty.kind if family.frailty else None
    variant = Variant(reference, family.effect, family.cure_type, frailty_type)
    problem = build_problem(design, variant, linked_bounds=_shared_bounds(fit))
    options = Options(shrink=fit.strength, cov_type=fit.cov_type, short_search=True)
    return solve(design, problem, options)


def reference_fits(fit: Fit) -> dict[str, Fit]:
    """Return, by name, the reference fits that have a regular maximum."""
    fits = {}
    for name in _REFERENCE_FAMILIES[fit.problem.family.effect]:
        try:
            reference = _reference_fit(fit, name)
        except InputError:
            # A spline needs more distinct event times than some families do.
            continue
        if reference.is_regular:
            fits[name] = reference
    return fits
