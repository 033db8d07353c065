"""The package's entry points for fitting, testing and loading."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lbsurv import storage
from lbsurv.arguments import read_positive
from lbsurv.design.build import build_design
from lbsurv.design.covariates import INTERCEPT
from lbsurv.design.design import Design, Specification
from lbsurv.design.frames import as_frame, as_series, with_arrays_as_columns
from lbsurv.errors import InputError, advice, check_choice, unknown
from lbsurv.families import catalogue
from lbsurv.families.family import Family
from lbsurv.families.parameters import SignedGrowth, Timed
from lbsurv.families.wrappers import CURE, MIXTURE
from lbsurv.formula.scope import callers_variables
from lbsurv.formula.tokens import has_dot, split_formula
from lbsurv.inference.bootstrap import bootstrap_draws
from lbsurv.inference.likelihood_ratio import LRTest, likelihood_ratio
from lbsurv.model.least_squares import with_positions
from lbsurv.model.options import as_mapping, build_problem, check_cov_type, linked_start
from lbsurv.model.problem import Problem
from lbsurv.model.variants import Variant
from lbsurv.results import Results
from lbsurv.results.average import Average
from lbsurv.search.shrinking import read_strength
from lbsurv.verdict.mixed_fit import AveragedFit
from lbsurv.verdict.run import announce, run_fit


def design_for(
    formula: str,
    data: Any,
    ancillary: Any = None,
    resolution: float | None = None,
    missing: str = "drop",
    fixed: Iterable[str] = (),
    **columns: Any,
) -> Design:
    """`columns` are those of a Specification, each a name, an array or None."""
    table, names = with_arrays_as_columns(as_frame(data), **columns)
    ancillary = as_mapping("ancillary", ancillary)
    if resolution is not None:
        resolution = read_positive("resolution", resolution, is_time=True)
    uses_dot = any(map(has_dot, (split_formula(formula)[1], *ancillary.values())))
    dot = list(table.columns) if uses_dot else []
    specification = Specification(
        formula, ancillary, resolution=resolution, dot=dot, fixed=frozenset(fixed), **names
    )
    return build_design(specification, table, callers_variables(), missing)


def read_variant(
    family: str | Family, effect: str | None, cure: Any, cure_type: str, ancillary: Any
) -> tuple[Variant, dict[str, str]]:
    """The model that these arguments ask for, and its formulas other than the main one."""
    chosen = catalogue.get(family)
    formulas = {
        str(key).removeprefix(f"{chosen.name}."): text
        for key, text in as_mapping("ancillary", ancillary).items()
    }
    if not isinstance(cure, str | bool | np.bool_ | None):
        raise InputError(
            f"cure= takes True or a formula such as 'drug', not {cure!r}."
            + advice("fixed", "To set the cured share, give it as fixed={'cure': share} too.")
        )
    has_cure = isinstance(cure, str) or bool(cure)
    if has_cure and CURE in formulas:
        raise InputError("The cured share's formula is given twice: as cure= and in ancillary=.")
    formulas |= {CURE: cure if isinstance(cure, str) else "1"} if has_cure else {}
    return Variant.checked(chosen, effect, has_cure, cure_type), formulas


def fit(
    formula: str,
    data: Any,
    family: str | Family = "bpm",
    *,
    effect: str | None = None,
    cure: str | bool | None = None,
    cure_type: str = "mixture",
    weights: Any = None,
    entry: Any = None,
    right_truncation: Any = None,
    background: Any = None,
    resolution: float | None = None,
    ancillary: Mapping[str, str] | None = None,
    fixed: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    shrink: bool | float = False,
    penalty: float = 0.0,
    cov_type: str = "nonrobust",
    groups: Any = None,
    id: Any = None,
    missing: str = "drop",
    start: Any = None,
    seed: int = 0,
) -> Results:
    """Fit a survival regression by maximum likelihood, with a global search.

    Parameters
    ----------
    formula : str
        Such as "Surv(time, cens) ~ drug + C(site) + offset(z)".
    data : DataFrame or dict
        A pandas or polars frame, or a dict of columns.
    family : str or Family
        A name from `list_families()`, or a family of your own.
    effect : {"time", "hazard", "odds"}, optional
        What covariates multiply. The default is time, and for a spline its own scale.
    cure : bool or str, optional
        True, or a right-hand side for the logit of the share that never fails.
    cure_type : {"mixture", "nonmixture"}
        With p for that share, S = p + (1 - p) S0, or S = p^F0.
    weights, entry, groups, id : str or array, optional
        Case weights; late-entry times; clusters; and the subject of each start-stop row.
    right_truncation : str or array, optional
        The time by which each row had to fail to be on record.
    background : str or array, optional
        Each row's expected hazard at exit. The model is then of the excess hazard.
    resolution : float, optional
        Event times were rounded to a multiple of this.
    ancillary : dict, optional
        A formula for other parameters, such as {"sigma": "drug"}.
    fixed, bounds, start : dict, optional
        Values, (lower, upper) limits, and one more start, by the names in `params`.
    shrink : bool or float
        Pull the fit towards a log-logistic regression, so that it rules nothing out where there
        are few data. A number is the weight of the pull in events, and True is 8.
    penalty : float
        Subtract penalty / 2 times the sum of the squared log generator shapes.
    cov_type : {"nonrobust", "robust", "cluster"}
        The covariance. `groups` implies the last.
    missing : {"drop", "raise"}
        Drop incomplete rows with a warning, or refuse them.
    seed : int
        Scrambles the search's starts.

    Returns
    -------
    Results

    Warns
    -----
    FitWarning
        Unless the result's `status` is "interior".

    Examples
    --------
    >>> import lbsurv
    >>> trial = lbsurv.datasets.load("breast_cancer")
    >>> res = lbsurv.fit("Surv(time, cens) ~ drug", trial, "weibull", effect="hazard")
    >>> round(float(res.summary_frame().loc["drug", "hazard_ratio"]), 2)
    0.67
    """
    cov_type = check_cov_type(cov_type, groups is not None)
    variant, ancillary = read_variant(family, effect, cure, cure_type, ancillary)
    if cure_type != MIXTURE and not variant.cure_type:
        raise InputError("cure_type= needs cure=: True, or a formula for the cured share.")
    columns = {"weights": weights, "entry": entry, "groups": groups, "id": id}
    columns |= {"background": background, "right_truncation": right_truncation}
    design = design_for(
        formula, data, ancillary, resolution, missing, as_mapping("fixed", fixed), **columns
    )
    problem = build_problem(design, variant, fixed, bounds, penalty, cov_type)
    start, strength = linked_start(problem, start), read_strength(shrink)
    return Results(announce(run_fit(design, problem, cov_type, False, start, seed, strength)))


def _in_regression_terms(
    family: Family, fixed: Any, bounds: Any
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Restrictions on published parameters that carry no time unit, by their regression names."""
    keys = {p.name: key for key, p in family.shapes.items()}
    restated: dict[str, dict[str, Any]] = {"fixed": {}, "bounds": {}}
    for what, given in (("fixed", fixed), ("bounds", bounds)):
        for name, value in as_mapping(what, given).items():
            if name not in family.parameter_names:
                raise unknown(f"parameter in {what}=", name, family.parameter_names)
            parameter = family.parameter(name)
            may_be_zero = family.can_vanish(parameter) or isinstance(parameter, SignedGrowth)
            vanishes = what == "fixed" and value == 0 and may_be_zero
            if isinstance(parameter, Timed) and not (vanishes or family.has_added_scale):
                raise InputError(
                    f"{name!r} carries a time unit, so {what}= cannot take it; use lbsurv.fit, "
                    "whose parameters have none."
                )
            if family.shape_link(name, 1.0) < 0:
                ends = [value] if what == "fixed" else list(value)[::-1]
                ends = [None if end is None else np.inf if end == 0 else 1 / end for end in ends]
                value = ends[0] if what == "fixed" else tuple(ends)
            restated[what][keys[name]] = value
    return restated["fixed"], restated["bounds"]


