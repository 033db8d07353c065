"""A system's life and forecast, and failure modes seen at inspections."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import quiet, simulate
from scipy import optimize, stats

import lbsurv


def pumps(n=400):
    rng = np.random.default_rng(4)
    lives = np.c_[40 * rng.weibull(0.7, n), 12 * rng.weibull(3, n), rng.choice([8, 12, 16], n)]
    cause = np.array(["seal", "bearing", None])[lives.argmin(1)]
    return pd.DataFrame({"t": lives.min(1), "cause": cause})


def inspected(width):
    frame = pumps()
    lower = frame["t"].mask(frame["cause"].notna(), frame["t"] // width * width)
    return frame.assign(lower=lower, upper=(lower + width).where(frame["cause"].notna()))


def joint_maximum(frame):
    """Of two Weibull modes, each with its log scale and sigma, by Gauss's rule."""
    failed, (x, w) = frame.dropna(), np.polynomial.legendre.leggauss(30)
    width, x = (failed["upper"] - failed["lower"]).to_numpy()[:, None], (x + 1) / 2
    t, is_seal = failed[["lower"]].to_numpy() + width * x**3, failed[["cause"]].to_numpy() == "seal"
    running = frame.loc[frame["cause"].isna(), "lower"].to_numpy()

    def loss(p):
        seal, bearing = ((t / np.exp(m)) ** (1 / s) for m, s in (p[:2], p[2:]))
        density = np.where(is_seal, seal / p[1], bearing / p[3]) / t * np.exp(-seal - bearing)
        lived = sum(((running / np.exp(m)) ** (1 / s)).sum() for m, s in (p[:2], p[2:]))
        return lived - np.log((density * width) @ (1.5 * w * x**2)).sum()

    return optimize.minimize(loss, [3.7, 1.4, 2.5, 0.33], method="Nelder-Mead", tol=1e-6).x


def gaps(modes, best):
    fits = [modes.fits[cause] for cause in ("seal", "bearing")]
    return np.abs(np.r_[*(f.params for f in fits)] - best) / np.r_[*(f.bse for f in fits)]


def test_inspections_and_rounded_times_come_close_to_the_joint_maximum():
    frame = inspected(2)
    modes = lbsurv.fit_modes("Surv(lower, upper, type='interval2') ~ 1", frame, "cause")
    assert gaps(modes, joint_maximum(frame)).max() < 0.1
    assert modes.incidence(4)["aalen_johansen"].sum() == pytest.approx((frame["t"] < 4).mean())
    times, percents = modes.plot_probability().lines[-3].get_data()
    fitted = modes.fits["seal"].predict({}, "cdf", times).iloc[0]
    np.testing.assert_allclose(percents / 100, fitted, atol=0.05)
    frame = frame.assign(t=frame["t"].round())
    modes = lbsurv.fit_modes("Surv(t, cause.notna()) ~ 1", frame, "cause", resolution=1)
    assert modes.incidence(4)["aalen_johansen"].sum() == pytest.approx((frame["t"] <= 4).mean())
    seal = modes.fits["seal"]
    assert seal.forecast(1, {"t": 3}).predicted.equals(seal.forecast(1, {}, age=3).predicted)
    half = 0.5 * frame["cause"].notna()
    frame = frame.assign(lower=np.maximum(frame["t"] - half, 0), upper=frame["t"] + half)
    assert gaps(modes, joint_maximum(frame)).max() < 0.05


def test_intervals_too_long_for_that_are_pointed_out():
    frame = pd.concat([inspected(4)] * 30, ignore_index=True)
    with pytest.warns(lbsurv.FitWarning, match="standard errors from the exact"):
        modes = lbsurv.fit_modes("Surv(lower, upper, type='interval2') ~ 1", frame, "cause")
    assert gaps(modes, joint_maximum(inspected(4))).max() > 0.4


