"""State probabilities and times, against matrix exponentials, quadrature and the references."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, quiet
from illness_death import COLUMNS, DEAD, ILL, PAIRS, WELL, stays, trial
from scipy import integrate, linalg

import lbsurv

SHARED = ROOT.parent / "shared" / "reference" / "multistate"
CLOCKS = pytest.mark.parametrize("clock", ["forward", "reset"])
ROW, ARMS = {"drug": 1, "age": 65}, {"drug": [0, 1], "age": 60}
TABLE = pd.DataFrame({"age": [0, 67, 71], "hazard": [0.01, 0.05, 0.2]})


@cache
def model(clock, kind="weibull"):
    family = {
        "weibull": "weibull",
        "excess": {PAIRS[0]: {"cure": True}}
        | {pair: {"background": "expected"} for pair in PAIRS[1:]},
    }[kind]
    return quiet(lbsurv.fit_multistate, "~ drug + age", trial(), family, clock=clock, **COLUMNS)


@pytest.mark.parametrize(
    "name", ["bosms3_forward", "prothr_forward", "colon_reset", "prothr_reset"]
)
def test_references(name):
    if not SHARED.exists():
        pytest.skip("the reference data are not distributed")
    case = json.loads((SHARED / "multistate.json").read_text())[name]
    rows, wanted = pd.read_csv(SHARED / case["data"]), case["predict"]
    by_pair = {(own["from"], own["to"]): own for own in case["transitions"]}
    found = quiet(
        lbsurv.fit_multistate,
        {pair: own["formula"].partition("~")[2] for pair, own in by_pair.items()},
        rows,
        {pair: {key: own[key] for key in ("family", "effect")} for pair, own in by_pair.items()},
        clock=case["clock"],
        status="status",
    )
    assert found.llf == pytest.approx(case["llf"], abs=1e-6)
    for which in ("probability", "time_in_state"):
        for start, ending in ((1, ""), (2, "_from_state_2")):
            own = found.predict(
                pd.DataFrame(wanted["newdata"]), which, wanted["times"], start=start
            )
            np.testing.assert_allclose(
                own.to_numpy().ravel(), np.ravel(wanted[which + ending]), atol=1e-5
            )


@CLOCKS
@pytest.mark.parametrize("discount", [0, 0.1])
def test_constant_hazards_with_returns_give_the_matrix_exponential(clock, discount):
    found = lbsurv.fit_multistate("1", stays(), "exponential", clock=clock)
    assert found.states == ["well", "ill", "dead"]
    rates = np.array([[0, 3 / 17, 1 / 17], [1 / 7.5, 0, 2 / 7.5], [0, 0, 0]])
    rates -= np.diag(rates.sum(1))
    bordered = np.block([[rates - discount * np.eye(3), np.eye(3)], [np.zeros((3, 6))]])
    times = np.array([2, 2.001, 3, 40, 2000])
    for place, start in enumerate(found.states):
        own = found.predict(times=times, start=start, given=2)
        np.testing.assert_allclose(
            own, [linalg.expm(rates * (t - 2))[place] for t in times], atol=2e-6
        )
        own = found.predict(None, "time_in_state", times, start=start, given=2, discount=discount)
        areas = [linalg.expm(bordered * (t - 2))[place, 3:] for t in times]
        np.testing.assert_allclose(own, areas, rtol=2e-5, atol=1e-7)


def by_quadrature(found, end, given=0.0, waning=None, table=False):
    """The chances of being well and ill, from each fit's own distribution."""
    laws = [[found.fits[p].distribution(ROW | {"drug": drug}) for drug in (1, 0)] for p in PAIRS]
    cuts = np.r_[waning or [], 2.0, 6.0]

    def hazard(j, t, began=0.0):
        share = np.interp(t, waning, [0, 1]) if waning else 0.0
        own, other = (law.pdf(t - began) / law.sf(t - began) for law in laws[j])
        expected = np.select([t < 2, t < 6], [0.01, 0.05], 0.2) * (table and j > 0)
        return (1 - share) * own + share * other + expected

    def nodes(low, high):
        """Gauss's, between the cuts and crowded towards each piece's start."""
        x, w = np.polynomial.legendre.leggauss(24)
        edges = np.clip(np.r_[0.0, np.sort(cuts), np.inf], low[..., None], high[..., None])
        widths, x = np.diff(edges)[..., None], (x + 1) / 2
        return edges[..., :-1, None] + widths * x**4 + 1e-14, widths * 2 * w * x**3

    def total(j, low, high, began=0.0):
        t, w = nodes(*np.broadcast_arrays(low, high))
        return np.nansum(
            w
            * hazard(
                j,
                np.maximum(t, np.asarray(began)[..., None, None] + 1e-14),
                np.asarray(began)[..., None, None],
            ),
            (-2, -1),
        )

    def well(t):
        return np.exp(-total(0, given, t) - total(1, given, t))

    u, w = (own.ravel() for own in nodes(np.array(given), np.array(end)))
    staying = np.exp(-total(2, u, end, u * (found.clock == "reset")))
    return well(np.array(end)), (w * well(u) * hazard(0, u) * staying).sum()


