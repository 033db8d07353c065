"""Families ranked on the same rows and time scale, beside lifelines' Weibull AFT."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lbsurv import policy
from lbsurv.design.build import with_formulas
from lbsurv.design.covariates import LOCATION
from lbsurv.design.design import Design
from lbsurv.diagnostics.goodness import goodness_of_fit
from lbsurv.errors import InputError, listed, note_of, pass_on_interruption
from lbsurv.families.wrappers import TIME
from lbsurv.fitting.cautions import GRAVE_CHECKS, cautions_of
from lbsurv.fitting.estimate import DEGENERATE, FAILED, INTERIOR, REGULAR
from lbsurv.fitting.fit import Fit, information_criteria
from lbsurv.fitting.options import Options
from lbsurv.fitting.run import fit_model
from lbsurv.inference.covariance import Covariance
from lbsurv.model.build import as_mapping
from lbsurv.model.reported import Reported
from lbsurv.model.ties import gain_from_ties, likely_resolution
from lbsurv.notes import Note, text_of
from lbsurv.parallel import is_sequential, run_all
from lbsurv.search.nested_search import Searches
from lbsurv.selection.lifelines_fit import LifelinesFit, fit_lifelines

LIFELINES = "lifelines_weibull"
_COLUMNS = ["llf", "minus2_llf", "k", "aic", "delta_aic", "aicc", "bic", "hqic", "status"]

# Fits one model to a design. It may share the searches of sub-models with other fits.
Fitter = Callable[[Design, Options, Searches | None], Fit]


@dataclass(frozen=True)
class Ranking:
    """A comparison's table, and the fits behind it.

    `fits` includes lifelines' estimates, in our terms, and `lifelines` is its fitter. `notes` are
    the remarks on each model, which the table shows as text.
    """

    table: pd.DataFrame
    fits: dict[str, Fit]
    coefficients: pd.DataFrame
    lifelines: Any
    design: Design
    notes: Mapping[str, Sequence[Note]]
    # Why lifelines could not fit the rows, if it could not.
    lifelines_failure: Note | None
    # The arguments of the comparison that no fit records.
    options: Mapping[str, Any] = field(default_factory=dict)


def _failure(error: Exception) -> dict[str, Any]:
    """The row of a model that could not be fitted."""
    note = note_of(error)
    if isinstance(error, InputError):
        note = note.opening_with("InputError: ")
    return {"status": FAILED, "notes": [note]}


def _remarks_on(fit: Fit) -> list[Note]:
    estimate = fit.estimate
    notes = []
    if estimate.status != INTERIOR and estimate.at_boundary:
        notes.append(Note("status", f"At a limit: {listed(estimate.at_boundary)}."))
    notes += [replace(note, detail="", remedy="") for note in cautions_of(fit, GRAVE_CHECKS)]
    gain = gain_from_ties(fit.problem, estimate.theta)
    if gain > policy.MATERIAL_GAIN_FROM_TIES * fit.problem.weight_per_unit:
        text = (
            f"It owes {gain:.0f} in log-likelihood to tied times; if they were rounded, refit "
            f"with resolution={likely_resolution(fit.problem):.6g}."
        )
        notes.append(Note("tied_times", text, audience="analyst"))
    return notes


def _row(fit: Fit, llf: float, n_boot: int = 0, seed: int = 0) -> dict[str, Any]:
    """Return a fit's row of the table: its criteria, status, goodness of fit and notes."""
    estimate = fit.estimate
    k = fit.n_parameters
    notes = _remarks_on(fit)
    row = {
        "llf": llf,
        "minus2_llf": -2 * llf,
        "k": k,
        **information_criteria(llf, k, fit.nobs),
        "status": estimate.status,
    }
    data = fit.problem.lifetimes
    if data.has_times and data.background is None and estimate.status != FAILED:
        goodness = goodness_of_fit(fit, n_boot, seed, 1, announce=False)
        if goodness.n_failed:
            text = f"{goodness.n_failed} of {n_boot} bootstrap refits failed."
            notes.append(Note("failed_refits", text))
        for name in goodness.table.index:
            row[name], row[f"{name}_p_plain"] = goodness.table.loc[name, ["statistic", "p_plain"]]
            if n_boot:
                row[f"{name}_p_bootstrap"] = goodness.table.loc[name, "p_bootstrap"]
    return row | {"notes": notes}


def _fit_candidate(
    fitter: Fitter,
    design: Design,
    n_boot: int,
    searches: Searches | None,
    model: Options,
) -> tuple[Fit | None, dict[str, Any]]:
    try:
        fit = fitter(design, model, searches)
        return fit, _row(fit, fit.llf, n_boot, model.seed)
    # One family's trouble, even a bug in a user's own, must not lose the rest.
    except Exception as error:
        pass_on_interruption(error)
        return None, _failure(error)


def _coefficients(fit: Fit) -> pd.DataFrame:
    reported = Reported(fit.problem)
    columns = {"coef": reported.params(fit.theta), "se": Covariance(fit).errors(reported)}
    return pd.DataFrame(columns, reported.names)


