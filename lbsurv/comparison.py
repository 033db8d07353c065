"""Families ranked on the same rows and time scale, beside lifelines' Weibull AFT."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lbsurv.design.covariates import LOCATION
from lbsurv.design.design import Design
from lbsurv.diagnostics.goodness import STATISTICS, goodness_of_fit
from lbsurv.errors import InputError, check_count, listed
from lbsurv.families import catalogue
from lbsurv.families.family import Family
from lbsurv.fitting import design_for
from lbsurv.model.options import build_problem, check_cov_type
from lbsurv.parallel import run_all
from lbsurv.results import Results
from lbsurv.selection.lifelines_fit import LifelinesFit, fit_lifelines
from lbsurv.verdict.estimate import DEGENERATE, FAILED, INTERIOR, REGULAR
from lbsurv.verdict.fit import Fit, information_criteria
from lbsurv.verdict.run import run_fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LIFELINES = "lifelines_weibull"
_DEFAULT_FAMILIES = (
    "weibull",
    "lognormal",
    "loglogistic",
    "bpm",
    "brmw",
    "bemw",
    "mofwe",
    "biiimw",
)
_COLUMNS = ["llf", "minus2_llf", "k", "aic", "delta_aic", "aicc", "bic", "hqic", "status"]
_MOST_CURVES = 4


@dataclass(frozen=True, repr=False)
class Comparison:
    """`table` ranks by AIC, with degenerate and failed fits last. `fits` holds lbsurv's results,
    `coefficients` their estimates side by side, and `lifelines` the fitted WeibullAFTFitter."""

    table: pd.DataFrame
    fits: dict[str, Results]
    coefficients: pd.DataFrame
    lifelines: Any
    _drawable: dict[str, Fit] = field(default_factory=dict)

    def __repr__(self) -> str:
        shown = self.table[["llf", "k", "aic", "delta_aic", "bic", "status"]].to_string(
            float_format="{:.3f}".format
        )
        notes = "\n".join(f"{name}: {note}" for name, note in self.table["note"].items() if note)
        coefficients = (
            self.coefficients.stack(0, future_stack=True)
            .dropna(how="all")
            .to_string(float_format="{:.4g}".format)
            if len(self.coefficients)
            else ""
        )
        return "\n\n".join(filter(None, [shown, coefficients, notes]))

    def _best(self) -> dict[str, Fit]:
        usable = [name for name, status in self.table["status"].items() if status != FAILED]
        return {
            str(name): self._drawable[str(name)]
            for name in usable
            if name in usable[:_MOST_CURVES] or name == LIFELINES
        }

    def plot(self) -> Figure:
        """The ranking, and the survival and hazard of the best four fits and of lifelines'."""
        from lbsurv.plots.comparison import plot_comparison

        return plot_comparison(self.table, self._best())

    def plot_density(self, ax: Axes | None = None) -> Axes:
        """A histogram of the times with the densities of the same fits."""
        from lbsurv.plots.distributions import plot_density

        if not self._best():
            raise InputError(
                "No family could be fitted, so there is no density to draw; see table['note']."
            )
        return plot_density(self._best(), ax)


def _failure(error: Exception) -> dict[str, Any]:
    return {
        "status": FAILED,
        "note": f"{type(error).__name__}: "
        f"{str(error).strip().splitlines()[0] if str(error).strip() else ''}",
    }


def _row(fit: Fit, llf: float, n_boot: int = 0, seed: int = 0) -> dict[str, Any]:
    estimate, k = fit.estimate, fit.problem.n_free
    remarks = (
        []
        if estimate.status == INTERIOR or not estimate.at_limit
        else [f"At a limit: {listed(estimate.at_limit)}."]
    )
    remarks += ["A feature of the hazard rests on very few events."] * bool(
        estimate.modes[0].rests_on
    )
    row = {
        "llf": llf,
        "minus2_llf": -2 * llf,
        "k": k,
        **information_criteria(llf, k, fit.nobs),
        "status": estimate.status,
    }
    if fit.problem.lifetimes.has_times and estimate.status != FAILED:
        goodness = goodness_of_fit(fit, n_boot, seed, 1, announce=False)
        remarks += [f"{goodness.n_failed} of {n_boot} bootstrap refits failed."] * bool(
            goodness.n_failed
        )
        for name in STATISTICS:
            row[name], row[f"{name}_p_plain"] = goodness.table.loc[name, ["statistic", "p_plain"]]
            if n_boot:
                row[f"{name}_p_bootstrap"] = goodness.table.loc[name, "p_bootstrap"]
    return row | {"note": " ".join(remarks)}


