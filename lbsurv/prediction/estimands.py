"""What is to be predicted for some rows, as a function of the parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from lbsurv.argument_types import Data, Times
from lbsurv.arguments import CELLS, aligned
from lbsurv.design.covariates import INTERCEPT
from lbsurv.errors import InputError
from lbsurv.families.curves import Curves
from lbsurv.families.distribution import Distribution, freeze
from lbsurv.fitting.averaged_fit import AVERAGE
from lbsurv.fitting.fit import FittedModel
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.discounting import (
    check_discount_unit,
)
from lbsurv.prediction.quantities import (
    COUNT,
    LOG_SCALE,
    OF_THE_CURVE,
    Quantity,
    Request,
    WorkingScale,
)
from lbsurv.prediction.relative_survival import is_of_excess_hazard, relative_name
from lbsurv.prediction.rows import Rows, Scenario


@dataclass(frozen=True)
class Estimand:
    """A quantity to estimate, as a function of the parameters.

    `function` takes theta (..., k) to (..., rows, points) on the working scale. `rough`, if given,
    is a quicker one that is exact enough for standard errors. `undetermined` marks the rows that
    depend on a coefficient with no finite estimate. `rows` are those that the values come from.

    A survival curve, or a quantile of one, has `curve(times, chosen)`: the estimand of its log
    cumulative hazard, for all rows at some times or for the chosen rows at a row of times each.
    A contrast is often just a multiple of a coefficient, and so gets an interval of the same kind.
    """

    function: Callable[[Array], Array]
    undetermined: Array
    scale: WorkingScale
    request: Request
    index: pd.Index
    label: str
    rows: Rows | None = None
    rough: Callable[[Array], Array] | None = None
    curve: Callable[..., Estimand] | None = None
    is_contrast: bool = False
    # Whether it is some rows' own quantity, which is quick enough for a small-sample correction.
    is_of_rows: bool = False
    # Whether those rows are in fitted clusters, whose own frailties are uncertain too.
    is_of_clusters: bool = False
    # How it was made: a function, and the rows that were its arguments.
    source: tuple[Callable[..., Estimand], tuple[Rows, ...]] | None = None

    @classmethod
    def made_by(cls, build: Callable[..., Estimand], *rows: Rows) -> Estimand:
        """Call `build` on the rows, and record both so that it can be built again."""
        estimand = replace(build(*rows), source=(build, rows))
        CELLS.check(estimand.sizes)
        return estimand

    @property
    def sizes(self) -> dict[str, int]:
        return self.request.sizes(len(self.index))

    @property
    def heading(self) -> str | None:
        """The quantity's name if it leaves out the expected deaths, which a table must then say."""
        is_relative = self.source is not None and self.source[1][0].is_relative
        return relative_name(self.label) if is_relative else None

    def for_member(self, name: str) -> Estimand:
        """Return the same under one member of an average, without reading the rows again."""
        assert self.source is not None
        build, rows = self.source
        estimand = build(*(each.for_member(name) for each in rows))
        return estimand if self.rows else replace(estimand, rows=None)

    def at_quantile(self, normal_score: float) -> Array:
        """Return the estimate for known clusters, at a quantile of their frailties."""
        assert self.source is not None
        build, (rows,) = self.source
        return build(rows.at_quantile(normal_score)).function(rows.fit.theta)

    def falls_under(self, thetas: Array) -> Array:
        """Mark (draws, rows) the answers for which a draw gives a spline a negative hazard."""
        assert self.source is not None
        sources = self.source[1]
        falls = [rows.fit.has_negative_hazard(rows.covariates, thetas) for rows in sources]
        if self.is_of_rows or self.request.which == "linear":
            return sources[0].marked(falls[0])
        # A population needs every one of its subjects.
        is_any = np.any([each.any(1) for each in falls], 0)
        return np.broadcast_to(is_any[:, None], (len(thetas), len(self.index)))


def checked_request(fit: FittedModel, quantity: Quantity, scenario: Scenario) -> Request:
    """Read what to predict, and refuse what this model cannot give."""
    family = fit.problem.family
    which = quantity.which
    if which == "cure" and not (family.cure_type or family.proper):
        raise InputError("This model has no cured share; fit it with cure=True.")
    if which == "cure" and scenario.life_table is not None:
        raise InputError("Nobody is cured of all causes; leave out life_table=.")
    if which == COUNT:
        fit.require_repeated_events("An expected count")
    request = Request.checked(*quantity)
    if request.discount:
        follow_up = float(np.exp(fit.problem.lifetimes.log_time.max()))
        check_discount_unit(request.discount, follow_up, fit.design.time_name)
    return request