def printed_problem(
    design: Design, family: Family, fixed: Any = None, bounds: Any = None, penalty: float = 0.0
) -> Problem:
    """The problem of fitting a family as printed, with no scale that its paper lacks."""
    if family.spline:
        return build_problem(design, family, fixed, bounds, penalty)
    fixed, bounds = _in_regression_terms(family, fixed, bounds)
    held = {INTERCEPT: 0.0} if family.has_added_scale else {}
    return build_problem(design, family.as_printed(), fixed | held, bounds, penalty)


def sample_design(time: Any, event: Any = None, **options: Any) -> Design:
    if isinstance(time, pd.DataFrame) and time.shape[1] == 1:
        time = time.iloc[:, 0]
    if np.ndim(time) != 1:
        raise InputError("time must be a flat array of lifetimes, such as df['time'].")
    table = pd.DataFrame({"time": as_series(time)})
    table, names = with_arrays_as_columns(table, event=event)
    table = table.rename(columns={names["event"]: "event"}) if event is not None else table
    return design_for(
        "Surv(time) ~ 1" if event is None else "Surv(time, event) ~ 1", table, **options
    )


def fit_distribution(
    time: Any,
    event: Any = None,
    family: str | Family = "bpm",
    method: str = "mle",
    *,
    weights: Any = None,
    entry: Any = None,
    resolution: float | None = None,
    fixed: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    penalty: float = 0.0,
    n_boot: int = 199,
    seed: int = 0,
    n_jobs: int | None = None,
) -> Results:
    """Fit a family as printed to one sample; `params` and their covariance are the published ones.

    Parameters
    ----------
    time, event : array
        The times, and 1 for a failure or 0 for right censoring. By default all are failures.
    method : {"mle", "lse"}
        Maximum likelihood, or least squares between the cdf and the plotting positions.
    fixed, bounds : dict, optional
        As in `fit`, for the parameters that carry no time unit.
    n_boot, n_jobs : int
        The resamples that give a least-squares fit its errors, and the workers that draw them.
    family, weights, entry, resolution, penalty, seed
        As in `fit`.

    Returns
    -------
    Results

    Examples
    --------
    >>> import lbsurv
    >>> times = lbsurv.datasets.load("aarset")["time"]
    >>> lbsurv.fit_distribution(times, family="weibull").params.round(2).to_dict()
    {'shape': 0.95, 'scale': 44.91}
    """
    check_choice("method", method, ("mle", "lse"))
    design = sample_design(time, event, resolution=resolution, weights=weights, entry=entry)
    problem = printed_problem(design, catalogue.get(family), fixed, bounds, penalty)
    # A spline's regression parameters are its published ones already.
    published = not problem.family.spline
    if method == "mle":
        return Results(announce(run_fit(design, problem, published=published, seed=seed)))
    if entry is not None or resolution is not None or penalty or not problem.counts_units:
        raise InputError(
            "Least squares takes no entry=, resolution=, penalty= or fractional weights; use "
            "method='mle'."
        )
    found = announce(
        run_fit(
            design,
            replace(problem, lifetimes=with_positions(problem.lifetimes)),
            published=published,
            seed=seed,
        )
    )
    return Results(replace(found, draws=bootstrap_draws(found, "cases", n_boot, seed, n_jobs)))


