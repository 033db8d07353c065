import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import fit, simulate
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModel, GenericLikelihoodModelResults

import lbsurv

FRAME = simulate()
RES = lbsurv.fit("Surv(time, cens) ~ drug + site", FRAME, "weibull")


def test_the_summary_in_three_forms():
    summary = RES.summary()
    for text in (
        summary.as_text(),
        summary.as_html(),
        summary.as_latex(),
        summary._repr_html_(),
        summary.as_csv(),
    ):
        for part in (
            "weibull",
            "AICc",
            "BIC",
            "interior",
            "time ratio",
            "sigma",
            f"{RES.llf:.3f}",
            f"{RES.params['drug']:.4f}",
        ):
            assert part in text
    table = RES.summary_frame()
    assert table.loc["drug", "time_ratio"] == np.exp(RES.params["drug"])
    assert table["time_ratio"].isna().tolist() == [True, False, False, False, True]


def test_names_stay_text_in_html_and_latex():
    odd = r"<script>&_%$\input{x}"
    frame = FRAME.assign(
        site=FRAME["site"].replace("c", f"z{odd}"), cens=FRAME["cens"] * (FRAME["site"] != "c")
    )
    summary = fit("Surv(time, cens) ~ site", frame, "weibull").summary()
    assert odd in summary.as_text()
    assert "<script>" not in summary.as_html() + summary.tables[1].as_html()
    assert r"\input" not in summary.as_latex()
    assert (
        r"\textless{}script\textgreater{}\&\_\%\$\textbackslash{}input\{x\}" in summary.as_latex()
    )


def test_criteria_count_every_free_parameter():
    res = fit("Surv(time, cens) ~ 0 + site", FRAME, "weibull")
    deviance = -2 * res.llf
    assert [res.aic, res.aicc, res.bic] == pytest.approx(
        [deviance + 8, deviance + 8 + 40 / 145, deviance + 4 * np.log(150)]
    )
    assert (res.df_modelwc, res.df_resid, res.nobs, res.n_events) == (
        4,
        146,
        150,
        FRAME["cens"].sum(),
    )
    assert res.llf_log_time - res.llf == pytest.approx(FRAME["cens"] @ np.log(FRAME["time"]))


def test_published_params_have_delta_method_errors():
    table = RES.published_params
    assert table["estimate"].tolist() == pytest.approx(
        [1 / RES.params["sigma"], np.exp(RES.params["Intercept"])]
    )
    assert table["se"].tolist() == pytest.approx(
        [
            RES.bse["sigma"] / RES.params["sigma"] ** 2,
            np.exp(RES.params["Intercept"]) * RES.bse["Intercept"],
        ]
    )


def test_wald_tests():
    names = ["site[T.b]", "site[T.c]"]
    statistic = RES.params[names] @ np.linalg.solve(RES.cov_params(column=names), RES.params[names])
    assert RES.t_test("drug = 0").pvalue == pytest.approx(RES.pvalues["drug"])
    assert RES.wald_test(np.eye(5)[2:4]).statistic == pytest.approx(statistic)
    assert RES.f_test(np.eye(5)[2:4]).fvalue == pytest.approx(statistic / 2)
    assert RES.wald_test_terms().table.loc["site"].tolist() == pytest.approx(
        [statistic, stats.chi2.sf(statistic, 2), 2]
    )
    pairs = RES.t_test_pairwise("site").result_frame
    assert pairs.loc["c-b", "coef"] == pytest.approx(RES.params[names].diff().iloc[1])
    assert pairs.loc["b-a", "std err"] == pytest.approx(RES.bse["site[T.b]"])


def test_wald_tests_ignore_units_and_parameters_without_errors():
    plain, scaled = (
        fit("Surv(time, cens) ~ drug + x", FRAME.assign(x=FRAME["x"] * k), "epm", fixed={"a": 2})
        for k in (1, 1e12)
    )
    assert scaled.wald_test("drug = 0, x = 0").statistic == pytest.approx(
        plain.wald_test("drug = 0, x = 0").statistic
    )
    with pytest.raises(lbsurv.InputError, match="fixed or at a limit"):
        plain.wald_test("a = 1")


SWITCHED_OFF = {
    "result": {
        "bsejac",
        "bsejhj",
        "covjac",
        "covjhj",
        "get_nlfun",
        "initialize",
        "load",
        "remove_data",
    },
    "model": {"expandparams", "from_formula", "hessian_factor", "predict", "reduceparams"},
}
TESTED = {
    "result": """aic bic bootstrap bse conf_int cov_params df_modelwc f_test get_prediction hessv
        llf normalized_cov_params predict pvalues save score_obsv summary t_test t_test_pairwise
        tvalues use_t wald_test wald_test_terms""",
    "model": """endog_names exog_names fit hessian information initialize loglike loglikeobs
        nloglike score score_obs""",
}


@pytest.mark.parametrize(
    ("kind", "parent", "ours"),
    [("result", GenericLikelihoodModelResults, RES), ("model", GenericLikelihoodModel, RES.model)],
)
def test_each_inherited_member_is_tested_or_switched_off(kind, parent, ours):
    assert {name for name in dir(parent) if not name.startswith("_")} <= {
        *TESTED[kind].split(),
        *SWITCHED_OFF[kind],
    }
    for name in SWITCHED_OFF[kind]:
        with pytest.raises(NotImplementedError):
            getattr(ours, name)()


def test_the_smaller_inherited_members():
    model, covariance = RES.model, RES.cov_params().to_numpy()
    assert np.linalg.inv(-RES.hessv) == pytest.approx(covariance)
    assert np.linalg.inv(model.information(RES.params)) == pytest.approx(RES.normalized_cov_params)
    assert RES.score_obsv.sum(0) == pytest.approx(0, abs=1e-5)
    assert model.nloglike(RES.params[::-1]) == pytest.approx(-RES.llf)
    assert (model.exog_names, model.endog_names, RES.use_t) == (
        list(RES.params.index),
        "time",
        False,
    )
    assert RES.tvalues["drug"] == pytest.approx(RES.params["drug"] / RES.bse["drug"])


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda res: pickle.loads(pickle.dumps(res))]
)
def test_copies(duplicate):
    import math  # noqa: F401

    res = lbsurv.fit("Surv(time, cens) ~ bs(x, df=4) + C(site) + I(drug * math.pi)", FRAME, "mofwe")
    before = res.summary().as_text()
    assert duplicate(res).summary().as_text() == before
    pd.testing.assert_series_equal(duplicate(res).predict(FRAME[:3]), res.predict(FRAME[:3]))
    assert duplicate(res.model).loglike(res.params) == pytest.approx(res.llf)


@pytest.mark.parametrize(
    ("name", "rows", "events"),
    [
        ("aarset", 50, 50),
        ("meeker", 30, 22),
        ("proschan", 188, 188),
        ("pumps", 23, 23),
        ("devices", 30, 30),
        ("turbocharger", 40, 40),
    ],
)
def test_datasets(name, rows, events):
    frame = lbsurv.datasets.load(name)
    assert (len(frame), frame["cens"].sum()) == (rows, events)
    assert frame.attrs["source"]