def _ranked_table(
    design: Design,
    fits: Mapping[str, Fit],
    rows: dict[str, dict[str, Any]],
    notes: Mapping[str, Sequence[Note]],
) -> pd.DataFrame:
    """Return the rows in order of AIC: the regular fits, then the degenerate, then the failed."""
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("family")
    other_columns = [column for column in table if column not in _COLUMNS]
    table["note"] = [text_of(notes[name]) for name in table.index]
    table = table.reindex(columns=[*_COLUMNS, *other_columns, "note"])
    effects = {name: fit.problem.family.effect for name, fit in fits.items()}
    if set(effects.values()) - {TIME}:
        table.insert(len(_COLUMNS), "effect", pd.Series(effects))
    regular = table["status"].isin(REGULAR)
    table["delta_aic"] = (table["aic"] - table["aic"][regular].min()).where(regular)
    tier = np.select([regular, table["status"] == DEGENERATE], [0, 1], default=2)
    # Rounding keeps equivalent models in the order in which they were given.
    table = table.iloc[np.lexsort((table["aic"].round(4), tier))]
    return table.astype({"k": float if design.has_penalised_terms else "Int64"})


def _assemble(
    design: Design,
    cov_type: str,
    fits: dict[str, Fit],
    rows: dict[str, dict[str, Any]],
    n_boot: int = 0,
    seed: int = 0,
) -> Ranking:
    """Add lifelines' Weibull fit to the fits and their rows, and rank them all."""
    coefficients = {name: _coefficients(fit) for name, fit in fits.items()}
    fits = dict(fits)
    lifelines: LifelinesFit | None = None
    lifelines_failure = None
    try:
        if design.lifetimes.is_plain:
            lifelines = fit_lifelines(design, cov_type)
            rows[LIFELINES] = _row(lifelines.fit, lifelines.llf, n_boot, seed)
            if lifelines.notes:
                rows[LIFELINES]["notes"] = lifelines.notes
            coefficients[LIFELINES] = lifelines.coefficients
            fits[LIFELINES] = lifelines.fit
    except Exception as error:
        pass_on_interruption(error)
        rows[LIFELINES] = _failure(error)
        lifelines_failure = note_of(error)

    notes = {name: row.pop("notes") for name, row in rows.items()}
    table = _ranked_table(design, fits, rows, notes)
    shared = design.covariates.columns[LOCATION]
    ranked = {
        name: coefficients[name].reindex(shared) for name in table.index if name in coefficients
    }
    return Ranking(
        table=table,
        fits={name: fits[name] for name in table.index if name in fits},
        coefficients=pd.concat(ranked, axis=1) if ranked else pd.DataFrame(),
        lifelines=lifelines.fitter if lifelines else None,
        design=design,
        notes=notes,
        lifelines_failure=lifelines_failure,
    )


def beside_lifelines(fit: Fit) -> Ranking:
    """Rank one fit beside lifelines' Weibull AFT model."""
    if not fit.problem.lifetimes.is_plain:
        raise InputError(
            Note(
                "lifelines",
                "lifelines' Weibull AFT has neither a background hazard nor right truncation.",
                remedy="Use compare() with 'weibull' among the families.",
            )
        )
    name = fit.problem.family.name
    return _assemble(fit.design, fit.cov_type, {name: fit}, {name: _row(fit, fit.llf)})


def rank(
    design: Design,
    models: Mapping[str, Options],
    shared: Options,
    n_boot: int,
    fitter: Fitter = fit_model,
) -> Ranking:
    """Fit every model, and rank them by AIC."""
    # One after another, families can share the searches of their sub-models.
    searches: Searches | None = {} if is_sequential(shared.n_jobs) else None
    task = partial(_fit_candidate, fitter, design, n_boot, searches)
    attempts = run_all(task, [(each,) for each in models.values()], "compare", shared.n_jobs)
    outcomes = dict(zip(models, attempts, strict=True))
    fits = {name: fit for name, (fit, _) in outcomes.items() if fit is not None}
    rows = {name: row for name, (_, row) in outcomes.items()}
    plain = with_formulas(design, as_mapping("ancillary", shared.ancillary))
    ranking = _assemble(plain, shared.requested_cov_type, fits, rows, n_boot, shared.seed)
    return replace(ranking, design=design)


def by_scores(ranking: Ranking, scores: pd.DataFrame) -> Ranking:
    """Return the ranking with columns of scores added, in the order of the first of them."""
    notes = dict(ranking.notes)
    for name in scores.index[scores.iloc[:, 0].isna()]:
        notes[name] = [*notes[name], Note("unscored", "It could not be fitted to every fold.")]
    table = ranking.table.drop(columns="note").join(scores)
    table["note"] = [text_of(notes[name]) for name in table.index]
    order = np.lexsort((-table[scores.columns[0]], ~table["status"].isin(REGULAR)))
    return replace(ranking, table=table.iloc[order], notes=notes)
