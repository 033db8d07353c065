"""What several models say beyond the end of follow-up."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from lbsurv.argument_types import Data, Time
from lbsurv.arguments import read_positive
from lbsurv.diagnostics.groups import time_grid
from lbsurv.fitting.fit import FittedModel
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.populations import standardised
from lbsurv.prediction.quantities import Request
from lbsurv.prediction.relative_survival import RELATIVE_SURVIVAL, headed, is_of_excess_hazard
from lbsurv.prediction.rows import Scenario

# The default horizon is this many times the length of follow-up.
_USUAL_REACH = 3.0


class Extrapolation(NamedTuple):
    """Each model's survival curve at the `times`. Follow-up stops at `end`."""

    end: float
    times: Array
    curves: dict[str, Array]
    table: pd.DataFrame


@np.errstate(all="ignore")
def extrapolate(
    fits: Mapping[str, FittedModel], horizon: Time | None, newdata: Data | None
) -> Extrapolation:
    """Return each model's standardised survival, and its restricted mean survival time."""
    end = float(time_grid(next(iter(fits.values())))[-1])
    horizon = read_positive("horizon", _USUAL_REACH * end if horizon is None else horizon, True)
    times = horizon * np.linspace(0, 1, 121) ** 1.5

    def values(fit: FittedModel, which: str, at: Array) -> Array:
        estimand = standardised(fit, Request.checked(which, at, None), newdata, Scenario())
        return estimand.scale.back(estimand.function(fit.theta))[0]

    curves = {name: values(fit, "survival", times) for name, fit in fits.items()}
    rows = [
        [*values(fit, "rmst", np.array([min(end, horizon), horizon])), curves[name][-1]]
        for name, fit in fits.items()
    ]
    table = pd.DataFrame(rows, list(fits), ["rmst_in_follow_up", "rmst", "survival"])
    if any(map(is_of_excess_hazard, fits.values())):
        table = headed(table, RELATIVE_SURVIVAL)
    return Extrapolation(end, times, curves, table)
