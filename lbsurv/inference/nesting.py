"""Whether one model is a restriction of another, and whether it lies on the other's boundary."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from lbsurv.design.covariates import LOCATION
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.errors import InputError
from lbsurv.families import catalogue
from lbsurv.families.family import SIGMA, Family
from lbsurv.families.frailty import VARIANCE
from lbsurv.families.parameters import LOG_ZERO, SignedGrowth, Timed
from lbsurv.families.wrappers import CURE, MIXTURE, TIME
from lbsurv.fitting.fit import Fit
from lbsurv.model.problem import Problem
from lbsurv.numerics.autodiff import Array


def _check_same_rows(small: Lifetimes, large: Lifetimes) -> None:
    def differs(name: str) -> bool:
        return not np.array_equal(getattr(small, name), getattr(large, name))

    if any(map(differs, ("log_lower", "log_upper", "log_entry", "weight"))):
        raise InputError(
            f"The fits are on different rows ({len(small)} and {len(large)}), or their times, "
            "events, weights or order differ. Drop rows with missing values first, and fit both "
            "to one frame."
        )
    for name in ("background", "log_right_truncation"):
        if differs(name):
            argument = name.removeprefix("log_")
            raise InputError(
                f"The fits differ in {argument}=, so neither is nested in the other. Give both the "
                "same."
            )


def on_episodes_of(large: Fit, small: Fit) -> Problem | None:
    """Return the small problem on the large one's episodes, or None if they do not subdivide its
    own."""
    coarse, fine = small.design.episodes, large.design.episodes
    if coarse is None or fine is None or len(coarse.of_row) != len(fine.of_row):
        _check_same_rows(small.problem.lifetimes, large.problem.lifetimes)
        return small.problem
    _check_same_rows(small.problem.by_subject, large.problem.by_subject)
    episode = coarse.of_row[fine.first]
    if not np.array_equal(episode[fine.of_row], coarse.of_row):
        return None
    starts = np.unique(episode, return_index=True)[1]
    if not np.array_equal(
        large.problem.lifetimes.log_entry[starts], small.problem.lifetimes.log_entry
    ):
        return None
    return replace(
        small.problem.take(episode),
        lifetimes=large.problem.lifetimes,
        subject=large.problem.subject,
    )


def _predictor_space(problem: Problem, key: str) -> tuple[Array, Array]:
    """Return the free columns of a linear predictor, and its fixed part with any offset."""
    where = problem.slices[key]
    matrix = problem.covariates.matrices.get(key, np.ones((len(problem.lifetimes), 1)))
    is_fixed = problem.is_fixed[where]
    values = [problem.bounds[name][0] for name in np.array(problem.names[where])[is_fixed]]
    offset = problem.covariates.offset if key == problem.main_key else 0.0
    return matrix[:, ~is_fixed], matrix[:, is_fixed] @ values + offset


def _spans(columns: Array, targets: Array) -> bool:
    """Return whether every target is a linear combination of the columns, but for rounding."""
    basis = np.linalg.qr(columns)[0]
    residuals = targets - basis @ (basis.T @ targets)
    tolerance = 1e-7 * np.ptp(targets, axis=0) + 1e-10 * np.abs(targets).max(0) + 1e-12
    return bool((np.abs(residuals).max(0) <= tolerance).all())


def _family_is_nested(small: Problem, large: Family, theta: Array) -> bool:
    family = small.family
    if family.cure_type != large.cure_type and (family.cure_type or large.cure_type != MIXTURE):
        return False
    if outer := large.spline:
        varying = small.covariates.matrices.keys() - {LOCATION, small.main_key, CURE}
        if not (inner := family.spline):
            (line,) = catalogue.ENTRIES[f"spline_{outer.scale}"].ties
            return not varying and catalogue.is_nested(family, catalogue.get(line))
        shared = np.isclose(np.c_[list(inner.knots)], outer.knots, 0, 1e-9).any(1).all()
        same_basis = len(inner.knots) == len(outer.knots) or varying <= {"gamma1"}
        return inner.scale == outer.scale and bool(shared) and same_basis
    if family.proper and not large.proper:
        rates = [key for key, p in family.shapes.items() if isinstance(p, SignedGrowth)]
        if any(theta[small.slices[key]][0] < 0 for key in rates):
            return False
        family = family.proper
    lacks_sigma = SIGMA in small.slices and SIGMA not in large.shapes
    lacks_outer_sigma = family.outer_sigma and not large.outer_sigma
    if family.spline or lacks_sigma or lacks_outer_sigma:
        return False
    return catalogue.is_nested(family, large)


def _effect_is_nested(small: Problem, large: Problem) -> bool:
    """Return whether main formulas that act on different scales are nested.

    The smaller must have no covariates, or be the same model on both scales, as a Weibull is for
    times and hazards.
    """
    small_columns, small_base = _predictor_space(small, small.main_key)
    columns, base = _predictor_space(large, large.main_key)
    if np.ptp(small_base) or base.any():
        return False
    equivalent_effect = small.family.equivalent_effect
    if large.family.spline and not small.family.spline:
        equivalent_effect = large.family.spline.scale
    effects_agree = {small.family.effect, large.family.effect} <= {TIME, equivalent_effect}
    shapes_are_constant = small.covariates.matrices.keys() <= {LOCATION, small.main_key, CURE}
    has_covariates = np.ptp(small_columns, axis=0).any()
    if has_covariates and not (effects_agree and shapes_are_constant):
        return False
    return _spans(np.column_stack([np.ones(len(base)), columns - columns.mean(0)]), small_columns)


def _frailty_is_nested(small: Problem, large: Problem) -> bool:
    small_rows, large_rows = small.lifetimes, large.lifetimes
    return not small.has_frailty or (
        small.family.frailty == large.family.frailty
        and all(
            np.array_equal(getattr(small_rows, name), getattr(large_rows, name))
            for name in ("cluster", "within")
        )
        and np.array_equal(
            small_rows.late & small_rows.continues, large_rows.late & large_rows.continues
        )
    )


def _variance_bounds(problem: Problem) -> tuple[float, float]:
    """Return the bounds on the log of the frailty's variance, with NaN where there is none."""
    if not problem.has_frailty:
        return LOG_ZERO, LOG_ZERO
    return problem.bounds.get(VARIANCE, (np.nan, np.nan))