@CLOCKS
@pytest.mark.parametrize(
    "case",
    [{}, {"given": 1.5}, {"waning": (1, 4)}, {"waning": (1, 4), "table": True, "given": 0.5}],
)
def test_infinite_hazards_cure_waning_and_life_tables_match_quadrature(clock, case):
    found = model(clock, "excess" if "table" in case else "weibull")
    options = {"given": case.get("given")}
    options |= {"waning": case["waning"], "reference": {"drug": 0}} if "waning" in case else {}
    options |= {"life_table": TABLE, "age": "age"} if "table" in case else {}
    own = found.predict(ROW, times=[3, 9], **options)
    np.testing.assert_allclose(
        own[[WELL, ILL]], [by_quadrature(found, t, **case) for t in (3.0, 9.0)], atol=2e-5
    )
    np.testing.assert_allclose(own.sum(axis=1), 1, atol=1e-7)


def test_on_a_reset_clock_the_time_already_spent_in_a_state_counts():
    found = model("reset")
    law = found.fits[ILL, DEAD].distribution(ROW)
    for entered, spent in ((None, 0), (1, 2)):
        own = found.predict(ROW, times=5, start=ILL, given=3, entered=entered)
        assert own[ILL].item() == pytest.approx(law.sf(2 + spent) / law.sf(spent))


@CLOCKS
def test_discounted_values_are_the_integral_of_the_probabilities(clock):
    found, times = model(clock), np.linspace(0, 2, 101) ** 3
    chances = found.predict(ROW, times=times) @ np.array([0.8, 0.5, -0.1])
    area = integrate.simpson(chances * np.exp(-0.2 * times), x=times)
    values = {WELL: 0.8, ILL: 0.5, DEAD: -0.1}
    own = found.get_prediction(ROW, "time_in_state", 8, state_values=values, discount=0.2)
    assert own.summary_frame()["state"].item() == "total"
    assert own.predicted["total"].item() == pytest.approx(area, abs=2e-5)


@CLOCKS
def test_a_population_is_the_mean_of_its_rows(clock):
    found, frame = model(clock), trial()[:60]
    each = [found.predict(frame.assign(drug=drug), times=[1, 6]) for drug in (0, 1)]
    means = [own.groupby(level="time").mean() for own in each]
    own = found.standardize("drug", times=[1, 6], newdata=frame, difference=True).predicted
    np.testing.assert_allclose(own, means[1] - means[0], atol=2e-6)


@CLOCKS
def test_errors_match_the_spread_of_draws(clock):
    found = model(clock)
    draws = found.predict(ARMS, "time_in_state", 5, params=found.sample_params(300))
    table = found.get_prediction(ARMS, "time_in_state", 5).summary_frame()
    np.testing.assert_allclose(
        draws.groupby(level=1).std().to_numpy().ravel(), table["se"], rtol=0.15
    )
    assert (table["ci_lower"] < table["predicted"]).all() and (table["ci_upper"] < 5).all()
    at_estimate = pd.concat({f"{a} -> {b}": own.params for (a, b), own in found.fits.items()})
    pd.testing.assert_frame_equal(
        found.predict(ARMS, times=2, params=at_estimate), found.predict(ARMS, times=2)
    )


def test_the_error_of_a_populations_gain_is_the_delta_methods():
    found, frame = model("forward"), trial()[:80]
    centre = pd.concat({f"{a} -> {b}": own.params for (a, b), own in found.fits.items()})
    root = linalg.block_diag(*(linalg.cholesky(own.cov_params()) for own in found.fits.values()))
    moved = pd.DataFrame(centre.to_numpy() + 1e-3 * np.r_[0 * root[:1], root], columns=centre.index)
    arms = (found.predict(frame.assign(drug=d), "time_in_state", 6, params=moved) for d in (1, 0))
    gains = np.subtract(*arms).groupby(level="draw").mean().to_numpy()
    own = found.standardize("drug", times=6, which="time_in_state", newdata=frame, difference=True)
    np.testing.assert_allclose(
        own.summary_frame()["se"], np.hypot.reduce(gains[1:] - gains[0]) / 1e-3, rtol=0.02
    )


