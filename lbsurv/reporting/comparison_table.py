"""A comparison as papers print it: each model's estimates, then its criteria and its distances."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lbsurv.diagnostics.goodness import STATISTICS
from lbsurv.diagnostics.normal_scores import NORMAL_SCORE_STATISTICS
from lbsurv.diagnostics.scores import SCORES
from lbsurv.errors import check_choice, listed
from lbsurv.fitting.estimate import BOUNDARY, DEGENERATE, FAILED, INTERIOR
from lbsurv.fitting.fit import Fit
from lbsurv.inference.covariance import Covariance
from lbsurv.inference.intervals import Intervals
from lbsurv.model.reported import Reported
from lbsurv.notes import Note, text_of
from lbsurv.prediction.relative_survival import EXCESS_HAZARD
from lbsurv.reporting.formats import FitSummary, Table, apart, number, p_in_table, significant
from lbsurv.reporting.model_notes import excess_hazard_notes
from lbsurv.reporting.phrases import with_status
from lbsurv.selection.ranking import LIFELINES, Ranking

_SCALES = {"time": "time", "log_time": "log time"}
_CRITERIA = {"minus2_llf": "-2 log L", "aic": "AIC", "aicc": "AICc", "bic": "BIC", "hqic": "HQIC"}
_DISTANCES = dict(
    zip((*STATISTICS, *NORMAL_SCORE_STATISTICS), ("KS", "CvM", "AD", "W*", "A*"), strict=True)
)
_MEANINGS = {
    BOUNDARY: (
        "A boundary fit has its maximum at an edge of the parameter space. A parameter at "
        "that limit has no standard error, and the others' errors hold it there."
    ),
    DEGENERATE: (
        "A degenerate fit builds a spike or a wall on observed times, so its estimates and "
        "criteria are not to be trusted."
    ),
    FAILED: "A failed fit has no estimates.",
}


def _fits_among(ranking: Ranking, names: Sequence[str]) -> dict[str, Fit]:
    return {
        name: ranking.fits[name] for name in names if ranking.table.loc[name, "status"] != FAILED
    }


def _reported(ranking: Ranking, fit: Fit) -> Reported:
    """Return the parameters that a paper would print. A spline has no published ones."""
    return Reported(fit.problem, ranking.design.is_one_sample and not fit.problem.family.spline)


def _estimates(ranking: Ranking, name: str) -> pd.DataFrame:
    """Return a model's `estimate`, `se` and `p` by parameter, and whether each `is_fixed`."""
    fit = ranking.fits[name]
    reported = _reported(ranking, fit)
    covariance = Covariance(fit)
    table = pd.DataFrame(
        {"estimate": reported.params(fit.theta), "se": covariance.errors(reported), "p": np.nan},
        reported.names,
    )
    if not ranking.design.is_one_sample:
        table["p"] = Intervals(covariance).p_values
    return table.assign(is_fixed=reported.is_fixed)


def _criteria(ranking: Ranking, names: Sequence[str], scale: str) -> pd.DataFrame:
    check_choice("scale", scale, _SCALES)
    table = ranking.table.loc[list(names)]
    criteria = table[["k", *_CRITERIA, *table.filter(SCORES)]].astype(float)
    criteria.loc[table["status"] == FAILED] = np.nan
    if scale == "log_time":
        for name, fit in _fits_among(ranking, names).items():
            criteria.loc[name, list(_CRITERIA)] -= 2 * fit.log_jacobian
            if "log_score" in criteria:
                total_weight = fit.problem.by_subject.weight.sum()
                criteria.loc[name, "log_score"] += fit.log_jacobian / total_weight
    return criteria


def _distances(ranking: Ranking, names: Sequence[str]) -> pd.DataFrame:
    """Return the distances and their p-values, as far as they are defined for these data."""
    kinds = ("", "_p_plain", "_p_bootstrap")
    columns = [name + kind for name in _DISTANCES for kind in kinds]
    return ranking.table.loc[list(names)].filter(columns).dropna(axis=1, how="all")