def test_b_life_forecast_plot_and_saving(tmp_path):
    frame = pumps()
    lbsurv.fit_modes("Surv(t, cause.notna()) ~ 1", frame, "cause").save(tmp_path / "modes.json")
    modes = lbsurv.load(tmp_path / "modes.json")
    life = modes.b_life().summary_frame().iloc[0]
    bands = modes.reliability(life[["predicted", "ci_lower", "ci_upper"]]).summary_frame()
    assert bands["predicted"].iloc[0] == pytest.approx(0.9)
    assert [bands["ci_lower"].iloc[1], bands["ci_upper"].iloc[2]] == pytest.approx(
        [0.9, 0.9], abs=0.005
    )
    alone = modes.fits["bearing"].predict({}, "quantile", q=0.1).iloc[0, 0]
    assert modes.b_life(without="seal").predicted.iloc[0, 0] == pytest.approx(alone)

    ages = frame.loc[frame["cause"].isna(), "t"].to_numpy()
    now, then = (modes.reliability(t).predicted.to_numpy()[0] for t in (ages, ages + 2))
    assert modes.forecast(2).predicted.iloc[0, 0] == pytest.approx((1 - then / now).sum())
    few = modes.forecast(2, {}, age=ages[0], count=20).summary_frame().iloc[0]
    ends = stats.binom.ppf([0.025, 0.975], 20, 1 - then[0] / now[0])
    assert few[["ci_lower", "ci_upper"]].tolist() == pytest.approx(ends, abs=1)
    with pytest.raises(lbsurv.InputError, match="age="):
        modes.forecast(2, frame)

    texts = [text.get_text() for text in quiet(modes.plot_probability).get_legend().get_texts()]
    assert len(texts) == 3 and float(texts[2].split()[-1]) == pytest.approx(
        life["predicted"], rel=1e-3
    )


@pytest.mark.parametrize("resolution", [None, 1])
def test_late_entry_is_the_same_as_an_argument_and_in_the_response(resolution):
    frame = pumps().assign(t=lambda d: d["t"].round() + 1, start=np.arange(400) % 2 / 4)
    first, second = (
        lbsurv.fit_modes(f"Surv({times}, cause.notna()) ~ 1", frame, "cause", **options)
        for times, options in (
            ("t", {"entry": "start", "resolution": resolution}),
            ("start, t", {"resolution": resolution}),
        )
    )
    pd.testing.assert_frame_equal(first.incidence([2, 9]), second.incidence([2, 9]))


@pytest.mark.parametrize("n", [30, 400])
@pytest.mark.parametrize("without", [None, "seal"])
def test_the_limits_of_a_b_life_are_the_band_of_reliability_read_sideways(n, without):
    frame = pumps(n).assign(x=np.arange(n) % 2)
    modes = quiet(lbsurv.fit_modes, "Surv(t, cause.notna()) ~ x", frame, "cause")
    lives = modes.b_life([0.1, 0.3], {"x": [1, np.nan]}, without=without).summary_frame(0.1)
    assert lives.iloc[2:, 1:].isna().all(axis=None)
    for side in ("ci_lower", "ci_upper"):
        band = modes.reliability(lives[side].to_numpy()[:2], {"x": 1}, without=without)
        assert band.summary_frame(0.1)[side].to_numpy() == pytest.approx([0.9, 0.7], abs=1e-4)


def units_with_a_change_of_load():
    frame = simulate(n=120).rename_axis("unit").reset_index()
    frame["cause"] = np.where(frame["cens"], np.where(frame["unit"] % 3, "wear", "shock"), None)
    first = frame.assign(start=0.0, time=frame["time"] / 2, cens=0, cause=None)
    later = frame.assign(start=frame["time"] / 2, x=frame["x"] + 1)
    return pd.concat([first, later], ignore_index=True)


def test_rows_with_an_id_are_not_doubted_but_predictions_from_first_covariates_are_refused():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        modes = lbsurv.fit_modes(
            "Surv(start, time, cens) ~ x", units_with_a_change_of_load(), "cause", id="unit"
        )
        modes.incidence(5, {"x": 0})
    with pytest.raises(lbsurv.InputError, match="'x' changes during"):
        modes.incidence(5)
    assert "'x' changes during" in modes.summary().extra_txt


def test_errors_by_group_are_not_passed_off_as_joint():
    frame = units_with_a_change_of_load().query("start > 0").eval("batch = unit // 3")
    with pytest.warns(lbsurv.FitWarning, match="within each cause, but not between them"):
        modes = lbsurv.fit_modes("Surv(time, cens) ~ 1", frame, "cause", groups="batch")
    assert "not between them" in modes.summary().extra_txt
