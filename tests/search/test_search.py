import re
import runpy
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import DRUG, MAIN, REFERENCE, ROOT, case, dataset, fit, quiet, simulate
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import lbsurv

BEST = pd.read_csv(REFERENCE / "best_fits.csv").dropna(subset="best_regular")
BOTH = "Surv(time, cens) ~ drug + x"
REGULAR = ("interior", "boundary")


@pytest.mark.parametrize(
    "row",
    [
        case(
            row,
            slow=row.family not in MAIN and row.dataset not in ("aarset", "breast_cancer"),
            id=f"{row.dataset}-{row.family}",
        )
        for row in BEST.itertuples()
    ],
)
def test_best_known_fits(row):
    frame = dataset(row.dataset)
    if "drug" in row.formula:
        res = fit(row.formula, frame, row.family)
    else:
        res = quiet(lbsurv.fit_distribution, frame["time"], family=row.family)
    assert -2 * res.llf <= row.best_regular + 0.05
    assert res.status in REGULAR or (
        res.status == "degenerate" and not row.strict and row.family not in MAIN
    )


@pytest.mark.parametrize(
    ("family", "number", "seed", "best"),
    [
        pytest.param("brmw", 31, 2, 148.06, id="late rise at distant slopes"),
        pytest.param("brmw", 52, 2, 3802.55, id="late rise on many rows"),
        pytest.param("brmw", 16, 4, 1487.32, id="end of a flat ridge"),
        pytest.param("bemw", 28, 5, 444.62, id="sub-model's maximum"),
    ],
)
def test_maxima_that_are_easy_to_miss(family, number, seed, best):
    """The brmw values are from searches with 30 times the effort; bemw's is its sub-model bew's."""
    search_problem = runpy.run_path(ROOT / "benchmarks" / "problems.py")["search_problem"]
    formula, frame, *_ = search_problem(family, number, seed)
    res = fit(formula, frame, family)
    assert res.status in REGULAR
    assert -2 * res.llf_log_time <= best + 0.01


def test_breast_cancer():
    frame = dataset("breast_cancer")
    res = lbsurv.fit(DRUG, frame)
    assert (res.status, res.at_limit, list(res.params.index)) == (
        "interior",
        [],
        ["Intercept", "drug", "sigma", "a", "b"],
    )
    assert [-2 * res.llf, res.params["drug"]] == pytest.approx([5218.854, 0.300], abs=5e-4)
    assert -2 * lbsurv.fit(DRUG, frame, "weibull").llf == pytest.approx(5264.192, abs=5e-4)


def test_hiv():
    frame = dataset("hiv")
    for family, expected in {"weibull": 292.875, "pm": 298.915, "epm": 281.744}.items():
        assert -2 * lbsurv.fit(DRUG, frame, family).llf_log_time == pytest.approx(
            expected, abs=1e-3
        )
    with pytest.warns(
        ConvergenceWarning, match="a is at its upper limit.*drug hangs.*resolution=1"
    ) as caught:
        res = lbsurv.fit(DRUG, frame)
    assert re.search(
        "-0.573 here, and -0.37.*'epm'.*resolution=1.*penalty=", str(res.summary()), re.DOTALL
    )
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert (res.status, res.at_limit) == ("boundary", ["a"])
    assert -2 * res.llf_log_time == pytest.approx(279.605, abs=1e-3)
    assert res.bse.isna().tolist() == [False, False, False, True, False]
    assert res.conf_int().loc["drug"].tolist() == pytest.approx([-1.42, -0.34], abs=0.005)
    plain = fit(DRUG, frame, cov_type="nonrobust")
    assert plain.conf_int().loc["drug"].tolist() == pytest.approx([-1.22, -0.13], abs=0.005)
    assert "profile-likelihood" in str(res.summary())

    penalised = lbsurv.fit(DRUG, frame, penalty=0.25)
    assert penalised.status == "interior"
    assert penalised.params[["a", "b", "drug"]].tolist() == pytest.approx(
        [11.72, 0.506, -0.896], rel=1e-3
    )
    assert penalised.llf == pytest.approx(penalised.model.loglike(penalised.params))
    assert -2 * fit(DRUG, frame, fixed={"a": 53.559}).llf == pytest.approx(551.005, abs=1e-3)
    assert -2 * fit(DRUG, frame, bounds={"a": (None, 1e5)}).llf == pytest.approx(548.220, abs=1e-3)


