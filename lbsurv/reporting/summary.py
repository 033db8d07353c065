"""What the summary of a fit, or of an average, says."""

import numpy as np
import pandas as pd

from lbsurv import policy
from lbsurv.design.covariates import INTERCEPT
from lbsurv.families.catalogue import entry_of
from lbsurv.families.wrappers import CURE
from lbsurv.fitting.averaged_fit import AveragedFit, members_cautions
from lbsurv.fitting.cautions import summary_notes
from lbsurv.fitting.fit import Fit, FittedModel, information_criteria
from lbsurv.inference.intervals import Intervals
from lbsurv.inference.terms import penalised_terms
from lbsurv.inference.wald import fitted_terms
from lbsurv.notes import Note
from lbsurv.prediction.shared_effects import effect_period
from lbsurv.reliability.repairable import is_power_law
from lbsurv.reporting.clusters import WITHIN, cluster_notes, power_law_tables
from lbsurv.reporting.formats import FitSummary, Table, apart, limit_headings, number
from lbsurv.reporting.interval_notes import method_notes, sigma_notes
from lbsurv.reporting.model_notes import (
    ON_PRIORS,
    data_notes,
    model_notes,
    observation_notes,
    penalty_notes,
    stress_notes,
)
from lbsurv.reporting.tables import published_limits, ratio_columns


def _overview(intervals: Intervals, title: str | None) -> Table:
    fit = intervals.covariance.fit
    problem, entry = fit.problem, entry_of(fit.problem.family)
    criteria = information_criteria(fit.llf, fit.n_parameters, fit.nobs)
    method = (
        "least squares"
        if fit.by_least_squares
        else f"penalised ML ({problem.penalty:g})"
        if problem.penalty
        else "maximum likelihood"
    )
    method = "penalised ML" if problem.priors else method
    method = "shrunk ML" if fit.pseudo else method
    covariance = "bootstrap" if fit.by_least_squares else fit.cov_type
    if fit.is_adjusted and intervals.covariance.average:
        covariance = f"model-averaged, {covariance}" if fit.has_robust_errors else "model-averaged"
    if (groups := fit.design.groups) is not None:
        covariance += f" ({groups.max() + 1} groups)"
    rows, n_subjects = len(fit.design.frame), len(problem.by_subject)
    counts = [f"{n_subjects} subjects"] * bool(fit.design.episodes)
    counts += [f"{fit.nobs} units by weight"] * (fit.nobs != n_subjects)
    cells = [
        [
            "Family:",
            problem.family.name + (f" ({entry.full_name})" if entry else ""),
            "Log-likelihood:",
            f"{fit.llf:.3f}",
        ],
        [
            "Rows:",
            f"{rows}" + (f" ({', '.join(counts)})" if counts else ""),
            "AIC:",
            f"{criteria['aic']:.3f}",
        ],
        ["Events:", str(fit.n_events), "AICc:", f"{criteria['aicc']:.3f}"],
        ["Status:", fit.estimate.status, "BIC:", f"{criteria['bic']:.3f}"],
        ["Method:", method, "Covariance:", covariance],
    ]
    return Table(
        cells,
        None,
        title
        if title is not None
        else "Lifetime distribution"
        if fit.published
        else " ".join(fit.design.specification.formula.split()),
        "lllr",
    )


def _p_value(p: float) -> str:
    return "<0.0001" if p < 1e-4 else "-" if np.isnan(p) else f"{p:.4f}"


def _term_tables(fit: FittedModel) -> list[Table]:
    if not fit.design.has_penalised_terms:
        return []
    table = penalised_terms(fit)
    rows = [
        [str(name), f"{edf:.2f}", _p_value(p), reading]
        for name, edf, p, reading in table.itertuples()
    ]
    return [Table(rows, ["", "edf", "p", "read as"], "Smooth and shrunk terms", "lrrl")]


def _published_tables(intervals: Intervals, alpha: float) -> list[Table]:
    """Those that the tables before it do not have already."""
    fit = intervals.covariance.fit
    if fit.published or fit.problem.family.spline or is_power_law(fit):
        return []
    frame = published_limits(intervals, alpha).drop(fit.problem.names, errors="ignore")
    title = "Published parameters" + ", at covariates 0" * bool(fit.design.covariate_names)
    rows = [[str(name), *map(number, values)] for name, *values in frame.itertuples()]
    return [Table(rows, ["", "estimate", *limit_headings(alpha)], title, "lrrr")]