def lr_test(
    first: Results,
    second: Results,
    *,
    n_boot: int | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
) -> LRTest:
    """The likelihood-ratio test between two nested fits of the same rows.

    Parameters
    ----------
    first, second : Results
        The fits, in either order.
    n_boot : int, optional
        0 for a plain chi-square p-value, or a number of parametric bootstrap samples. By default
        199 are drawn if the null lies on a boundary, and otherwise the chi-square is corrected if
        the sample is small.
    seed, n_jobs : int
        The seed and the workers for those samples.

    Returns
    -------
    LRTest
        With `statistic`, `df`, `pvalue` and `method`.
    """
    if not (isinstance(first, Results) and isinstance(second, Results)):
        raise InputError("lr_test takes two results of lbsurv.fit or lbsurv.fit_distribution.")
    return likelihood_ratio(first._fit, second._fit, n_boot, seed, n_jobs)


def load(
    path: str | os.PathLike[str],
    *,
    trusted: bool = False,
    family: Family | Sequence[Family] | None = None,
) -> Results | Average:
    """Read a fit or an average written by `save`, without refitting.

    Parameters
    ----------
    path : str or path
        The file.
    trusted : bool
        A formula that uses more than arithmetic and the known transforms is code, and is run only
        if this is True. Functions that it calls are then looked up where `load` is called.
    family : Family or list, optional
        A family of your own that was fitted; for an average, a list of them.

    Returns
    -------
    Results or Average
    """
    found = storage.load(path, trusted, family)
    return Average(found) if isinstance(found, AveragedFit) else Results(found)


def list_families() -> pd.DataFrame:
    """The catalogue: name, full name, published parameters, source, aliases and nested families."""
    return pd.DataFrame(
        {
            "name": name,
            "full_name": entry.full_name,
            "parameters": ", ".join(entry.family.parameter_names),
            "source": entry.source,
            "aliases": ", ".join(
                alias for alias, target in catalogue.ALIASES.items() if target == name
            ),
            "nests": ", ".join(
                [
                    *(
                        n
                        for n, nesting in entry.nests.items()
                        if nesting.family is catalogue.get(n)
                    ),
                    *entry.ties,
                ]
            ),
        }
        for name, entry in catalogue.ENTRIES.items()
    )