@pytest.mark.parametrize("family", ["weibull", *MAIN])
@pytest.mark.slow
def test_units_and_row_order_change_only_what_they_must(family):
    frame = simulate(family, 120, seed=1)
    base = fit(BOTH, frame, family)
    assert base.status in REGULAR
    for factor in (1e-6, 1e6):
        changed = frame.assign(time=frame["time"] * factor, x=1e4 - 250 * frame["x"]).sample(
            frac=1, random_state=1
        )
        res = fit(BOTH, changed, family)
        assert (res.status, res.at_limit) == (base.status, base.at_limit)
        assert res.llf + res.n_events * np.log(factor) == pytest.approx(base.llf, abs=1e-6)
        assert -250 * res.params["x"] == pytest.approx(base.params["x"], rel=1e-5)
        assert res.bse["drug"] == pytest.approx(base.bse["drug"], rel=1e-4)
        assert res.predict(changed).sort_index().to_numpy() == pytest.approx(
            factor * base.predict().to_numpy(), rel=1e-5
        )


def test_the_same_call_gives_the_same_numbers_and_touches_nothing():
    frame = simulate("bpm")
    copy, state = frame.copy(), np.random.get_state()[1].copy()
    first, second = fit(BOTH, frame), fit(BOTH, frame)
    assert first.params.equals(second.params)
    assert frame.equals(copy)
    assert (np.random.get_state()[1] == state).all()
    before = first.residuals()
    frame.loc[:, ["time", "x"]] = 1.0
    assert first.residuals().equals(before)


def test_a_wall_is_called_degenerate_and_resolution_cures_it():
    frame = dataset("meeker")
    with pytest.warns(lbsurv.FitWarning, match="degenerate.*wall.*Do not trust.*resolution="):
        assert lbsurv.fit("Surv(time) ~ 1", frame).status == "degenerate"
    assert fit("Surv(time) ~ 1", frame, "rmw", resolution=25).status in REGULAR


def test_a_vanished_term_that_would_gain_by_returning_is_no_maximum():
    # Here the likelihood rises from beta = 0 all the way to a wall on the tied last times.
    assert fit("Surv(time) ~ 1", dataset("meeker"), "ermw").status == "degenerate"


def test_modes_and_fragile_maxima_are_reported():
    res = fit(DRUG, dataset("breast_cancer"), "brmw")
    assert res.modes["llf"][0] == res.llf
    assert res.modes["fragile"][0]
    assert "best smoother maximum is row" in " ".join(str(res.summary()).split())
    pumps = fit("Surv(time) ~ 1", dataset("pumps"), "ermw")
    assert "degenerate" in pumps.modes["status"].tolist()
    assert "set aside" in " ".join(str(pumps.summary()).split())
    assert not fit("Surv(time) ~ 1", dataset("aarset")).modes["fragile"][0]


def test_a_weight_of_zero():
    frame = dataset("proschan")
    with pytest.warns(lbsurv.FitWarning, match="lam_rel is 0.*'weibull' does about as well"):
        res = lbsurv.fit("Surv(time) ~ 1", frame, "lai_mw")
    weibull = lbsurv.fit("Surv(time) ~ 1", frame, "weibull")
    assert (res.status, res.at_limit, res.params["lam_rel"]) == ("boundary", ["lam_rel"], 0)
    assert res.bse[:2].to_numpy() == pytest.approx(weibull.bse.to_numpy(), rel=1e-5)
    assert res.aic == pytest.approx(weibull.aic + 2)


def test_a_location_whose_term_vanishes_keeps_the_other_term_s_error():
    time = dataset("proschan")["time"]
    res = quiet(lbsurv.fit_distribution, time, family="lfr")
    assert (res.status, res.at_limit) == ("boundary", ["theta"])
    assert res.params["delta"] == pytest.approx(1 / time.mean())
    assert res.bse["delta"] == pytest.approx(1 / time.mean() / np.sqrt(len(time)), rel=1e-5)