def summarise(
    fit: Fit,
    frame: pd.DataFrame,
    intervals: Intervals,
    alpha: float,
    title: str | None,
) -> FitSummary:
    """`frame` is the result's table of all parameters."""
    low, high = limit_headings(alpha)
    coefficients, cured, others = [], [], []
    hidden = {fit.problem.names[i] for t in fitted_terms(fit, True) if t.part for i in t.places}
    of_cure, ratio_names = fit.problem.names_by_key.get(CURE, []), ratio_columns(fit)
    for (name, row), own_name, is_coefficient, fixed in zip(
        frame.iterrows(),
        fit.reported.names,
        fit.reported.is_coefficient,
        intervals.is_fixed,
        strict=True,
    ):
        if own_name in hidden:
            continue
        absent = "fixed" if fixed else "at limit" if fit.is_regular else "-"
        cells = [
            str(name),
            number(row["coef"]),
            absent if np.isnan(row["se"]) else number(row["se"]),
        ]
        ends = [number(row["ci_lower"]), number(row["ci_upper"])]
        if is_coefficient:
            p = _p_value(row["p"])
            cells += ["-" if np.isnan(row["z"]) else f"{row['z']:.2f}", p, *ends]
            if own_name in of_cure:
                odds = np.exp(np.minimum(row[["coef", "ci_lower", "ci_upper"]], 700))
                odds *= np.nan if own_name.endswith(f":{INTERCEPT}") else 1.0
                cured.append([*cells, *(number(value, 3) for value in odds)])
            else:
                coefficients.append([*cells, *(number(row[c], 3) for c in ratio_names)])
        else:
            others.append([*cells, *ends])
    tables = [_overview(intervals, title)]
    for rows, heading, ratio in (
        (
            coefficients,
            "Coefficients" + WITHIN * fit.problem.has_frailty,
            fit.problem.family.effect,
        ),
        (cured, "Cured share", "odds"),
    ):
        if rows:
            header = ["", "coef", "std err", "z", "p", low, high, f"{ratio} ratio", low, high]
            width = len(rows[0])
            tables.append(Table(rows, header[:width], heading, "l" + "r" * (width - 1)))
    tables += _term_tables(fit)
    if others:
        tables.append(
            Table(others, ["", "estimate", "std err", low, high], "Family parameters", "lrrrr")
        )
    tables += _published_tables(intervals, alpha)
    tables += power_law_tables(fit, alpha)
    notes = [
        *summary_notes(fit),
        *model_notes(fit),
        *data_notes(fit),
        *fit.reported.out_of_range(fit.theta),
        *penalty_notes(fit),
    ]
    status = fit.estimate.explanation.opening_with(f"Status {fit.estimate.status}: ")
    return FitSummary(tables, [[status], sigma_notes(fit), method_notes(intervals), *apart(notes)])


def summarise_average(fit: AveragedFit, effects: pd.DataFrame, alpha: float) -> FitSummary:
    overview = [
        ["Model:", f"average of {len(fit.fits)}", "Log-likelihood:", f"{fit.llf:.3f}"],
        ["Rows:", str(len(fit.design.frame)), "Events:", str(fit.n_events)],
    ]
    tables = [Table(overview, None, " ".join(fit.design.specification.formula.split()), "lllr")]
    notes = [
        Note(
            "average",
            "The weights follow exp(-AIC / 10).",
            "Intervals include the members' disagreement.",
        )
    ]
    if "coef" in effects:
        rows = [
            [str(n), *(number(r[c]) for c in ("coef", "ci_lower", "ci_upper")), _p_value(r["p"])]
            for n, r in effects.iterrows()
        ]
        header = ["", "coef", *limit_headings(alpha), "p"]
        tables.append(Table(rows, header, "Coefficients of log life", "lrrrr"))
        notes += stress_notes(fit)
    elif len(effects):
        header = ["", "hazard ratio", *limit_headings(alpha), "p"]
        rows = [
            [str(n), *(number(v, 3) for v in r.iloc[:3]), _p_value(r["p"])]
            for n, r in effects.iterrows()
        ]
        tables.append(Table(rows, header, "Effects" + WITHIN * fit.problem.has_frailty, "lrrrr"))
        start, end = effect_period(fit)
        notes.append(
            Note(
                "averaged_ratios",
                f"Each hazard ratio is an average from time {start:.4g} to {end:.4g}: the ratio of "
                "cumulative hazards for one unit of that column, with the others at their means.",
            )
        )
    tables += _term_tables(fit)
    if fit.design.has_penalised_terms:
        notes.append(ON_PRIORS)
    members = [
        [
            name,
            f"{weight:.3f}",
            f"{own.llf:.3f}",
            f"{round(own.n_parameters, 1):g}",
            own.estimate.status,
        ]
        for name, weight in sorted(fit.weights.items(), key=lambda pair: -pair[1])
        for own in [fit.fits[name]]
    ]
    tables.append(Table(members, ["", "weight", "llf", "k", "status"], "Members", "lrrrr"))
    if fit.steadied:
        notes.append(
            Note(
                "steadied",
                "Over a third of the units outlive the last failure.",
                "So for predictions, but not for their intervals, the flexible members are shrunk "
                "and the simplest count double.",
            )
        )
    notes += [reason.opening_with(f"{name} is left out. ") for name, reason in fit.left_out.items()]
    if any(own.pseudo and own.pseudo.has_half_events for own in fit.fits.values()):
        text = "A group has no events, so every member is shrunk and gives it half of one."
        notes.append(Note("half_events", text))
    notes += [
        *members_cautions(fit, policy.SOME_WEIGHT),
        *cluster_notes(fit),
        *observation_notes(fit),
    ]
    return FitSummary(tables, apart([*notes, *data_notes(fit)]))