def test_one_transition_is_its_fit_and_a_fit_used_twice_errs_alike():
    res = lbsurv.fit("Surv(os, died) ~ drug", trial(), "lognormal")
    single = res.get_prediction(ROW, "survival", 3).summary_frame().iloc[0]
    for fits, power in (({(0, 1): res}, 1), ({(0, 1): res, (0, 2): res}, 2)):
        own = lbsurv.multistate(fits).get_prediction(ROW, times=3).summary_frame().iloc[0]
        assert own["predicted"] == pytest.approx(single["predicted"] ** power)
        assert own["se"] == pytest.approx(
            power * single["predicted"] ** (power - 1) * single["se"], rel=1e-4
        )


def test_an_averages_intervals_hold_its_members_disagreement():
    family = {"family": "average", "families": ["weibull", "lognormal", "gompertz"]}
    found = lbsurv.fit_multistate("drug", trial(), dict.fromkeys(PAIRS, family), **COLUMNS)
    own = found.get_prediction(ROW, times=25).summary_frame().set_index("state").loc[WELL]
    for name in ("weibull", "lognormal"):
        member = lbsurv.multistate({pair: fit.fits[name] for pair, fit in found.fits.items()})
        assert own["ci_lower"] < member.predict(ROW, times=25)[WELL].item() < own["ci_upper"]
    draws = found.predict(ROW, times=25, params=found.sample_params(200))[WELL]
    assert draws.between(own["ci_lower"], own["ci_upper"]).mean() > 0.88


@CLOCKS
def test_units_counts_and_missing_rows(clock):
    frame = trial(80).assign(count=2)
    in_days = frame.assign(pfs=frame["pfs"] * 365, os=frame["os"] * 365)
    counted = lbsurv.fit_multistate("drug", in_days, clock=clock, weights="count", **COLUMNS)
    doubled = lbsurv.fit_multistate("drug", pd.concat([frame] * 2), clock=clock, **COLUMNS)
    rows, times = {"drug": [1, np.nan]}, np.array([0, 1e-7, 4, 1e5])
    first, second = (
        own.get_prediction(rows, times=times * unit).summary_frame().filter(regex="predicted|ci_")
        for own, unit in ((counted, 365), (doubled, 1))
    )
    np.testing.assert_allclose(first, second, atol=1e-4)
    assert first.loc[1].isna().all(axis=None) and first.loc[0].notna().all(axis=None)
    pd.testing.assert_frame_equal(counted.transitions, doubled.transitions)


def test_far_in_a_tail_the_limits_of_the_states_agree():
    family = dict(zip(PAIRS, ["weibull", "weibull", {"fixed": {"sigma": 0.3}}], strict=True))
    found = quiet(lbsurv.fit_multistate, "drug", trial(), family, clock="reset", **COLUMNS)
    table = found.get_prediction(ROW, times=np.geomspace(100, 3000, 12)).summary_frame()
    is_dead = table["state"] == DEAD
    assert table["ci_upper"][~is_dead].max() < 0.01 and table["ci_lower"][is_dead].min() > 0.99


@pytest.mark.parametrize(
    "options, message",
    [
        ({"times": np.inf}, "finite"),
        ({"given": 9}, "before given=9"),
        ({"start": "sick"}, "Unknown state"),
        ({"entered": 0}, "forward clock"),
        ({"discount": 0.03}, "time_in_state"),
        ({"state_values": {WELL: 1}}, "number for progressed"),
        ({"life_table": TABLE, "age": 60}, "background="),
        ({"waning": 3, "reference": {"dose": 0}}, "Unknown covariate"),
        ({"params": pd.DataFrame({"sigma": [1]})}, "sample_params"),
    ],
)
def test_bad_questions(options, message):
    with pytest.raises(lbsurv.InputError, match=message):
        model("forward").predict(ROW, **{"times": 5} | options)


def test_doubtful_clocks_and_discounts_are_pointed_out():
    for clock, other in (("forward", "reset"), ("reset", "forward")):
        with pytest.warns(lbsurv.DataWarning, match=f"clock='{clock}'"):
            lbsurv.multistate(model(clock).fits, other)
    with pytest.warns(lbsurv.DataWarning, match="365.25"):
        model("forward").predict(ROW, "time_in_state", 5, discount=3.5)
