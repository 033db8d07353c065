"""Each covariate's effect as a reader wants it: a level against the reference, or the upper
quartile against the lower, whatever columns the formula makes of it."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lbsurv.design import columns
from lbsurv.design.covariates import LOCATION, Covariates
from lbsurv.design.design import Design
from lbsurv.design.parts import Factor
from lbsurv.errors import InputError, warnings_opening_with
from lbsurv.families.wrappers import CURE, HAZARD, NORMAL
from lbsurv.fitting.fit import FittedModel
from lbsurv.formula.operators import factors_of
from lbsurv.inference.intervals import Intervals
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.effects import effect_bands, linear_effects
from lbsurv.prediction.predictors import (
    ModelPredictor,
)
from lbsurv.prediction.shared_effects import averaged_log_ratios

# A factor with more levels would fill the table with its contrasts.
_MOST_LEVELS = 12
# The effect of a covariate that interacts is averaged over this many fitted rows.
_ROWS_AVERAGED = 300
QUARTILES, RANGE = "quartiles", "range"


class Setting(NamedTuple):
    """A covariate's values, with the reference first. `span` is None if they are its levels."""

    covariate: str
    values: list[Any]
    span: str | None


class Contrast(NamedTuple):
    """`band` has the ratio at `value` to that at the setting's reference, and its two limits. All
    are NaN if the data do not determine it."""

    setting: Setting
    value: Any
    band: Array


def _columns_used(design: Design, factors: Iterable[Any]) -> dict[str, set[str]]:
    return design.scope.uses(factors, design.frame.columns)


def interacting(design: Design) -> set[str]:
    """Return the covariates that share a term of the main formula with another."""
    terms = (
        _columns_used(design, factors_of(term)) for term in design.encoders[LOCATION].terms.terms
    )
    return {name for names in terms if len(names) > 1 for name in names}


def _under_each(fit: FittedModel, name: str, values: list[Any]) -> Covariates:
    """Return a row of the design for each value, averaged over the other covariates."""
    design = fit.design
    count = _ROWS_AVERAGED if name in interacting(design) else 1
    # This is a systematic sample by weight.
    cumulative_weight = np.cumsum(fit.problem.lifetimes.weight)
    targets = (np.arange(count) + 0.5) / count * cumulative_weight[-1]
    sample = design.fitted_frame.iloc[np.searchsorted(cumulative_weight, targets)]
    with warnings_opening_with(None):
        frame = pd.concat([sample.assign(**{name: value}) for value in values])
        encoded, complete, _ = design.encode(frame)
    if not complete.all():
        raise InputError(f"The formula has no value at some settings of {name!r}.")
    matrices = {
        key: matrix.reshape(len(values), count, -1).mean(1)
        for key, matrix in encoded.matrices.items()
    }
    return Covariates(matrices, encoded.columns, encoded.offset.reshape(-1, count).mean(1))


def _numeric_setting(fit: FittedModel, name: str, column: pd.Series, is_known: Array) -> Setting:
    """Compare the quartiles or, if they are equal, the least and the greatest value."""
    numbers = column[is_known].to_numpy(float)
    weight = fit.problem.lifetimes.weight[is_known]
    quartiles = fit.problem.weights.quantiles(numbers, weight, [0.25, 0.75])
    if (numbers == numbers.round()).all():
        quartiles = quartiles.round()
    if quartiles[0] == quartiles[1]:
        return Setting(name, [numbers.min(), numbers.max()], RANGE)
    # The rounded values are the ones compared, so that the text is exact.
    digits = 3 + max(int(np.log10(np.abs(quartiles).max() / np.ptp(quartiles))), 0)
    return Setting(name, [float(f"{value:.{digits}g}") for value in quartiles], QUARTILES)


def setting_of(fit: FittedModel, name: str) -> Setting | None:
    """Choose the values of a covariate to compare.

    Return None for a factor of very many levels, and for a covariate that does not vary.
    """
    design = fit.design
    column = design.fitted_frame[name]
    is_known = ~columns.is_missing(column)
    main = design.encoders[LOCATION]
    # Codes are a factor if each is a level, which they are not in C(age // 10).
    codings = [f for f in main.levels if len(main.examples.get(f.text, ())) == column.nunique()]
    codings += [part.covariate for part in main.parts if isinstance(part, Factor)]
    is_factor = name in _columns_used(design, codings)
    if columns.kind_of(column) in "if" and column.nunique() > 2 and not is_factor:
        return _numeric_setting(fit, name, column, is_known)
    levels = columns.as_labels(column[is_known], name).cat.categories.tolist()
    if not 2 <= len(levels) <= _MOST_LEVELS:
        return None
    matrix = _under_each(fit, name, levels).matrices[LOCATION]
    is_baseline = ~matrix[:, np.ptp(matrix, 0) > 0].any(1)
    reference = levels.pop(int(is_baseline.argmax()))
    return Setting(name, [reference, *levels], None)


