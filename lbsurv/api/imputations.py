"""Whether some fits are of one model, and their data imputations of the same rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lbsurv.design.columns import kind_of
from lbsurv.errors import DataWarning, InputError, warn
from lbsurv.fitting.averaged_fit import AveragedFit
from lbsurv.fitting.fit import Fit, FittedModel
from lbsurv.fitting.options import MODEL_ARGUMENTS, USERS_ARGUMENTS
from lbsurv.inference.intervals import has_adjustments
from lbsurv.notes import Note
from lbsurv.numerics.autodiff import Array
from lbsurv.reporting.calls import model_options

# These options say how to reach the estimate, or what to do with gaps that imputation has filled.
# Every other option is compared, so a new one is too.
FREE_OPTIONS = ("start", "seed", "n_jobs", "missing")
# Stands for what the data decided, so that it may differ between imputations.
_ANY = object()

# Imputed outcomes fall on either side of each other. They are one-sided if so many differ, and
# this share of those in one direction.
_FEWEST_DIFFERING = 30
_ONE_SIDED = 0.9
# Outcomes are unrelated if this share of them differs, and their rank correlation is below this.
_NEARLY_ALL = 0.9
_LEAST_CORRELATION = 0.3
# With fewer distinct values, two fillings of the gaps could have one ratio by chance.
_FEWEST_VALUES = 4


def _without_spaces(formulas: Any) -> Any:
    if isinstance(formulas, Mapping):
        return {key: _without_spaces(text) for key, text in formulas.items()}
    return "".join(formulas.split()) if isinstance(formulas, str) else formulas


def _options_of_member(fit: Fit) -> dict[str, Any]:
    """Return the options in which an average's members may differ."""
    stated = model_options(fit)
    options = {name: _without_spaces(stated.get(name)) for name in MODEL_ARGUMENTS}
    # A call shows all of a user's own families alike.
    options["family"] = fit.problem.family.name, options["family"]
    options["parameters"] = list(fit.problem.family.shapes)
    options["method"] = fit.published, fit.by_least_squares
    return options


def _options_of_members(average: AveragedFit) -> dict[str, Any]:
    if average.shared is not None:
        # Which of the usual members take part, and how far they are shrunk, depends on the data.
        given = {name: _without_spaces(average.shared.get(name)) for name in MODEL_ARGUMENTS}
        frailty = average.heaviest.problem.family.frailty
        return {"families": "the usual members", **given, "frailty_type": frailty and frailty.kind}
    options: dict[str, Any] = {"families": {*average.fits, *average.left_out}}
    for name, member in average.fits.items():
        of_member = _options_of_member(member)
        if member.pseudo and member.pseudo.has_half_events:
            # A group without events makes an average shrink every member.
            of_member["shrink"] = _ANY
        options |= {f"{key} for {name!r}": value for key, value in of_member.items()}
    return options


def _model_of(fit: FittedModel) -> dict[str, Any]:
    """Return what all the fits of a pool must share, under the words that an error uses."""
    design = fit.design
    specification = design.specification
    model: dict[str, Any] = {
        "kind, as one is an average": fit.has_own_parameters,
        "formula": _without_spaces(specification.formula),
    }
    for name in USERS_ARGUMENTS:
        if name not in (*FREE_OPTIONS, *MODEL_ARGUMENTS, "cov_type"):
            # There is no default, so an option that is recorded elsewhere fails here loudly.
            model[name] = getattr(specification, name)
    model["frailty's clusters"] = specification.frailty
    if isinstance(fit, AveragedFit):
        model |= _options_of_members(fit)
    else:
        model |= _options_of_member(fit.heaviest)
    # Only a fit whose errors the adjustments would change shows whether they were asked for.
    adjusted = [member.is_adjusted for _, member in fit.members if has_adjustments(member)]
    return model | {
        "cov_type": fit.heaviest.cov_type,
        "cov_type, as only one has adjusted errors": any(adjusted) if adjusted else _ANY,
        **{f"value of {name}": value for name, value in _constants(fit).items()},
        "covariates": set(design.covariate_names),
        "coefficients": {key: encoder.plain_columns for key, encoder in design.encoders.items()},
        "rows": design.frame.index.tolist(),
        "subjects": design.subject_index.tolist(),
    }


def _constants(fit: FittedModel) -> dict[str, Any]:
    """Return the caller's numbers and labels that the formulas name, such as a cut-off."""
    return {
        name: np.array(value, object).tolist()
        for name, value in fit.design.scope.variables.items()
        if np.isscalar(value) or isinstance(value, list | tuple | np.ndarray)
    }


