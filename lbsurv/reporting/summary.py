"""What the summary of a fit, or of an average, says."""

from typing import NamedTuple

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
from lbsurv.prediction.relative_survival import is_of_excess_hazard
from lbsurv.prediction.shared_effects import effect_period
from lbsurv.reliability.repairable import is_power_law
from lbsurv.reporting.clusters import cluster_notes, power_law_tables, within_a_cluster
from lbsurv.reporting.formats import FitSummary, Table, apart, limit_headings, number, p_in_table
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


def _method(fit: Fit) -> str:
    if fit.pseudo:
        return "shrunk ML"
    if fit.problem.priors:
        return "penalised ML"
    if fit.by_least_squares:
        return "least squares"
    if fit.problem.penalty:
        return f"penalised ML ({fit.problem.penalty:g})"
    return "maximum likelihood"


def _kind_of_covariance(intervals: Intervals) -> str:
    fit = intervals.covariance.fit
    kind = "bootstrap" if fit.by_least_squares else fit.cov_type
    if fit.is_adjusted and intervals.covariance.average:
        kind = f"model-averaged, {kind}" if fit.has_robust_errors else "model-averaged"
    if fit.design.groups is not None:
        kind += f" ({fit.design.groups.max() + 1} groups)"
    return kind


def _count_of_rows(fit: Fit) -> str:
    """Return the number of rows, with those of subjects and of units where these differ."""
    n_rows = len(fit.design.frame)
    n_subjects = len(fit.problem.by_subject)
    others = []
    if fit.design.episodes:
        others.append(f"{n_subjects} subjects")
    if fit.nobs != n_subjects:
        others.append(f"{fit.nobs} units by weight")
    return f"{n_rows} ({', '.join(others)})" if others else str(n_rows)


def _formula_on_one_line(fit: FittedModel) -> str:
    return " ".join(fit.design.specification.formula.split())


def _overview(intervals: Intervals, title: str | None) -> Table:
    fit = intervals.covariance.fit
    family = fit.problem.family.name
    if entry := entry_of(fit.problem.family):
        family += f" ({entry.full_name})"
    criteria = information_criteria(fit.llf, fit.n_parameters, fit.nobs)
    cells = [
        ["Family:", family, "Log-likelihood:", f"{fit.llf:.3f}"],
        ["Rows:", _count_of_rows(fit), "AIC:", f"{criteria['aic']:.3f}"],
        ["Events:", str(fit.n_events), "AICc:", f"{criteria['aicc']:.3f}"],
        ["Status:", fit.estimate.status, "BIC:", f"{criteria['bic']:.3f}"],
        ["Method:", _method(fit), "Covariance:", _kind_of_covariance(intervals)],
    ]
    if title is None:
        title = "Lifetime distribution" if fit.published else _formula_on_one_line(fit)
    return Table(cells, None, title, "lllr")


def _term_tables(fit: FittedModel) -> list[Table]:
    if not fit.design.has_penalised_terms:
        return []
    table = penalised_terms(fit)
    rows = [
        [str(name), f"{edf:.2f}", p_in_table(p), reading]
        for name, edf, p, reading in table.itertuples()
    ]
    return [Table(rows, ["", "edf", "p", "read as"], "Smooth and shrunk terms", "lrrl")]


def _published_tables(intervals: Intervals, alpha: float) -> list[Table]:
    """Return the published parameters that the tables before do not have already."""
    fit = intervals.covariance.fit
    if fit.published or fit.problem.family.spline or is_power_law(fit):
        return []
    frame = published_limits(intervals, alpha).drop(fit.problem.names, errors="ignore")
    title = "Published parameters"
    if fit.design.covariate_names:
        title += ", at covariates 0"
    rows = [[str(name), *map(number, values)] for name, *values in frame.itertuples()]
    return [Table(rows, ["", "estimate", *limit_headings(alpha)], title, "lrrr")]


class _ParameterRows(NamedTuple):
    """The cells of a summary's three tables of parameters."""

    coefficients: list[list[str]]
    of_cure: list[list[str]]
    of_family: list[list[str]]


def _standard_error(row: pd.Series, is_fixed: bool, fit: Fit) -> str:
    """Return a parameter's standard error, or the reason why it has none."""
    if not np.isnan(row["se"]):
        return number(row["se"])
    if is_fixed:
        return "fixed"
    return "at limit" if fit.is_regular else "-"


def _odds_ratio_of_cure(name: str, row: pd.Series) -> list[str]:
    if name.endswith(f":{INTERCEPT}"):
        return ["-", "-", "-"]
    odds = np.exp(np.minimum(row[["coef", "ci_lower", "ci_upper"]], 700))
    return [number(value, 3) for value in odds]