def _fit_family(
    design: Design, penalty: float, cov_type: str, n_boot: int, seed: int, family: Family
) -> tuple[Fit | None, dict[str, Any]]:
    try:
        fit = run_fit(
            design,
            build_problem(design, family, penalty=penalty, cov_type=cov_type),
            cov_type,
            seed=seed,
        )
        return fit, _row(fit, fit.llf, n_boot, seed)
    except (
        Exception
    ) as error:  # One family's trouble, even a bug in a user's own, must not lose the rest.
        return None, _failure(error)


def _assemble(
    design: Design,
    cov_type: str,
    fits: dict[str, Results],
    rows: dict[str, dict[str, Any]],
    n_boot: int = 0,
    seed: int = 0,
) -> Comparison:
    coefficients = {
        name: pd.DataFrame({"coef": res.params, "se": res.bse}) for name, res in fits.items()
    }
    drawable = {name: res._fit for name, res in fits.items()}
    theirs: LifelinesFit | None = None
    try:
        theirs = fit_lifelines(design, cov_type)
        rows[LIFELINES] = _row(theirs.fit, theirs.llf, n_boot, seed) | (
            {"note": theirs.note} if theirs.note else {}
        )
        coefficients[LIFELINES], drawable[LIFELINES] = theirs.coefficients, theirs.fit
    except Exception as error:
        rows[LIFELINES] = _failure(error)

    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("family")
    table = table.reindex(
        columns=[*_COLUMNS, *(c for c in table if c not in (*_COLUMNS, "note")), "note"]
    )
    regular = table["status"].isin(REGULAR)
    table["delta_aic"] = (table["aic"] - table["aic"][regular].min()).where(regular)
    tier = np.where(regular, 0, np.where(table["status"] == DEGENERATE, 1, 2))
    table = table.iloc[np.lexsort((table["aic"].round(4), tier))].astype({"k": "Int64"})
    shared = design.covariates.columns[LOCATION]
    ranked = {
        name: coefficients[name].reindex(shared) for name in table.index if name in coefficients
    }
    side_by_side = pd.concat(ranked, axis=1) if ranked else pd.DataFrame()
    return Comparison(
        table,
        {name: fits[name] for name in table.index if name in fits},
        side_by_side,
        theirs and theirs.fitter,
        drawable,
    )


def beside_lifelines(result: Results) -> Comparison:
    fit = result._fit
    return _assemble(
        fit.design, fit.cov_type, {result.family: result}, {result.family: _row(fit, fit.llf)}
    )


def compare(
    formula: str,
    data: Any,
    families: Sequence[str | Family] | None = None,
    *,
    weights: Any = None,
    entry: Any = None,
    resolution: float | None = None,
    ancillary: Mapping[str, str] | None = None,
    penalty: float = 0.0,
    cov_type: str = "nonrobust",
    groups: Any = None,
    id: Any = None,
    missing: str = "drop",
    n_boot: int = 0,
    seed: int = 0,
    n_jobs: int | None = None,
) -> Comparison:
    """Fit several families, and lifelines' Weibull AFT, to the same rows and rank them by AIC.

    The default families are weibull, lognormal, loglogistic, bpm, brmw, bemw, mofwe and biiimw.
    Statuses and failures go into the table, not into warnings. `n_boot` adds bootstrap p-values
    for the goodness-of-fit statistics. The other arguments are as in `fit`.
    """
    given = (
        _DEFAULT_FAMILIES
        if families is None
        else [families]
        if isinstance(families, str | Family)
        else families
    )
    chosen: dict[str, Family] = {}
    for family in map(catalogue.get, given):
        if chosen.setdefault(family.name, family) is not family or family.name == LIFELINES:
            raise InputError(
                f"Two different families are called {family.name!r}; rename one with .named()."
            )
    check_count("n_boot", n_boot, least=0)
    check_count("seed", seed, least=0)
    cov_type = check_cov_type(cov_type, groups is not None)
    design = design_for(
        formula,
        data,
        ancillary,
        resolution,
        missing,
        weights=weights,
        entry=entry,
        groups=groups,
        id=id,
    )
    task = partial(_fit_family, design, penalty, cov_type, n_boot, seed)
    outcomes = dict(
        zip(
            chosen,
            run_all(task, [(family,) for family in chosen.values()], "compare", n_jobs),
            strict=True,
        )
    )
    fits = {name: Results(fit) for name, (fit, _) in outcomes.items() if fit is not None}
    return _assemble(
        design, cov_type, fits, {name: row for name, (_, row) in outcomes.items()}, n_boot, seed
    )