@pytest.mark.parametrize("family", ["weibull", "lognormal", "bpm"])
@pytest.mark.parametrize("level", ["a", "c"])
def test_a_group_with_no_events(family, level):
    frame = simulate("bpm", 120)
    frame.loc[frame["site"] == level, "cens"] = 0
    with pytest.warns(lbsurv.FitWarning, match=r"site\[T.c\].* no events") as caught:
        res = lbsurv.fit("Surv(time, cens) ~ x + site", frame, family, cov_type="nonrobust")
    others = frame[frame["site"] != level]
    rest = fit("Surv(time, cens) ~ x + site", others, family, cov_type="nonrobust")
    averaged = [
        fit("Surv(time, cens) ~ x + site", rows, family).bse["x"] for rows in (frame, others)
    ]
    assert averaged[0] == pytest.approx(averaged[1], rel=0.01)
    assert (len(caught), res.status) == (1, "boundary")
    assert np.isnan(res.bse["site[T.c]"])
    assert [res.llf, res.params["x"], res.bse["x"]] == pytest.approx(
        [rest.llf, rest.params["x"], rest.bse["x"]], rel=1e-5
    )
    assert res.model.loglike(res.params) == pytest.approx(res.llf)
    ends = res.conf_int(cols="site[T.c]").iloc[0]
    assert np.isinf(ends).tolist() == [level == "a", level == "c"]
    bands = res.get_prediction({"x": [0, 0], "site": [level, "b"]}).summary_frame()
    assert bands["se"].isna().tolist() == [True, False]


def test_a_group_with_one_event_is_mentioned():
    frame = simulate()
    frame.loc[frame.query("drug == 1 and cens == 1").index[1:], "cens"] = 0
    assert "drug rests on one or two events" in str(lbsurv.fit(DRUG, frame, "weibull").summary())


@pytest.mark.parametrize("family", ["fwe", "mofwe"])
def test_times_that_span_twenty_powers_of_ten(family):
    time = np.geomspace(1e-20, 1, 60)
    res = quiet(lbsurv.fit_distribution, time, family=family)

    def fwe_llf(alpha, beta):
        exponent = alpha * time - beta / time
        return np.sum(np.log(alpha + beta / time**2) + exponent - np.exp(exponent))

    grid = [
        fwe_llf(a, b) for a in np.geomspace(0.01, 10, 40) for b in np.geomspace(1e-22, 1e-17, 60)
    ]
    assert res.status in REGULAR
    assert res.llf >= max(grid)
    assert family == "mofwe" or res.llf == pytest.approx(fwe_llf(*res.params))


def test_a_perfect_fit_is_degenerate():
    frame = pd.DataFrame({"x": np.arange(8.0), "time": np.exp(np.arange(8.0) / 3)})
    assert fit("Surv(time) ~ x", frame, "weibull").status == "degenerate"


def test_failure_is_never_passed_off(monkeypatch):
    for name in (
        "global_search._RUN_STEPS",
        "global_search._FINISH_STEPS",
        "start_generator._MATCH_STEPS",
    ):
        monkeypatch.setattr(f"lbsurv.search.{name}", 0)
    with pytest.warns(lbsurv.FitWarning, match="no stationary point"):
        res = lbsurv.fit(DRUG, simulate())
    assert res.status == "failed"
    assert res.bse.isna().all()
    assert "failed" in str(res.summary())


