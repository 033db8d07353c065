"""Regression standardisation (the g-formula): predictions averaged over a population.

With a covariate set to x for everyone, the standardised survival is the mean of S(t | x, z_i) over
the subjects' other covariates z_i. Two settings are contrasted by a difference or a ratio.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lbsurv.argument_types import Data, Time
from lbsurv.arguments import CELLS, POPULATION_CELLS, SETTINGS, read_times, size_of
from lbsurv.design.columns import as_labels
from lbsurv.design.design import Design
from lbsurv.design.outcomes import counted_rows, weights_in
from lbsurv.errors import InputError, unknown
from lbsurv.fitting.fit import FittedModel
from lbsurv.model.repeated_events import entering_rows
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.estimands import Estimand, checked_request
from lbsurv.prediction.population_laws import Population
from lbsurv.prediction.quantities import (
    COUNT,
    LOG_SCALE,
    OF_THE_CURVE,
    PLAIN_SCALE,
    SURVIVAL_SCALE,
    TANH_SCALE,
    Quantity,
    Request,
)
from lbsurv.prediction.rows import Rows, Scenario
from lbsurv.row_errors import refuse

DIFFERENCE, RATIO = "difference", "ratio"
_MOST_DEFAULT_LEVELS = 10


def population_request(
    fit: FittedModel, quantity: Quantity, since: Time | None, scenario: Scenario
) -> Request:
    if quantity.which == "linear":
        raise InputError("A population has no linear predictor; choose another value for which.")
    request = checked_request(fit, quantity, scenario)
    if request.axis == "time" and not np.isfinite(request.points).all():
        raise InputError("times must be finite.")
    if since is None:
        return request
    if request.which != "rmst":
        raise InputError("since= starts the window of a restricted mean, so it needs which='rmst'.")
    start = read_times("since", since)
    if start.size != 1 or not 0 <= start.item() <= request.points.min():
        raise InputError(f"since must be one time from 0 to the first horizon, not {since!r}.")
    return replace(request, since=start.item())


def read_contrast(difference: bool, ratio: bool) -> str | None:
    if difference and ratio:
        raise InputError("Ask for difference=True or for ratio=True, one at a time.")
    if difference:
        return DIFFERENCE
    if ratio:
        return RATIO
    return None


def levels_of(
    designs: Sequence[Design],
    frame: pd.DataFrame,
    variable: str | None,
    values: Sequence[Any] | None,
    scenario: Scenario,
) -> tuple[list[pd.DataFrame], pd.Index, Scenario]:
    """Return the frame with the variable set to each value, those values, and the scenario.

    Under waning, the scenario gets the first value as the reference that the others wane to.
    """
    if variable is None:
        if scenario.waning is not None:
            raise InputError("waning= needs a variable, whose first value the others wane to.")
        return [frame], pd.Index(["all"]), scenario
    design = next((each for each in designs if variable in each.covariate_names), None)
    if design is None:
        raise unknown("covariate", variable, (n for each in designs for n in each.covariate_names))
    if values is None:
        column = design.frame[variable]
        values = as_labels(column, variable, not design.scope.version_1).cat.categories.tolist()
        values = [int(v) if isinstance(v, float) and v.is_integer() else v for v in values]
        if len(values) > _MOST_DEFAULT_LEVELS:
            raise InputError(f"{variable!r} has {len(values)} values; choose some with values=.")
    SETTINGS.check({f"values of {variable!r}": size_of(values)})
    index = pd.Index(list(values) if pd.api.types.is_list_like(values) else [values], name=variable)
    n_covariates = len(design.covariate_names)
    CELLS.check({"populations": len(index), "rows": len(frame), "covariates": n_covariates})
    if scenario.waning is not None:
        scenario = replace(scenario, reference={variable: index[0]})
    return [frame.assign(**{variable: value}) for value in index], index, scenario


def contrast_labels(index: pd.Index, sign: str) -> pd.Index:
    return pd.Index([f"{value} {sign} {index[0]}" for value in index[1:]], name=index.name)


def _populations(
    fit: FittedModel,
    variable: str | None,
    values: Sequence[Any] | None,
    newdata: Data | None,
    scenario: Scenario,
) -> tuple[list[Rows], pd.Index, Array]:
    """Return the subjects with the variable set to each value, those values, and the weights.

    The subjects are taken as they were on entry.
    """
    design = fit.design
    if newdata is None:
        frame = design.fitted_frame
        if scenario.life_table is not None:
            frame = design.other_fitted_columns.added_to(frame)
        frame = frame[entering_rows(fit.problem)]
    else:
        frame = design.one_row_per_subject(counted_rows(design, newdata))
    frames, index, scenario = levels_of([design], frame, variable, values, scenario)
    populations = [Rows.of(fit, each, scenario) for each in frames]
    for rows in populations:
        refuse(
            rows.index,
            rows.place < 0,
            "The population has missing covariates",
            "Drop or fill those rows.",
        )
    return populations, index, weights_in(design, frame)


def _values(
    populations: Sequence[Population], request: Request, chosen: Array | None, theta: Array
) -> Array:
    """Evaluate all the populations, or the chosen ones, which may each have a row of points."""
    places = range(len(populations)) if chosen is None else chosen
    points = np.broadcast_to(request.points, (len(places), request.points.shape[-1]))
    values = [
        populations[i].values(replace(request, points=its_points), theta)
        for i, its_points in zip(places, points, strict=True)
    ]
    return np.stack(values, -2)


def _curve_of(
    whole: Estimand, fine: Sequence[Population], times: Array, chosen: Array | None = None
) -> Estimand:
    request = Request("cumhazard", times, "time")
    return replace(
        whole,
        function=partial(_values, fine, request, chosen),
        rough=partial(_rough_values, fine, request, chosen),
        undetermined=whole.undetermined if chosen is None else whole.undetermined[chosen],
        request=request,
    )


def _span_of(request: Request) -> Array | None:
    """Return the greatest value that the quantity can have, if there is one."""
    if request.scale is LOG_SCALE:
        return None
    return request.time_until(request.points) if request.which == "rmst" else np.ones(1)


@np.errstate(all="ignore")
def _contrasts(
    kind: str, request: Request, function: Callable[[Array], Array], theta: Array
) -> Array:
    """Contrast each setting with the first, on a scale on which limits stay in range.

    That is the log for a ratio, and the arctanh of its share of the span for a bounded difference.
    """
    values = function(theta)
    scale = request.scale
    span = _span_of(request)
    if kind == DIFFERENCE:
        values = scale.back(values)
    elif scale is SURVIVAL_SCALE:
        # This is log S, without the underflow of S.
        values = -np.exp(values)
    elif scale is not LOG_SCALE:
        values = np.log(scale.back(values))
    gaps = values[..., 1:, :] - values[..., :1, :]
    if kind == RATIO or span is None:
        return gaps
    return np.arctanh(np.clip(gaps / np.where(span > 0, span, 1.0), -1, 1))


def _contrast_of(whole: Estimand, kind: str) -> Estimand:
    request = whole.request
    if kind == DIFFERENCE:
        span = _span_of(request)
        scale = PLAIN_SCALE if span is None else TANH_SCALE.times(span)
        sign, word = "-", "in"
    else:
        scale = LOG_SCALE
        sign, word = "/", "of"
    return replace(
        whole,
        function=partial(_contrasts, kind, request, whole.function),
        rough=whole.rough and partial(_contrasts, kind, request, whole.rough),
        undetermined=whole.undetermined[1:] | whole.undetermined[0],
        scale=scale,
        index=contrast_labels(whole.index, sign),
        label=f"{kind} {word} {request.which}",
    )


def _of_populations(
    request: Request, index: pd.Index, weight: Array, contrast: str | None, *settings: Rows
) -> Estimand:
    fine = [Population.of(rows, np.bincount(rows.place, weight)) for rows in settings]
    POPULATION_CELLS.check(request.sizes(sum(len(each.shares) for each in fine)))
    whole = Estimand(
        partial(_values, fine, request, None),
        np.array([rows.undetermined.any() for rows in settings]),
        request.scale,
        request,
        index,
        f"standardised {request.which}",
        settings[0],
        partial(_rough_values, fine, request, None),
    )
    if contrast:
        return _contrast_of(whole, contrast)
    is_curve = request.which in OF_THE_CURVE and request.which != COUNT
    return replace(whole, curve=partial(_curve_of, whole, fine) if is_curve else None)


def _rough_values(
    fine: Sequence[Population], request: Request, chosen: Array | None, theta: Array
) -> Array:
    return _values([population.rough for population in fine], request, chosen, theta)


def standardised(
    fit: FittedModel,
    request: Request,
    newdata: Data | None,
    scenario: Scenario,
    variable: str | None = None,
    values: Sequence[Any] | None = None,
    contrast: str | None = None,
) -> Estimand:
    """Make the estimand of a standardised quantity, or of its contrasts between settings.

    A `given` in the scenario is one time for all, to which each subject is known to live.
    """
    scenario = replace(scenario, counts_events=request.which == COUNT)
    settings, index, weight = _populations(fit, variable, values, newdata, scenario)
    if contrast and len(index) < 2:
        raise InputError(f"{contrast}=True needs a variable with at least two values.")
    return Estimand.made_by(partial(_of_populations, request, index, weight, contrast), *settings)
