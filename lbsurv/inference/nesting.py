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
    columns = (
        "log_lower",
        "log_upper",
        "log_entry",
        "weight",
        "background",
        "log_right_truncation",
    )
    if not all(np.array_equal(getattr(small, name), getattr(large, name)) for name in columns):
        raise InputError(
            f"The fits are on different rows ({len(small)} and {len(large)}), or their times, "
            "events, weights or order differ. Drop rows with missing values first, and fit both "
            "to one frame."
        )


def on_episodes_of(large: Fit, small: Fit) -> Problem | None:
    """The small problem on the large one's episodes, which may be shorter; None if they are not."""
    own, other = small.design.episodes, large.design.episodes
    if own is None or other is None or len(own.of_row) != len(other.of_row):
        _check_same_rows(small.problem.lifetimes, large.problem.lifetimes)
        return small.problem
    _check_same_rows(small.problem.by_subject, large.problem.by_subject)
    episode = own.of_row[other.first]
    if not np.array_equal(episode[other.of_row], own.of_row):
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
    """The free columns of a predictor, and its fixed part."""
    where, rows = problem.slices[key], len(problem.lifetimes)
    matrix, fixed = (
        problem.covariates.matrices.get(key, np.ones((rows, 1))),
        problem.is_fixed[where],
    )
    values = [problem.bounds[name][0] for name in np.array(problem.names[where])[fixed]]
    return matrix[:, ~fixed], matrix[:, fixed] @ values + (
        problem.covariates.offset if key == problem.main_key else 0.0
    )


def _spans(columns: Array, targets: Array) -> bool:
    basis = np.linalg.qr(columns)[0]
    left = targets - basis @ (basis.T @ targets)
    return bool(
        (
            np.abs(left).max(0)
            <= 1e-7 * np.ptp(targets, axis=0) + 1e-10 * np.abs(targets).max(0) + 1e-12
        ).all()
    )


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
    return not (
        family.spline or lacks_sigma or family.outer_sigma > large.outer_sigma
    ) and catalogue.is_nested(family, large)


def _effect_is_nested(small: Problem, large: Problem) -> bool:
    """For main formulas that act on different scales: the smaller must have no covariates, or be
    the same model on both, as a Weibull is for times and hazards."""
    (own, own_base), (columns, base) = (_predictor_space(p, p.main_key) for p in (small, large))
    line = large.family.spline and not small.family.spline and large.family.spline.scale
    same_model = {small.family.effect, large.family.effect} <= {
        TIME,
        line or small.family.equivalent_effect,
    } and small.covariates.matrices.keys() <= {LOCATION, small.main_key, CURE}
    return (
        not (np.ptp(own_base) or base.any())
        and (same_model or not np.ptp(own, axis=0).any())
        and _spans(np.column_stack([np.ones(len(base)), columns - columns.mean(0)]), own)
    )


def _frailty_is_nested(small: Problem, large: Problem) -> bool:
    own, other = small.lifetimes, large.lifetimes
    return not small.has_frailty or (
        small.family.frailty == large.family.frailty
        and all(np.array_equal(getattr(own, n), getattr(other, n)) for n in ("cluster", "within"))
        and np.array_equal(own.late & own.continues, other.late & other.continues)
    )


def tests_variance(small: Problem, large: Problem) -> bool:
    """Whether the null has no frailty, and the larger model a variance from 0 up."""

    def limits(problem: Problem) -> Array:
        ends = (
            problem.bounds.get(VARIANCE, (np.nan, np.nan))
            if problem.has_frailty
            else (LOG_ZERO,) * 2
        )
        return ~(np.array(ends) > LOG_ZERO) & [True, not np.isnan(ends[1])]

    return bool(limits(small).all() and limits(large).tolist() == [True, False])


def is_nested(small: Problem, large: Problem, theta: Array) -> bool:
    """`theta` is the smaller's estimate."""
    if not (_family_is_nested(small, large.family, theta) and _frailty_is_nested(small, large)):
        return False
    forms = {(p.main_key, p.family.effect, bool(p.family.spline)) for p in (small, large)}
    settled = {LOCATION, small.main_key, large.main_key} if len(forms) > 1 else set()
    if settled and not _effect_is_nested(small, large):
        return False
    if any(key not in large.slices for key in small.covariates.matrices.keys() - settled):
        return False
    nesting = catalogue.sub_models(large.family).get(small.family.name)
    restriction = nesting.values if nesting else {}

    # Where the two families place the location differently, an intercept must take up the shift.
    entry, ones = catalogue.entry_of(large.family), np.ones((len(large.lifetimes), 1))
    if (
        entry
        and small.family.name in entry.ties
        and not _spans(_predictor_space(large, LOCATION)[0], ones)
    ):
        return False

    for key in large.slices.keys() - settled:
        columns, base = _predictor_space(large, key)
        if key in small.slices:
            own_columns, own_base = _predictor_space(small, key)
            if not _spans(columns, np.column_stack([own_columns, own_base - base])):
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
    """For nested problems, a matrix and values such that `matrix @ theta = values` restricts the
    larger one's formulas to the smaller's. None if they differ in their family."""
    if small.family.name != large.family.name:
        return None
    matrices, values = [np.zeros((0, len(large.names)))], [np.zeros(0)]
    for key in large.covariates.matrices:
        columns, base = _predictor_space(large, key)
        if key in small.slices:
            own_columns, own_base = _predictor_space(small, key)
        else:
            # Without covariates, a model has no parameter for an effect on the hazard or odds.
            own_columns, own_base = columns[:, :0], np.zeros(len(columns))
        if not columns.size:
            continue
        sizes = np.abs(columns).max(0)
        targets = np.column_stack([own_columns, own_base - base + np.zeros(len(columns))])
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


def null_is_on_boundary(small: Problem, large: Problem) -> bool:
    """Whether the null removes a term of the hazard or a cured share, or sits on a bound."""

    def n_terms(problem: Problem) -> int:
        family = problem.family
        absent = sum(low <= LOG_ZERO and low == high for low, high in problem.bounds.values())
        # A rate of either sign passes through 0 with no boundary there.
        terms = [
            p.may_be_zero or (isinstance(p, Timed) and not isinstance(p, SignedGrowth))
            for p in (*family.free, *(wrapper.parameter for wrapper in family.wrappers))
        ]
        return sum(terms) - absent

    on_bound = any(
        low < high
        and small.bounds.get(name, (0.0, 0.0) if name not in small.names else (np.nan,))[0]
        in (low, high)
        for name, ends in large.bounds.items()
        for low, high in [np.where(np.isnan(ends), (-np.inf, np.inf), ends)]
    )
    falls_to_rising = bool(small.family.proper) and not large.family.proper
    return n_terms(small) + falls_to_rising < n_terms(large) or on_bound
