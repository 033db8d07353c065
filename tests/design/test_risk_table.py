import numpy as np
import pytest
from statsmodels.duration.survfunc import SurvfuncRight

from lbsurv.design.risk_table import RiskTable


def test_the_curve_and_greenwoods_errors_under_ties_counts_and_late_entry():
    rng = np.random.default_rng(0)
    time, event = rng.integers(2, 30, 200) * 1.0, rng.random(200) < 0.6
    event[time == time.max()] = False
    entry, count = np.floor(time * rng.random(200) / 2) + 0.5, rng.integers(1, 4, 200)
    table = RiskTable.of(time, event, 1.0 * count, entry)
    reference = SurvfuncRight(*(np.repeat(column, count) for column in (time, event, entry)))
    assert table.at_risk == pytest.approx(reference.n_risk)
    assert table.survival[1:] == pytest.approx(reference.surv_prob)
    errors = table.survival * np.sqrt(table.greenwood_variance)
    assert errors[1:] == pytest.approx(reference.surv_prob_se)
    assert table.steps_by(table.times[3]) == 4 and table.steps_before(table.times[3]) == 3
