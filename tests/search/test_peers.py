"""Agreement with R's survreg and with lifelines."""

import numpy as np
import pytest
from helpers import SURVREG, needs_lifelines, survreg_data

import lbsurv

PLAIN = "Surv(time, cens) ~ x + g"
CALLS = {
    "right": (PLAIN, {}),
    "interval": ("Surv(lower, upper, type='interval2') ~ x + g", {}),
    "left": ("Surv(level, detected, type='left') ~ x + g", {}),
    "offset": (f"{PLAIN} + offset(z)", {}),
    "strata": ("Surv(time, cens) ~ x", {"ancillary": {"sigma": "0 + g"}}),
    "weights": (PLAIN, {"weights": "w"}),
    "robust": (PLAIN, {"cov_type": "robust"}),
    "cluster": (PLAIN, {"cov_type": "cluster", "groups": "id"}),
}


@pytest.mark.parametrize("family", ["weibull", "lognormal", "loglogistic"])
@pytest.mark.parametrize("case", CALLS)
def test_survreg(family, case):
    formula, options = CALLS[case]
    res, theirs = (
        lbsurv.fit(formula, survreg_data(), family, **options),
        SURVREG[f"{family} {case}"],
    )
    params, errors = res.params.copy(), res.bse.copy()
    if case != "strata":
        errors["sigma"], params["sigma"] = (
            errors["sigma"] / params["sigma"],
            np.log(params["sigma"]),
        )
    assert res.status == "interior"
    assert res.llf == pytest.approx(theirs["llf"][0], abs=1e-8)
    assert params.to_numpy() == pytest.approx(
        [*theirs["coef"], *np.log(theirs["scale"])], rel=1e-6, abs=1e-7
    )
    assert errors.to_numpy() == pytest.approx(theirs["se"], rel=1e-6)


def test_survreg_quantile_errors_influence_and_concordance():
    frame, theirs = survreg_data(), SURVREG["diagnostics"]
    res = lbsurv.fit(PLAIN, frame, "weibull")
    table = res.get_prediction(frame[:3], "quantile", q=[0.1, 0.5, 0.9]).summary_frame()
    assert table["predicted"].to_numpy() == pytest.approx(theirs["quantile"], rel=1e-6)
    assert table["se"].to_numpy() == pytest.approx(theirs["quantile_se"], rel=1e-6)
    influence = res.influence()
    assert influence.dfbetas.to_numpy().ravel() == pytest.approx(theirs["dfbetas"], abs=1e-6)
    assert influence.displacement.to_numpy() == pytest.approx(theirs["ldcase"], abs=1e-6)
    assert res.concordance() == pytest.approx(theirs["concordance"][0])


@needs_lifelines
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("family", "fitter"),
    [("weibull", "Weibull"), ("lognormal", "LogNormal"), ("loglogistic", "LogLogistic")],
)
@pytest.mark.parametrize("late", [False, True])
def test_lifelines(family, fitter, late):
    import lifelines

    frame = survreg_data().eval("entry = time * (id % 3) / 4")
    entry = "entry" if late else None
    theirs = getattr(lifelines, f"{fitter}AFTFitter")()
    theirs.fit(frame, "time", "cens", formula="x + g", entry_col=entry, fit_options={"ftol": 1e-15})
    res = lbsurv.fit(PLAIN, frame, family, entry=entry)
    location = theirs.summary.loc[
        {"weibull": "lambda_", "lognormal": "mu_", "loglogistic": "alpha_"}[family]
    ]
    assert res.llf == pytest.approx(theirs.log_likelihood_, abs=1e-6)
    assert res.params[location.index].to_numpy() == pytest.approx(
        location["coef"].to_numpy(), rel=1e-4
    )
    assert res.bse[location.index].to_numpy() == pytest.approx(
        location["se(coef)"].to_numpy(), rel=1e-4
    )