def comparison_frame(ranking: Ranking, names: Sequence[str], scale: str) -> pd.DataFrame:
    """Return a row for each of these models, with the columns in groups."""
    index = pd.Index(names, name="family")
    criteria = _criteria(ranking, names, scale)
    estimates = {name: _estimates(ranking, name) for name in _fits_among(ranking, names)}
    groups = {}
    for kind in ("estimate", "se") if ranking.design.is_one_sample else ("estimate", "se", "p"):
        groups[kind] = pd.DataFrame([table[kind] for table in estimates.values()], list(estimates))
    groups["criteria"] = criteria
    groups["distances"] = _distances(ranking, names)
    frame = pd.concat({kind: part.reindex(index) for kind, part in groups.items()}, axis=1)
    frame["status"] = ranking.table["status"]
    if ranking.design.lifetimes.background is not None:
        frame.attrs["quantity"] = EXCESS_HAZARD
        frame.columns = frame.columns.set_names([EXCESS_HAZARD, None])
    return frame


def _error_cell(row: pd.Series, fit: Fit) -> str:
    if not np.isnan(row["se"]):
        return f"({significant(row['se'])})"
    if row["is_fixed"]:
        return "fixed"
    return "at limit" if fit.is_regular else "-"


def _table_of_estimates(ranking: Ranking, labels: dict[str, str]) -> Table:
    fits = _fits_among(ranking, list(labels))
    header = ["Model", "Parameter", "Estimate", "(SE)"]
    if not ranking.design.is_one_sample:
        header.append("p")
    rows = []
    for name, label in labels.items():
        if name not in fits:
            rows.append([label, *["-"] * (len(header) - 1)])
            continue
        for place, (parameter, row) in enumerate(_estimates(ranking, name).iterrows()):
            cells = [
                "" if place else label,
                str(parameter),
                significant(row["estimate"]),
                _error_cell(row, fits[name]),
                "" if np.isnan(row["p"]) else p_in_table(row["p"]),
            ]
            rows.append(cells[: len(header)])
    align = "ll" + "r" * (len(header) - 2)
    return Table(rows, header, "Estimates, with their standard errors", align, n_labels=2)


def _by_model(title: str, labels: dict[str, str], columns: dict[str, pd.Series]) -> Table:
    """Return a table with a row for each model, from columns of text under their headings."""
    rows = [[label, *(cells[name] for cells in columns.values())] for name, label in labels.items()]
    return Table(rows, ["Model", *columns], title, "l" + "r" * len(columns), n_labels=1)


def _tables_of_criteria(ranking: Ranking, labels: dict[str, str], scale: str) -> list[Table]:
    criteria = _criteria(ranking, list(labels), scale)
    columns = {"k": criteria["k"].map(lambda k: "-" if np.isnan(k) else f"{round(k, 2):g}")}
    for name, heading in _CRITERIA.items():
        columns[heading] = criteria[name].map(lambda x: "-" if np.isnan(x) else f"{x:.3f}")
    tables = [_by_model(f"Criteria, on the scale of {_SCALES[scale]}", labels, columns)]
    if scores := {name: criteria[name].map(number) for name in SCORES if name in criteria}:
        tables.append(_by_model("Cross-validated scores", labels, scores))
    return tables


def _tables_of_distances(ranking: Ranking, labels: dict[str, str]) -> list[Table]:
    distances = _distances(ranking, list(labels))
    statistics = {}
    bootstrap = {}
    for name, heading in _DISTANCES.items():
        if name in distances:
            statistics[heading] = distances[name].map(number)
        if name == "ks" and "ks_p_plain" in distances:
            statistics["p (KS)"] = distances["ks_p_plain"].map(p_in_table)
        if f"{name}_p_bootstrap" in distances:
            bootstrap[heading] = distances[f"{name}_p_bootstrap"].map(p_in_table)
    titled = {"Distances from the data": statistics, "Their bootstrap p-values": bootstrap}
    return [_by_model(title, labels, columns) for title, columns in titled.items() if columns]


