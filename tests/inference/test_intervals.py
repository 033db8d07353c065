import numpy as np
import pytest
from helpers import DRUG, dataset, fit, quiet, simulate
from scipy import optimize, stats

import lbsurv

BOTH = "Surv(time, cens) ~ drug + x"
CUT = stats.chi2.ppf(0.95, 1)


@pytest.mark.parametrize("family", ["weibull", "mofwe", "epm"])
def test_profile_ends_are_where_a_fixed_fit_falls_by_the_cut(family):
    frame = simulate("mofwe", 120)
    res = fit(BOTH, frame, family)
    for name, ends in res.conf_int(method="profile").iterrows():
        assert ends[0] < res.params[name] < ends[1]
        for end in ends[np.isfinite(ends) & (ends != 0)]:
            assert 2 * (res.llf - fit(BOTH, frame, family, fixed={name: end}).llf) == pytest.approx(
                CUT, abs=2e-3
            ), name


@pytest.mark.parametrize(
    ("family", "name"),
    [
        ("mofwe", "aarset"),
        ("weibull", "pumps"),
        ("lai_mw", "aarset"),
        ("lognormal", "pumps"),
        ("burr3", "pumps"),
    ],
)
def test_profiles_of_published_parameters_match_a_general_optimiser(family, name):
    time = dataset(name)["time"]
    res = lbsurv.fit_distribution(time, family=family)
    for parameter, ends in res.conf_int(method="profile").iterrows():
        others = res.params.drop(parameter)
        for end in ends:

            def loss(factors, held={parameter: end}, others=others):  # noqa: B006
                return (
                    -lbsurv.distribution(family, **held, **(others * np.exp(factors)))
                    .logpdf(time)
                    .sum()
                )

            least = optimize.minimize(loss, np.zeros(len(others)), method="Nelder-Mead").fun
            assert 2 * (res.llf + least) == pytest.approx(CUT, abs=2e-3), parameter


def test_a_profile_that_never_closes_has_an_open_end():
    res = fit("Surv(time) ~ 1", dataset("pumps"))
    assert res.conf_int(method="profile", cols="a").iloc[0, 1] == np.inf
    vanished = fit("Surv(time) ~ 1", dataset("proschan"), "lai_mw")
    low, high = vanished.conf_int(method="profile", cols="lam_rel").iloc[0]
    assert low == 0
    at_end = fit("Surv(time) ~ 1", dataset("proschan"), "lai_mw", fixed={"lam_rel": high})
    assert 2 * (vanished.llf - at_end.llf) == pytest.approx(CUT, abs=2e-3)


def test_a_boundary_fit_with_plain_errors_reports_likelihood_ratio_p_values():
    frame = simulate("bpm")
    res = fit(DRUG, frame, bounds={"a": (5, 50)}, cov_type="nonrobust")
    assert res.status == "boundary"
    statistic = 2 * (res.llf - fit("Surv(time, cens) ~ 1", frame, bounds={"a": (5, 50)}).llf)
    assert res.pvalues["drug"] == pytest.approx(stats.chi2.sf(statistic, 1), rel=1e-3)
    assert (
        res.summary_frame().loc["drug", "ci_lower"]
        == res.conf_int(method="profile", cols="drug").iloc[0, 0]
    )
    assert res.profile("drug", [0.0])["llf"].item() == pytest.approx(res.llf - statistic / 2)


def test_wald_intervals_keep_positive_parameters_positive_and_untested():
    res = fit(DRUG, simulate("mofwe"), "mofwe")
    theta, error = res.params["theta"], res.bse["theta"]
    assert res.conf_int(0.1, "wald").loc["theta"].tolist() == pytest.approx(
        theta * np.exp(stats.norm.ppf([0.05, 0.95]) * error / theta)
    )
    assert res.pvalues.isna().tolist() == [False, False, True, True]


@pytest.mark.parametrize("resample", ["cases", "parametric"])
def test_bootstrap_intervals_are_near_wald_s_where_those_are_good(resample):
    res = fit(BOTH, simulate(n=300), "weibull")
    difference = res.conf_int(method="bootstrap", resample=resample) - res.conf_int()
    assert (difference.abs().max(axis=1) < 0.5 * res.bse).all()


