"""Mixing many models into one."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from lbsurv.api.reading import design_for, read_candidates
from lbsurv.errors import check_count, gives_advice
from lbsurv.families.wrappers import TIME
from lbsurv.model.options import as_mapping, check_cov_type
from lbsurv.reliability.accelerated import has_stress_terms
from lbsurv.results.average import Average
from lbsurv.search.shrinking import read_strength
from lbsurv.selection.candidates import all_formulas, fixed_in_all
from lbsurv.selection.members import (
    fit_average,
    for_short_follow_up,
    is_cut_short,
    usual_members,
    without_repeats,
)


@gives_advice
def average(
    formula: str,
    data: Any,
    families: Sequence[Any] | Mapping[str, Any] | None = None,
    *,
    effect: str | None = None,
    cure: str | bool | None = None,
    cure_type: str = "mixture",
    background: Any = None,
    right_truncation: Any = None,
    weights: Any = None,
    entry: Any = None,
    resolution: float | None = None,
    ancillary: Mapping[str, str] | None = None,
    shrink: bool | float = False,
    cov_type: str | None = None,
    groups: Any = None,
    id: Any = None,
    exposure: str | None = None,
    frailty: Any = None,
    frailty_type: str | None = None,
    recurrent: bool = False,
    missing: str = "drop",
    seed: int = 0,
    n_jobs: int | None = None,
) -> Average:
    """Mix many models into one that predicts better than the best of them by AIC.

    Parameters
    ----------
    formula, data
        As in `fit`, like the arguments that are not listed here.
    families : list or dict, optional
        The members, given as in `compare`. By default they are standard families, splines, a
        cure model and shrunk families from the papers.
    effect, cure, shrink
        If given, these apply to every member.

    Returns
    -------
    Average
        It predicts, standardises, diagnoses and saves as a fit does.

    Examples
    --------
    >>> import lbsurv
    >>> model = lbsurv.average("Surv(time) ~ 1", lbsurv.datasets.load("proschan"))
    >>> round(float(model.predict({}, "survival", times=100).iloc[0, 0]), 1)
    0.3
    """
    check_count("seed", seed, least=0)
    shared: dict[str, Any] = {"effect": effect, "cure": cure, "cure_type": cure_type}
    shared |= {"ancillary": as_mapping("ancillary", ancillary), "shrink": read_strength(shrink)}
    clustered = shared | {"frailty": frailty, "frailty_type": frailty_type}
    if families is None:
        chosen = read_candidates(usual_members(shared, right_truncation is not None), clustered)
        chosen = {name: replace(candidate, short=True) for name, candidate in chosen.items()}
    else:
        chosen = read_candidates(families, clustered)
    columns = {"weights": weights, "entry": entry, "groups": groups, "id": id}
    columns |= {"background": background, "right_truncation": right_truncation, "frailty": frailty}
    cov_type = check_cov_type(cov_type, groups is not None)
    design = design_for(
        formula,
        data,
        all_formulas(chosen.values()),
        resolution,
        missing,
        fixed_in_all(chosen.values()),
        recurrent,
        exposure,
        cov_type,
        **columns,
    )
    if effect is None and (exposure or design.covariates.offset.any() or has_stress_terms(design)):
        # An offset must mean the same in every member, and a life-stress law is one of time.
        chosen = {
            name: replace(c, variant=replace(c.variant, effect=TIME))
            if families is None or not c.variant.effect
            else c
            for name, c in chosen.items()
        }
    chosen = usual = without_repeats(design, chosen) if families is None else chosen
    if families is None and is_cut_short(design):
        chosen = {name: for_short_follow_up(each) for name, each in usual.items()}
    found = fit_average(design, chosen, cov_type, seed, n_jobs)
    steadied = [name for name in found.fits if chosen[name].strength > usual[name].strength]
    found = replace(found, steadied=tuple(steadied))
    shared["frailty_type"] = frailty_type
    given = {name: value for name, value in shared.items() if value and value != "mixture"}
    return Average(replace(found, shared=copy.deepcopy(given)) if families is None else found)