def tests_variance(small: Problem, large: Problem) -> bool:
    """Return whether the null has no frailty, and the larger model a variance from 0 up."""
    small_lower, small_upper = _variance_bounds(small)
    large_lower, large_upper = _variance_bounds(large)
    if small_lower > LOG_ZERO or large_lower > LOG_ZERO:
        return False
    return bool(small_upper <= LOG_ZERO and not large_upper <= LOG_ZERO)


def is_nested(small: Problem, large: Problem, theta: Array) -> bool:
    """Return whether the small problem, whose estimate is `theta`, restricts the large one."""
    if not (_family_is_nested(small, large.family, theta) and _frailty_is_nested(small, large)):
        return False
    forms = {(p.main_key, p.family.effect, bool(p.family.spline)) for p in (small, large)}
    checked_keys = {LOCATION, small.main_key, large.main_key} if len(forms) > 1 else set()
    if checked_keys and not _effect_is_nested(small, large):
        return False
    if any(key not in large.slices for key in small.covariates.matrices.keys() - checked_keys):
        return False
    nesting = catalogue.sub_models(large.family).get(small.family.name)
    restriction = nesting.values if nesting else {}

    # Where the two families place the location differently, an intercept must take up the shift.
    entry = catalogue.entry_of(large.family)
    ones = np.ones((len(large.lifetimes), 1))
    if (
        entry
        and small.family.name in entry.ties
        and not _spans(_predictor_space(large, LOCATION)[0], ones)
    ):
        return False

    for key in large.slices.keys() - checked_keys:
        columns, base = _predictor_space(large, key)
        if key in small.slices:
            small_columns, small_base = _predictor_space(small, key)
            if not _spans(columns, np.column_stack([small_columns, small_base - base])):
                return False
        elif key == VARIANCE and not tests_variance(small, large):
            return False
        elif not columns.size:
            parameter = large.family.shapes[key]
            held = restriction.get(parameter.name, small.family.fixed.get(parameter.name))
            if held is None or not np.allclose(
                base, large.family.shape_link(parameter.name, parameter.checked_link(held))
            ):
                return False
    return True


def slope_hypothesis(small: Problem, large: Problem) -> tuple[Array, Array] | None:
    """Return the linear hypothesis that restricts the larger problem's formulas to the smaller's.

    It is a matrix and values such that `matrix @ theta = values`, or None if the families differ.
    """
    if small.family.name != large.family.name:
        return None
    matrices = [np.zeros((0, len(large.names)))]
    values = [np.zeros(0)]
    for key in large.covariates.matrices:
        columns, base = _predictor_space(large, key)
        if key in small.slices:
            small_columns, small_base = _predictor_space(small, key)
        else:
            # Without covariates, a model has no parameter for an effect on the hazard or odds.
            small_columns, small_base = columns[:, :0], np.zeros(len(columns))
        if not columns.size:
            continue
        sizes = np.abs(columns).max(0)
        targets = np.column_stack([small_columns, small_base - base + np.zeros(len(columns))])
        coefficients = np.linalg.lstsq(columns / sizes, targets)[0]
        free = coefficients[:, :-1] / np.linalg.norm(coefficients[:, :-1], axis=0)
        constraints = linalg.null_space(free.T, 1e-9).T if free.size else np.eye(len(sizes))
        constraints[np.abs(constraints) < 1e-9] = 0.0
        places = np.arange(len(large.names))[large.slices[key]]
        matrices.append(
            constraints * sizes @ np.eye(len(large.names))[places[~large.is_fixed[places]]]
        )
        values.append(constraints @ coefficients[:, -1])
    return np.vstack(matrices), np.concatenate(values)


def _count_terms(problem: Problem) -> int:
    """Count the parameters that have a boundary at 0, less those that are fixed there."""
    family = problem.family
    parameters = [*family.free, *(wrapper.parameter for wrapper in family.wrappers)]
    # A rate of either sign passes through 0 with no boundary there.
    n_terms = sum(
        p.may_be_zero or (isinstance(p, Timed) and not isinstance(p, SignedGrowth))
        for p in parameters
    )
    n_absent = sum(low <= LOG_ZERO and low == high for low, high in problem.bounds.values())
    return n_terms - n_absent


def _sits_on_users_bound(small: Problem, large: Problem) -> bool:
    """Return whether the null puts a parameter on a bound that the larger model has for it."""
    for name, ends in large.bounds.items():
        if name in small.bounds:
            null_value = small.bounds[name][0]
        elif name not in small.names:
            null_value = 0.0
        else:
            continue
        low, high = np.where(np.isnan(ends), (-np.inf, np.inf), ends)
        if low < high and null_value in (low, high):
            return True
    return False


def null_is_on_boundary(small: Problem, large: Problem) -> bool:
    """Return whether the null removes a term of the hazard or a cured share, or sits on a bound."""
    n_small = _count_terms(small)
    if small.family.proper and not large.family.proper:
        # The null's rate of either sign stands for the larger model's positive one.
        n_small += 1
    return n_small < _count_terms(large) or _sits_on_users_bound(small, large)
