"""Cumulative exposure: a unit ages at the pace that its covariates set, and keeps what it has aged.

Exposure is time over exp(location), added up along the unit's history.
"""

import numpy as np

from lbsurv.numerics.autodiff import Value, value_of, where

CUMULATIVE = "cumulative"
# Shapes of a row: the log of its start less its location, and the log exposure gathered by then.
START, CARRIED = "(start)", "(carried)"


def exposure_at(centred_log_t: Value, start: Value, carried: Value) -> tuple[Value, Value]:
    """The log exposure, and the log of its slope in log time. Before the row's start, the earlier
    exposure is spread evenly."""
    has_begun = value_of(centred_log_t - start) > 0
    earlier, elapsed = (where(has_begun, own - centred_log_t, 0.0) for own in (carried, start))
    log_ratio = np.log(np.exp(earlier) - np.expm1(elapsed))
    return centred_log_t + where(has_begun, log_ratio, carried - start), -log_ratio