def for_rows(
    fit: FittedModel, newdata: Data | None, quantity: Quantity, scenario: Scenario
) -> Estimand:
    request = checked_request(fit, quantity, scenario)
    scenario = replace(scenario, counts_events=request.which == COUNT)
    estimand = Estimand.made_by(partial(_of_rows, request), Rows.of(fit, newdata, scenario))
    return replace(estimand, is_of_clusters=scenario.cluster is not None)


def _of_rows(request: Request, rows: Rows) -> Estimand:
    which = request.which
    function = partial(rows.values, request)
    plain = Estimand(function, rows.undetermined, request.scale, request, rows.index, which, rows)
    curve = partial(_curve_of, plain) if which in OF_THE_CURVE else None
    return replace(plain, curve=curve, is_contrast=which == "linear", is_of_rows=which != "linear")


def _curve_of(whole: Estimand, times: Array, chosen: Array | None = None) -> Estimand:
    assert whole.rows is not None
    request = Request("cumhazard", times, "time")
    return replace(
        whole,
        function=partial(whole.rows.values, request, chosen=chosen),
        undetermined=whole.undetermined if chosen is None else whole.undetermined[chosen],
        request=request,
    )


def fitted_distribution(fit: FittedModel, row: Data | None) -> Distribution:
    """Return the lifetime distribution of one row, or the baseline if `row` is None."""
    problem = fit.problem
    covariates = fit.design.covariates
    if row is None:
        zeros = {
            key: 1.0 * (np.array([names]) == INTERCEPT) for key, names in covariates.columns.items()
        }
        covariates = problem.arranged(replace(covariates, matrices=zeros, offset=np.zeros(1)))
    else:
        covariates, complete, index = fit.encode(row)
        if len(index) != 1 or not complete[0]:
            raise InputError(
                "distribution() takes one row with no missing covariate; for many, use predict()."
            )
    if fit.has_negative_hazard(covariates).any():
        raise InputError(
            "These covariates give the spline a negative hazard at some times. Pass a row within "
            "the fitted range of the covariates whose effects vary with time."
        )
    location, shapes = problem.predictors(fit.theta, covariates)
    if fit.has_own_parameters:
        values = {key: float(value[0]) for key, value in shapes.items()}
        law = freeze(problem.family, float(location[0]), values)
    else:
        law = Distribution(AVERAGE, {}, Curves.of(problem.family, shapes), 0.0)
    law._is_relative = is_of_excess_hazard(fit)
    return law


def ratio(
    fit: FittedModel,
    request: Request,
    newdata: Data | None,
    reference: Data | None,
    label: str,
    sign: int = 1,
    shown: Request | None = None,
) -> Estimand:
    """Make an estimand of a positive quantity over the reference's, to the power `sign`."""
    rows = Rows.of(fit, newdata)
    if isinstance(reference, pd.DataFrame) and min(len(reference), len(rows.index)) > 1:
        reference = aligned("reference", reference, rows.index, or_in_order=True)
    base = Rows.of(fit, reference)
    if len(base.index) not in (1, len(rows.index)):
        raise InputError("reference must have one row, or as many as the rows compared with it.")

    build = partial(_ratio_of, request, shown or request, label, sign)
    return Estimand.made_by(build, rows, base)


def _log_ratio(request: Request, sign: int, rows: Rows, base: Rows, theta: Array) -> Array:
    return sign * (rows.values(request, theta) - base.values(request, theta))


def _ratio_of(
    request: Request, shown: Request, label: str, sign: int, rows: Rows, base: Rows
) -> Estimand:
    function = partial(_log_ratio, request, sign, rows, base)
    undetermined = rows.undetermined | base.undetermined
    return Estimand(function, undetermined, LOG_SCALE, shown, rows.index, label, is_contrast=True)


def hazard_ratio(
    fit: FittedModel, newdata: Data | None, reference: Data | None, times: Times | None
) -> Estimand:
    return ratio(fit, Request.checked("hazard", times, None), newdata, reference, "hazard ratio")