def test_the_bootstrap_resamples_whole_clusters():
    frame = simulate(n=100)
    tripled = fit(DRUG, frame.loc[frame.index.repeat(3)].reset_index(), "weibull", groups="index")
    single = fit(DRUG, frame, "weibull", cov_type="robust")
    assert tripled.bse.to_numpy() == pytest.approx(single.bse.to_numpy())
    assert tripled.bootstrap(400)[1].to_numpy() == pytest.approx(single.bse.to_numpy(), rel=0.15)


def test_resamples_that_miss_a_level_are_counted_as_failed():
    frame = simulate(n=60).assign(rare=np.arange(60) == 0, cens=1)
    with pytest.warns(lbsurv.FitWarning, match="of 50 refits failed"):
        lbsurv.fit("Surv(time, cens) ~ rare", frame, "weibull").bootstrap(50)


@pytest.mark.parametrize("family", ["weibull", "mofwe"])
def test_robust_errors_ignore_the_scale_of_sampling_weights(family):
    frame = simulate(family).assign(w=np.linspace(1, 3, 150))
    small, large = (
        fit(BOTH, frame, family, weights=frame["w"] * factor, cov_type="robust")
        for factor in (1e-6, 1e6)
    )
    assert small.bse.to_numpy() == pytest.approx(large.bse.to_numpy(), rel=1e-5)
    np.testing.assert_allclose(
        *(r.conf_int(method="profile", cols="x") for r in (small, large)), rtol=1e-3
    )
    scores, bread = (
        small.model.score_obs(small.params),
        np.linalg.inv(small.model.hessian(small.params)),
    )
    plain = fit(BOTH, frame, family, weights=frame["w"] * 1e-6, cov_type="HC0")
    assert plain.cov_params().to_numpy() == pytest.approx(
        bread @ scores.T @ scores @ bread, rel=1e-5
    )


def test_likelihood_ratio_tests():
    frame = simulate(n=100)
    small, large = fit(DRUG, frame, "exponential"), fit(BOTH, frame, "weibull")
    test = lbsurv.lr_test(large, small)
    assert (test.df, test.method) == (2, "chi-square")
    assert test.pvalue == pytest.approx(stats.chi2.sf(2 * (large.llf - small.llf), 2))
    assert lbsurv.lr_test(fit(BOTH, frame, "weibull", fixed={"x": 1}), large).df == 1
    assert lbsurv.lr_test(large, fit(BOTH, frame, "weibull", ancillary={"sigma": "drug"})).df == 1
    assert lbsurv.lr_test(large, fit(BOTH, frame, "gengamma")).method == "chi-square"
    for other, message in [
        (fit(DRUG, frame[1:], "weibull"), "different rows"),
        (fit(DRUG, frame, "lognormal"), "not nested"),
        (fit("Surv(time, cens) ~ site + drug", frame, "weibull"), "not nested"),
        (fit("Surv(time, cens) ~ offset(life)", frame, "weibull"), "not nested"),
        (fit(DRUG, frame, "weibull", cov_type="robust"), "robust"),
    ]:
        with pytest.raises(lbsurv.InputError, match=message):
            lbsurv.lr_test(other, large)


@pytest.mark.slow
def test_a_null_on_the_boundary_gets_a_bootstrap_p_value():
    time = lbsurv.distribution("gompertz", beta=1, lam=0.3).rvs(100, 1)
    rising = lbsurv.families.get("gompertz").proper
    null, full, signed = (
        quiet(lbsurv.fit_distribution, time, family=family)
        for family in ("exponential", rising, "gompertz")
    )
    assert lbsurv.lr_test(null, signed).method == "chi-square"
    test = lbsurv.lr_test(null, full)
    assert (test.method, test.n_boot, test.n_failed) == ("bootstrap", 199, 0)
    # The statistic is 0 half the time, and otherwise chi-square.
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2, abs=0.06)