def _parameter_rows(fit: Fit, frame: pd.DataFrame, intervals: Intervals) -> _ParameterRows:
    # The coefficients of a smooth or shrunk term are summed up in a table of their own.
    terms = fitted_terms(fit, True)
    hidden = {fit.problem.names[place] for term in terms if term.part for place in term.places}
    names_of_cure = fit.problem.names_by_key.get(CURE, [])
    rows = _ParameterRows([], [], [])
    for place, (label, row) in enumerate(frame.iterrows()):
        name = fit.reported.names[place]
        if name in hidden:
            continue
        error = _standard_error(row, intervals.is_fixed[place], fit)
        estimate = [str(label), number(row["coef"]), error]
        limits = [number(row["ci_lower"]), number(row["ci_upper"])]
        if not fit.reported.is_coefficient[place]:
            rows.of_family.append([*estimate, *limits])
            continue
        test = ["-" if np.isnan(row["z"]) else f"{row['z']:.2f}", p_in_table(row["p"])]
        if name in names_of_cure:
            rows.of_cure.append([*estimate, *test, *limits, *_odds_ratio_of_cure(name, row)])
        else:
            ratio = [number(row[column], 3) for column in ratio_columns(fit)]
            rows.coefficients.append([*estimate, *test, *limits, *ratio])
    return rows


def _heading_of_effects(heading: str, fit: FittedModel) -> str:
    """Return the heading of a table of effects, with what they act on if that is not plain."""
    if is_of_excess_hazard(fit):
        heading += " (excess hazard)"
    return within_a_cluster(heading, fit)


def _coefficient_table(rows: list[list[str]], title: str, effect: str, alpha: float) -> Table:
    limits = limit_headings(alpha)
    header = ["", "coef", "std err", "z", "p", *limits, f"{effect} ratio", *limits]
    # Coefficients on the normal scale have no ratio.
    width = len(rows[0])
    return Table(rows, header[:width], title, "l" + "r" * (width - 1))


def summarise(
    fit: Fit, frame: pd.DataFrame, intervals: Intervals, alpha: float, title: str | None
) -> FitSummary:
    """Return a fit's summary. `frame` is the result's table of all parameters."""
    rows = _parameter_rows(fit, frame, intervals)
    tables = [_overview(intervals, title)]
    if rows.coefficients:
        heading = _heading_of_effects("Coefficients", fit)
        effect = fit.problem.family.effect
        tables.append(_coefficient_table(rows.coefficients, heading, effect, alpha))
    if rows.of_cure:
        tables.append(_coefficient_table(rows.of_cure, "Cured share", "odds", alpha))
    tables += _term_tables(fit)
    if rows.of_family:
        header = ["", "estimate", "std err", *limit_headings(alpha)]
        tables.append(Table(rows.of_family, header, "Family parameters", "lrrrr"))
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


def _averaged_coefficients(effects: pd.DataFrame, alpha: float) -> Table:
    rows = []
    for name, row in effects.iterrows():
        numbers = [number(row[column]) for column in ("coef", "ci_lower", "ci_upper")]
        rows.append([str(name), *numbers, p_in_table(row["p"])])
    header = ["", "coef", *limit_headings(alpha), "p"]
    return Table(rows, header, "Coefficients of log life", "lrrrr")


def _averaged_ratios(fit: AveragedFit, effects: pd.DataFrame, alpha: float) -> Table:
    rows = [
        [str(name), *(number(value, 3) for value in row.iloc[:3]), p_in_table(row["p"])]
        for name, row in effects.iterrows()
    ]
    header = ["", "hazard ratio", *limit_headings(alpha), "p"]
    return Table(rows, header, _heading_of_effects("Effects", fit), "lrrrr")


def _members_table(fit: AveragedFit) -> Table:
    rows = []
    for name, weight in sorted(fit.weights.items(), key=lambda pair: -pair[1]):
        member = fit.fits[name]
        k = f"{round(member.n_parameters, 1):g}"
        rows.append([name, f"{weight:.3f}", f"{member.llf:.3f}", k, member.estimate.status])
    return Table(rows, ["", "weight", "llf", "k", "status"], "Members", "lrrrr")


def summarise_average(fit: AveragedFit, effects: pd.DataFrame, alpha: float) -> FitSummary:
    overview = [
        ["Model:", f"average of {len(fit.fits)}", "Log-likelihood:", f"{fit.llf:.3f}"],
        ["Rows:", str(len(fit.design.frame)), "Events:", str(fit.n_events)],
    ]
    tables = [Table(overview, None, _formula_on_one_line(fit), "lllr")]
    notes = [
        Note(
            "average",
            f"The weights follow exp(-AIC / {policy.AIC_SCALE:g}).",
            "Intervals include the members' disagreement.",
        )
    ]
    if "coef" in effects:
        tables.append(_averaged_coefficients(effects, alpha))
        notes += stress_notes(fit)
    elif len(effects):
        tables.append(_averaged_ratios(fit, effects, alpha))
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
    tables.append(_members_table(fit))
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
    if any(member.pseudo and member.pseudo.has_half_events for member in fit.fits.values()):
        text = "A group has no events, so every member is shrunk and gives it half of one."
        notes.append(Note("half_events", text))
    notes += [
        *members_cautions(fit, policy.SOME_WEIGHT),
        *cluster_notes(fit),
        *observation_notes(fit),
    ]
    return FitSummary(tables, apart([*notes, *data_notes(fit)]))
