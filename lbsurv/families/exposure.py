"""The cumulative exposure model of step-stress tests.

A unit ages at the pace that its covariates set, and keeps what it has aged. Its exposure is time
over exp(location), added up along its history.
"""

import numpy as np

from lbsurv.numerics.autodiff import Value, value_of, where

CUMULATIVE = "cumulative"
# Two shapes of a row. The first is the log of its start time, less its location.
START = "(start)"
# The second is the log of the exposure that the unit had gathered by that time.
CARRIED = "(carried)"


def exposure_at(centred_log_t: Value, start: Value, carried: Value) -> tuple[Value, Value]:
    """Return the log exposure at x = log t - location, and the log of its derivative by x.

    After the row's start, the exposure is e^carried + e^x - e^start. Before it, the carried
    exposure is spread evenly over time.
    """
    has_begun = value_of(centred_log_t - start) > 0
    # Each term is taken relative to e^x.
    relative_carried = where(has_begun, carried - centred_log_t, 0.0)
    relative_start = where(has_begun, start - centred_log_t, 0.0)
    log_ratio = np.log(np.exp(relative_carried) - np.expm1(relative_start))
    log_exposure = centred_log_t + where(has_begun, log_ratio, carried - start)
    return log_exposure, -log_ratio