def test_fixed_bounds_and_start():
    frame = simulate("bpm")
    held = fit(BOTH, frame, fixed={"a": 1, "b": 1})
    assert [held.llf, held.aic] == pytest.approx([(pm := fit(BOTH, frame, "pm")).llf, pm.aic])
    assert held.status == "interior"
    offset = fit("Surv(time, cens) ~ drug + offset(0.2 * x)", frame, "mofwe")
    assert fit(BOTH, frame, "mofwe", fixed={"x": 0.2}).llf == pytest.approx(offset.llf)
    bounded = fit(BOTH, frame, "mofwe", bounds={"x": (0.2, None)})
    assert (bounded.status, bounded.at_limit, bounded.llf) == (
        "boundary",
        ["x"],
        pytest.approx(offset.llf),
    )
    free = fit(BOTH, frame)
    assert fit(BOTH, frame, fixed={"Intercept": free.params["Intercept"]}).llf == pytest.approx(
        free.llf
    )
    assert fit(BOTH, frame, start={"a": 500}).llf == pytest.approx(free.llf)
    assert free.model.fit(free.params).llf == pytest.approx(free.llf)
    assert fit(BOTH, frame, fixed=free.params).llf == pytest.approx(free.llf)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"sigm": 1}}, "Did you mean 'sigma'"),
        ({"fixed": {"a": -1}}, r"'a'.*\(0, inf\)"),
        ({"bounds": {"a": (3, 2)}}, "reversed"),
        ({"bounds": {"a": 3}}, "lower, upper"),
        ({"penalty": -1}, "penalty"),
        ({"start": [1, 2]}, "one value for each"),
        ({"ancillary": {"c": "drug"}}, "ancillary"),
        ({"cov_type": "HC3"}, "cov_type"),
        ({"cov_type": "cluster"}, "groups"),
        ({"resolution": 0}, "resolution"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(lbsurv.InputError, match=message):
        lbsurv.fit(DRUG, simulate(), **options)


@pytest.mark.parametrize("family", ["weibull", "bpm", "mofwe"])
def test_many_rows_reach_a_stationary_point_of_all_of_them(family):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        res = lbsurv.fit(BOTH, simulate(family, 70_000), family)
    assert np.abs(res.model.score(res.params) * res.bse).max() < 1e-3
    assert res.params[["drug", "x"]].tolist() == pytest.approx([0.5, -0.3], abs=0.02)


def test_a_model_without_an_intercept():
    frame = simulate("mofwe")
    cells, contrasts = (
        fit(f"Surv(time, cens) ~ {terms}", frame, "mofwe") for terms in ("0 + site", "site")
    )
    assert [cells.llf, cells.aic] == pytest.approx([contrasts.llf, contrasts.aic])
    through_zero = fit("Surv(time, cens) ~ 0 + drug", frame, "mofwe")
    assert through_zero.llf == pytest.approx(fit(DRUG, frame, "mofwe", fixed={"Intercept": 0}).llf)


def test_a_published_value_beyond_the_range_of_floats_is_announced():
    frame = pd.DataFrame(
        {"time": 1e9 * lbsurv.distribution("weibull", shape=60, scale=1).rvs(80, 0)}
    )
    res = fit("Surv(time) ~ 1", frame, "lai_mw", fixed={"lam_rel": 0})
    with pytest.warns(lbsurv.FitWarning, match=r"alpha is exp\(-1\d\d\d\."):
        assert res.published_params["estimate"]["alpha"] == 0
    assert res.distribution().median() == pytest.approx(frame["time"].median(), rel=0.01)


def test_a_spike_in_one_group_is_degenerate():
    frame = simulate(n=60)
    frame.loc[frame["drug"] == 1, "time"] = 3.0
    assert (
        fit("Surv(time) ~ drug", frame, "weibull", ancillary={"sigma": "drug"}).status
        == "degenerate"
    )


@pytest.mark.parametrize("effect", ["time", "hazard"])
@pytest.mark.parametrize("part", [None, "weibull", "lognormal"])
def test_terms_that_can_swap_places_come_in_one_order(part, effect):
    rng = np.random.default_rng(4)
    drug = np.arange(200) % 2
    life = np.minimum(3 * rng.weibull(0.6, 200), rng.weibull(6, 200)) * np.exp(0.1 * drug)
    family = lbsurv.families.series(*[lbsurv.families.get(part)] * 2) if part else "eaw"
    first, *others = (
        fit(
            "Surv(t) ~ drug", {"t": life * unit, "drug": drug}, family, effect=effect, seed=seed
        ).params
        for seed, unit in enumerate([1, 1e3, 1, 1e-2])
    )
    for params in others:
        np.testing.assert_allclose(params.drop("Intercept"), first.drop("Intercept"), rtol=1e-4)
