"""The default errors of a flexible family's slopes, which must hold if the family is wrong."""

import numpy as np
import pandas as pd
import pytest
from helpers import DRUG, MAIN, dataset, fit, quiet, simulate
from scipy import optimize, special, stats

import lbsurv

NOISE = "Surv(time, cens) ~ u + v + w"
SLOPES = ["u", "v", "w"]


def noise(n, seed, law=lambda rng, n: 5 * rng.weibull(1.1, n)):
    """Lifetimes on which no covariate has an effect."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 3)), columns=SLOPES)
    life, end = law(rng, n), rng.uniform(2, 10, n)
    return frame.assign(time=np.minimum(life, end), cens=life <= end)


def text_of(res):
    return " ".join(str(res.summary()).split())


@pytest.fixture(scope="module")
def pinned():
    """Its slopes have lined up a few events under a wall."""
    return fit(NOISE, noise(300, 1), "bemw")


@pytest.mark.slow
def test_intervals_hold_under_a_wrong_family_where_plain_ones_do_not():
    covered, plain, widths = [], [], []
    for seed in range(50):
        frame = noise(60, 100 + seed)
        peer = np.diff(fit(NOISE, frame, "loglogistic").conf_int(cols=SLOPES))[:, 0]
        for family in ("mofwe", "brmw"):
            if (res := fit(NOISE, frame, family)).status in ("interior", "boundary"):
                lower, upper = res.conf_int(cols=SLOPES).to_numpy().T
                covered += list((lower < 0) & (upper > 0))
                widths += list((upper - lower) / peer)
                errors = np.linalg.norm(res._fit.estimate.cov_factor[1:4], axis=1)
                plain += list(res.params[SLOPES].abs() < 1.96 * errors)
    assert len(covered) > 250 and np.mean(plain) < 0.86
    assert 0.92 < np.mean(covered) < 0.98
    assert np.median(widths) < 1.1


def test_the_limits_are_the_tail_areas_of_the_standard_models_if_the_family_has_no_weight(pinned):
    frame = noise(300, 1)
    fits = [fit(NOISE, frame, name) for name in ("weibull", "lognormal", "loglogistic")]
    weights = special.softmax([-res.aic / 2 for res in fits])
    values, errors = ([getattr(res, name)["u"] for res in fits] for name in ("params", "bse"))

    def below(x, share):
        return weights @ stats.norm.cdf(x, values, errors) - share

    expected = [optimize.brentq(below, -1, 1, (share,)) for share in (0.025, 0.975)]
    assert pinned.conf_int().loc["u"].tolist() == pytest.approx(expected, abs=0.15 * errors[0])
    mean_square = weights @ (np.square(errors) + (np.array(values) - pinned.params["u"]) ** 2)
    assert pinned.bse["u"] == pytest.approx(np.sqrt(mean_square), rel=0.08)


def test_plain_errors_are_the_observed_information_and_change_no_estimate(pinned):
    plain = fit(NOISE, noise(300, 1), "bemw", cov_type="nonrobust")
    assert plain.params.equals(pinned.params) and plain.llf == pinned.llf
    hessian = plain.model.hessian(plain.params)
    assert plain.bse.to_numpy() == pytest.approx(np.diag(np.linalg.inv(-hessian)) ** 0.5, rel=1e-3)
    assert plain.tvalues[SLOPES].abs().max() > 4 > 2 > pinned.tvalues[SLOPES].abs().max()
    assert (plain.cov_type, pinned.cov_type) == ("nonrobust", "auto")
    assert "take the family as true" in text_of(plain) and "averaged over models" in text_of(pinned)
    assert pinned.bse[4:].to_numpy() == pytest.approx(plain.bse[4:].to_numpy())


@pytest.mark.parametrize("family", ["weibull", "lognormal", "loglogistic", "spline_odds"])
def test_the_standard_models_keep_their_errors(family):
    default, plain = (fit(NOISE, noise(100, 0), family, cov_type=c) for c in (None, "nonrobust"))
    assert default.summary_frame()[:4].equals(plain.summary_frame()[:4])


def test_a_true_sharp_family_keeps_its_precision():
    rng = np.random.default_rng(0)
    law = fit("Surv(time) ~ 1", dataset("aarset"), "bpm").distribution()
    frame = noise(2000, 0).assign(time=law.rvs(2000, rng), cens=1)
    default, plain = (fit(NOISE, frame, "bpm", cov_type=c) for c in (None, "nonrobust"))
    ratios = np.diff(default.conf_int(cols=SLOPES)) / np.diff(plain.conf_int(cols=SLOPES))
    assert ((ratios > 0.85) & (ratios < 1.2)).all()
    assert (default.bse[SLOPES] < 0.1 * fit(NOISE, frame, "weibull").bse[SLOPES]).all()


@pytest.mark.parametrize("family", [*MAIN, "gengamma"])
def test_the_drugs_effect_on_the_hiv_data_is_found(family):
    row = fit(DRUG, dataset("hiv"), family).summary_frame().loc["drug"]
    assert row["ci_lower"] < row["coef"] < row["ci_upper"] < 0 and row["p"] < 0.01


def test_whatever_compares_rows_agrees_with_the_summary(pinned):
    row, rows = pinned.summary_frame().loc["v"], pd.DataFrame({"u": 0, "v": [0, 1], "w": 0})
    ends = row[["ci_lower", "ci_upper"]].to_numpy(float)
    factor = pinned.acceleration_factor(rows[:1], rows[1:]).summary_frame()
    assert np.log(factor[["ci_lower", "ci_upper"]].to_numpy()[0]) == pytest.approx(ends, abs=1e-5)
    assert pinned.t_test("v = 0").conf_int()[0] == pytest.approx(ends)
    null = fit("Surv(time, cens) ~ u + w", noise(300, 1), "bemw")
    test = lbsurv.lr_test(null, pinned)
    assert (test.method, test.statistic) == (
        "model-averaged",
        pytest.approx(2 * (pinned.llf - null.llf)),
    )
    pvalues = [pinned.t_test("v = 0").pvalue, pinned.wald_test("v = 0").pvalue]
    pvalues.append(pinned.wald_test_terms().table.loc["v", "pvalue"])
    assert pvalues == pytest.approx([row["p"]] * 3)
    assert test.pvalue > 0.05 and pinned.wald_test("u = 0, v = 0, w = 0").pvalue > 0.05
    for name in SLOPES:
        difference = pinned.standardize(name, [0, 1], times=4, difference=True).summary_frame()
        assert (difference["ci_lower"] < 0).all() and (difference["ci_upper"] > 0).all()
    table = lbsurv.compare(NOISE, noise(300, 1), ["bemw"]).coefficients
    assert table["bemw", "se"][SLOPES].to_numpy() == pytest.approx(pinned.bse[SLOPES].to_numpy())


@pytest.mark.parametrize("alpha", [0.001, 0.05, 0.5])
def test_a_p_value_is_the_level_at_which_the_interval_reaches_the_value(alpha):
    res = fit(DRUG, simulate(), "mofwe")
    for end in res.conf_int(alpha).loc["drug"]:
        assert res.t_test(f"drug = {end:.12f}").pvalue == pytest.approx(alpha, rel=1e-3)


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_the_unit_and_origin_of_a_covariate_do_not_matter(factor):
    frame = noise(100, 2)
    own = fit(NOISE, frame, "mofwe").summary_frame().loc["u"]
    other = fit(NOISE, frame.assign(u=(frame["u"] + 50) / factor), "mofwe").summary_frame().loc["u"]
    scaled = ["coef", "se", "ci_lower", "ci_upper"]
    assert other[scaled].to_numpy() / factor == pytest.approx(own[scaled].to_numpy(), rel=1e-4)
    assert other["p"] == pytest.approx(own["p"], rel=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"effect": "hazard"},
        {"effect": "odds"},
        {"cure": "u"},
        {"groups": "site"},
        {"frailty": "site"},
        {"weights": "share", "cov_type": "robust"},
        {"shrink": True},
        {"resolution": 0.01},
        {"fixed": {"w": 0}},
    ],
    ids=str,
)
def test_with_each_option_a_wrong_familys_interval_is_about_a_true_ones(options):
    frame = noise(200, 3).assign(site=np.arange(200) // 4, share=np.linspace(1, 2, 200))
    wrong, true = (fit(NOISE, frame, family, **options) for family in ("mofwe", "weibull"))
    assert "model-averaged" in text_of(wrong)
    ends, expected = (res.conf_int(cols="v").to_numpy()[0] for res in (wrong, true))
    # It also holds the wrong family's own estimate.
    expected = np.sort([*expected, wrong.params["v"]])[[0, -1]]
    assert ends == pytest.approx(expected, abs=0.3 * np.ptp(expected))


def test_a_family_of_the_users_own_is_averaged_too():
    family = lbsurv.families.exponentiated(lbsurv.families.get("fwe"))
    frame = noise(200, 3)
    ends = [fit(NOISE, frame, each).conf_int(cols=SLOPES).to_numpy() for each in (family, "efw")]
    assert ends[0] == pytest.approx(ends[1], abs=1e-4)


def test_a_profile_that_is_far_too_short_is_warned_of(pinned):
    with pytest.warns(lbsurv.FitWarning, match="much shorter.*method='auto'"):
        pinned.conf_int(method="profile", cols="w")


def test_the_report_gives_the_summarys_ratio(tmp_path):
    res = fit(DRUG, simulate(), "mofwe")
    quiet(res.report, tmp_path / "report.html", n_sim=20)
    row = res.summary_frame().loc["drug"]
    shown = f"{row['time_ratio_lower']:.2f} to {row['time_ratio_upper']:.2f}"
    assert shown in (tmp_path / "report.html").read_text()


def test_a_ratio_has_an_interval_when_its_slope_is_at_a_bound():
    res = fit("Surv(time, cens) ~ drug + x", simulate(), "exponential", bounds={"drug": (0, 0.2)})
    assert res.at_limit == ["drug"]
    factor = res.acceleration_factor({"drug": 0, "x": 0}, {"drug": 1, "x": 0}).summary_frame()
    ends = np.log(factor[["ci_lower", "ci_upper"]].to_numpy()[0])
    assert ends == pytest.approx(res.conf_int().loc["drug"].to_numpy(), abs=0.02)


def test_pairs_of_levels_are_averaged_beside_a_level_without_events():
    frame = simulate()
    frame.loc[frame["site"] == "c", "cens"] = 0
    res = fit("Surv(time, cens) ~ site", frame, "exponential")
    pairs, row = res.t_test_pairwise("site").result_frame, res.summary_frame().loc["site[T.b]"]
    assert pairs.loc["b-a"].iloc[3:6].tolist() == pytest.approx(
        row[["p", "ci_lower", "ci_upper"]].tolist()
    )
    assert np.isnan(pairs.loc["c-a", "pvalue-hs"])