def may_curve(fit: FittedModel, setting: Setting) -> bool:
    """Whether the effect can turn, so that two values may be alike and the others not."""
    if setting.span is None:
        return False
    column = fit.design.fitted_frame[setting.covariate]
    values = [column.min(), *setting.values, column.max()]
    matrix = _under_each(fit, setting.covariate, values).matrices[LOCATION]
    changes = (matrix - matrix[0])[:, np.ptp(matrix, 0) > 0]
    return bool(np.linalg.matrix_rank(changes / np.ptp(changes, 0), tol=1e-6) > 1)


def ratio_scale(fit: FittedModel) -> tuple[str, bool]:
    """Return what the contrasts multiply, and whether they are averaged over follow-up."""
    design = fit.design
    family = fit.problem.family
    shaping = [e for key, e in design.encoders.items() if key not in (LOCATION, CURE)]
    is_varying = any(encoder.terms.expressions for encoder in shaping)
    is_averaged = not fit.has_own_parameters or family.effect == NORMAL or is_varying
    return HAZARD if is_averaged else family.effect, is_averaged


def _of_coefficients(intervals: Intervals, rows: Covariates, alpha: float) -> Array:
    """Return (values after the first, 3): each log ratio with its limits."""
    fit = intervals.covariance.fit
    problem = fit.problem
    changes = rows.matrices[LOCATION][1:] - rows.matrices[LOCATION][0]
    matrix = np.zeros((len(changes), len(problem.names)))
    for column in np.flatnonzero(changes.any(0)):
        place = problem.places[problem.main_key, rows.columns[LOCATION][column]]
        matrix[:, place] = changes[:, column]
    bands = effect_bands(fit, lambda _: linear_effects(matrix), alpha).with_limits.T
    for band, combination in zip(bands, matrix, strict=True):
        places = np.flatnonzero(combination).tolist()
        if len(places) == 1 and not problem.is_fixed[places].any():
            # As in the summary, which may use the profile.
            band[1:] = np.sort(combination[places] * intervals.default(places, alpha)[places[0]])
    is_undetermined = (np.abs(matrix @ fit.estimate.undetermined_directions) > 1e-9).any(1)
    return bands + np.where(is_undetermined, np.nan, rows.offset[1:] - rows.offset[0])[:, None]


def _varying_columns(rows: Covariates) -> pd.DataFrame:
    """Return the columns, of any formula, in which these rows differ."""
    varying = {}
    for key, matrix in rows.matrices.items():
        for name, column in pd.DataFrame(matrix, columns=rows.columns[key]).items():
            if np.ptp(column):
                varying[name] = column
    return pd.DataFrame(varying, range(len(rows)))


def _over_follow_up(fit: FittedModel, all_rows: list[Covariates], alpha: float) -> Array:
    """Return (contrasts, 3): each log hazard ratio, averaged over follow-up, with its limits."""
    changes = [_varying_columns(rows) for rows in all_rows]
    sizes = np.array([len(rows) for rows in all_rows])
    # Each covariate's first row is the reference for its other rows.
    reference = np.repeat(np.cumsum(sizes) - sizes, sizes)
    others = np.flatnonzero(reference != np.arange(len(reference)))
    offsets = np.concatenate([rows.offset for rows in all_rows])

    def contrast(log_cumhazards: Array) -> Array:
        return log_cumhazards[..., others] - log_cumhazards[..., reference[others]]

    return averaged_log_ratios(fit, changes, contrast, alpha, offsets).with_limits.T


@np.errstate(over="ignore")
def contrasts_of(predictor: ModelPredictor, alpha: float) -> list[Contrast]:
    """Return the contrasts of the main formula's covariates, in its order."""
    fit = predictor.model
    settings = []
    all_rows = []
    for name in _columns_used(fit.design, fit.design.encoders[LOCATION].covariates):
        try:
            setting = setting_of(fit, name)
            if setting is None:
                continue
            rows = _under_each(fit, name, setting.values)
        except InputError:
            continue
        if np.ptp(rows.matrices[LOCATION], 0).any():
            settings.append(setting)
            all_rows.append(rows)
    if not settings:
        return []
    _, is_averaged = ratio_scale(fit)
    if is_averaged:
        bands = _over_follow_up(fit, all_rows, alpha)
    else:
        intervals = predictor.intervals_of(fit.heaviest)
        bands = np.vstack([_of_coefficients(intervals, rows, alpha) for rows in all_rows])
    pairs = ((setting, value) for setting in settings for value in setting.values[1:])
    return [Contrast(*pair, band) for pair, band in zip(pairs, np.exp(bands), strict=True)]