def _common_factor(first: Array, other: Array) -> float | None:
    """Return the factor, other than 1, that turns most of some values into the others."""
    is_usable = np.isfinite(first) & np.isfinite(other) & (first != 0)
    ratios = other[is_usable] / first[is_usable]
    if not len(ratios):
        return None
    factor = float(np.median(ratios))
    # Converted values are often rounded as well.
    has_factor = np.isclose(ratios, factor, rtol=1e-3, atol=0)
    n_values = len(np.unique(first[is_usable][has_factor]))
    is_common = has_factor.mean() > 0.5 and n_values >= _FEWEST_VALUES
    return factor if is_common and factor > 0 and abs(factor - 1) > 2e-3 else None


def _is_recoded(first: Array, other: Array) -> bool:
    """Return whether the others are a transform of the first values, such as their logs."""
    differs = ~np.isclose(first, other, rtol=2e-3, atol=0, equal_nan=True)
    if differs.sum() < _FEWEST_DIFFERING or differs.mean() <= _NEARLY_ALL:
        return False
    correlation = pd.DataFrame({"first": first, "other": other}).corr(method="spearman")
    return bool(abs(correlation.to_numpy()[0, 1]) > 1 - 1e-12)


def _check_units(first: FittedModel, other: FittedModel, place: int) -> None:
    """Refuse a fit whose times, covariates or expected hazards are in another unit."""
    design = first.design
    times = [np.exp(fit.problem.by_subject.log_time) for fit in (first, other)]
    compared = {"times": times}
    for name in filter(None, [*design.covariate_names, design.specification.background]):
        columns = [fit.design.frame[name] for fit in (first, other)]
        if all(kind_of(column) in "if" for column in columns):
            compared[f"values of {name!r}"] = [c.to_numpy(float, na_value=np.nan) for c in columns]
    for what, values in compared.items():
        if factor := _common_factor(*values):
            raise InputError(
                Note(
                    "pooled_units",
                    f"The {what} in fits[{place}] are {factor:.4g} times those in fits[0].",
                    remedy="Use one unit in all the frames.",
                )
            )
        if _is_recoded(*values):
            raise InputError(
                f"Nearly all the {what} in fits[{place}] differ from those in fits[0], but keep or "
                "reverse their order. Code them alike in all the frames."
            )


def _check_outcomes(first: FittedModel, other: FittedModel, place: int) -> None:
    """Refuse outcomes that differ as imputations do not, and warn of those that hardly would."""
    before = first.problem.by_subject
    after = other.problem.by_subject
    # An outcome is later if its time is, or if it is censored where the other is a failure.
    gaps = np.where(
        np.isclose(before.log_time, after.log_time, rtol=0, atol=1e-9),
        before.event.astype(float) - after.event,
        after.log_time - before.log_time,
    )
    n_differing = np.count_nonzero(gaps)
    if n_differing < _FEWEST_DIFFERING:
        return
    share = n_differing / len(gaps)
    is_one_sided = max((gaps > 0).sum(), (gaps < 0).sum()) > _ONE_SIDED * n_differing
    ranks = pd.DataFrame({"before": before.log_time, "after": after.log_time})
    correlation = ranks.corr(method="spearman").to_numpy()[0, 1]
    is_unrelated = share > _NEARLY_ALL and correlation < _LEAST_CORRELATION
    # Swapping failures for censorings changes nearly every outcome, and no time.
    is_reversed = np.mean(before.event != after.event) > _NEARLY_ALL
    if not (is_one_sided or is_unrelated or is_reversed):
        return
    how = "nearly all in one direction" if is_one_sided else "with little in common"
    note = Note(
        "pooled_outcomes",
        f"{n_differing} of the {len(gaps)} outcomes in fits[{place}] differ from those in fits[0], "
        f"{how}.",
        "Random imputations of one outcome do not differ so.",
        "Fit the same outcome, in the same unit, in all the frames.",
    )
    if share > 0.5:
        raise InputError(note)
    warn(note, DataWarning)


def check_imputations(fits: list[FittedModel]) -> None:
    """Refuse fits that are not of one model, or not to imputations of the same data."""
    # For each thing that is compared: the first fit that has a value for it, and that value.
    settled: dict[str, tuple[int, Any]] = {}
    for place, fit in enumerate(fits):
        for name, value in _model_of(fit).items():
            if value is _ANY:
                continue
            earlier, expected = settled.setdefault(name, (place, value))
            if value != expected:
                remedy = "Fit the same model to each imputed frame, with every gap filled."
                if name == "coefficients":
                    remedy += " Each needs the same levels, so give pd.cut a list of edges."
                problem = f"fits[{place}] differs from fits[{earlier}] in its {name}."
                raise InputError(Note("pooled_models", problem, remedy=remedy))
        if place:
            _check_units(fits[0], fit, place)
            _check_outcomes(fits[0], fit, place)