def _on_errors(fits: dict[str, Fit]) -> list[str]:
    first = next(iter(fits.values()))
    source = "the sandwich estimator" if first.has_robust_errors else "the observed information"
    sentences = [f"Standard errors are from {source}."]
    if averaged := [name for name, fit in fits.items() if Covariance(fit).average]:
        sentences.append(
            f"For the slopes of {listed(averaged, 30)} they are averaged over models; "
            "compare(cov_type='nonrobust') gives those that papers print."
        )
    return sentences


def _on_estimates(ranking: Ranking, fits: dict[str, Fit]) -> list[str]:
    """Return the paragraphs that say what was fitted, and how."""
    first = next(iter(fits.values()))
    formula = " ".join(ranking.design.specification.formula.split())
    opening = [f"{formula}: {first.nobs} units, {first.n_events} events.", *_on_errors(fits)]
    if not ranking.design.is_one_sample:
        opening.append("The p-values are two-sided.")
        if any(Intervals(Covariance(fit)).profiled.any() for fit in fits.values()):
            opening.append("At a boundary they may come from the profile likelihood instead.")
    paragraphs = [" ".join(opening)]
    scaled = []
    for name, fit in fits.items():
        family = fit.problem.family
        reported = _reported(ranking, fit)
        has_scale = family.has_added_scale and family.location_parameter in reported.names
        if reported.published and has_scale:
            scaled.append(name)
        if not ranking.design.is_one_sample and not fit.problem.offsets_time:
            paragraphs.append(f"{name}: its covariates act on the {family.effect} scale.")
        if fit.pseudo or fit.problem.priors or fit.problem.penalty:
            paragraphs.append(f"{name}: its estimates are penalised or shrunk.")
        paragraphs += [f"{name}: {note}" for note in reported.out_of_range(fit.theta)]
    if scaled:
        paragraphs.append(
            f"The fit of {listed(scaled, 30)} has a scale that the published family lacks, and k "
            "counts it. compare(published=True) fits the families as they are printed."
        )
    return [*paragraphs, *map(str, excess_hazard_notes(first))]


def _on_distances(distances: pd.DataFrame) -> list[str]:
    if "ks" not in distances:
        return []
    text = "KS, CvM and AD are the Kolmogorov-Smirnov, Cramer-von Mises and Anderson-Darling "
    if "w_star" in distances:
        text += "statistics, and W* and A* are Chen and Balakrishnan's."
    else:
        text += "statistics, from the Kaplan-Meier curve of the fitted probabilities."
    if "ks_p_plain" in distances:
        text += " p (KS) treats the parameters as known, so it is too large."
    return [text]


def comparison_summary(
    ranking: Ranking, names: Sequence[str], scale: str, title: str | None
) -> FitSummary:
    """Return the tables of these models, and the notes that a reader needs with them."""
    statuses = ranking.table.loc[list(names), "status"]
    labels = {name: with_status(name, statuses[name]) for name in names}
    criteria = _tables_of_criteria(ranking, labels, scale)
    tables = [_table_of_estimates(ranking, labels), *criteria]
    tables += _tables_of_distances(ranking, labels)
    if title is not None:
        tables = [table.headed(title) for table in tables]

    fits = _fits_among(ranking, names)
    texts = _on_estimates(ranking, fits) if fits else []
    texts += _on_distances(_distances(ranking, names))
    if (statuses == INTERIOR).any():
        texts.append("A model with no status after its name has an interior maximum.")
    texts += [meaning for status, meaning in _MEANINGS.items() if (statuses == status).any()]
    if LIFELINES in fits:
        texts.append(f"{LIFELINES} has lifelines' estimates, with lbsurv's errors.")
    for name in names:
        # The tables say already which parameters are at a limit, under the names that they show.
        if notes := [note for note in ranking.notes[name] if note.code != "status"]:
            texts.append(f"{name}: {text_of(notes)}")
    return FitSummary(tables, apart(Note("comparison", text) for text in texts))
