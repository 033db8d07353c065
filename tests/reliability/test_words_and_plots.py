import numpy as np
import pandas as pd
import pytest
from helpers import fit, quiet
from matplotlib.figure import Figure

import lbsurv
from lbsurv import InputError
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.diagnostics.nonparametric import kaplan_meier, turnbull
from lbsurv.errors import plain_number

_rng = np.random.default_rng(0)
TEST = pd.DataFrame(
    {"volts": np.tile([200, 250, 300], 24), "celsius": np.repeat([120, 150, 180], 24)}
)
TEST["life"] = (
    0.1 * np.exp(9283.6 / (TEST["celsius"] + 273.15)) / TEST["volts"] ** 1.5 * _rng.weibull(3, 72)
)
TEST = TEST.assign(hours=TEST["life"].clip(upper=1e5), failed=TEST["life"] < 1e5)
BOTH = "Surv(hours, failed) ~ inverse_power(volts) + arrhenius(celsius)"


def rows_of(summary):
    return {row[0]: row[1:] for table in summary.tables for row in table.data}


def legend_of(ax):
    return "\n".join(text.get_text() for text in ax.get_legend().get_texts())


@pytest.mark.parametrize("family", ["weibull", "lognormal", "gompertz"])
def test_a_summary_has_the_published_parameters_with_their_intervals(family):
    res = fit("Surv(hours, failed) ~ 1", TEST, family)
    printed = quiet(lbsurv.fit_distribution, TEST["hours"], TEST["failed"], family).summary_frame()
    for name, expected in printed[["coef", "ci_lower", "ci_upper"]].iterrows():
        shown = np.array(rows_of(res.summary())[name], float)[[0, -2, -1]]
        # One interval may be Wald's where the other is a profile's.
        np.testing.assert_allclose(shown, expected, 0.05)
        assert f"{name} = {plain_number(expected['coef'], 4)}" in legend_of(res.plot_probability())


def test_published_names_without_a_unit_can_be_fixed_and_bounded():
    assert fit(BOTH, TEST, "weibull", fixed={"shape": 2}).params["sigma"] == 0.5
    assert fit(BOTH, TEST, "weibull", bounds={"shape": (0, 1.25)}).params["sigma"] == pytest.approx(
        0.8
    )
    assert fit(BOTH, TEST, "lai_mw", fixed={"lam": 0}).params["lam_rel"] == 0
    for fixed, message in (
        ({"scale": 9}, "time unit.*Intercept"),
        ({"shape": 2, "sigma": 1}, "twice"),
        ({"shape": 0}, "'shape' must be"),
    ):
        with pytest.raises(InputError, match=message):
            fit(BOTH, TEST, "weibull", fixed=fixed)


def test_an_average_shows_the_constants_of_its_law():
    model = lbsurv.average(BOTH, TEST, ["weibull", "lognormal", "spline_odds"])
    energy = model.weights @ [own.params["arrhenius(celsius)"] for own in model.fits.values()]
    value, low, high = map(float, rows_of(model.summary())["arrhenius(celsius)"][:3])
    assert value == pytest.approx(energy, abs=1e-4)
    own = [res.conf_int().loc["arrhenius(celsius)"] for res in model.fits.values()]
    assert (np.min(own, 0) < [low, high]).all() and (np.max(own, 0) > [low, high]).all()
    assert "hazard ratio" not in str(model.summary())
    assert f"activation energy (eV) = {energy:.4g}" in legend_of(model.plot_life_stress())


@pytest.mark.parametrize(
    "term", ["inverse_power(volts)", "arrhenius(volts)", "I(1 / volts)", "volts"]
)
def test_the_stress_axis_makes_the_law_a_line(term):
    ax = fit(f"Surv(hours, failed) ~ {term}", TEST, "weibull").plot_life_stress(use=20)
    x, y = ax.transData.transform(ax.lines[0].get_xydata()).T
    assert np.abs(y - np.polyval(np.polyfit(x, y, 1), x)).max() < 0.01
    assert ax.get_xlim()[0] < 20 and ax.get_xlim()[1] > 300


def test_units_at_other_stresses_are_converted_to_the_held_one():
    res = fit(BOTH, TEST, "weibull")
    ax = res.plot_life_stress("volts", {"volts": 100, "celsius": 60})
    factors = res.acceleration_factor(TEST, TEST.assign(celsius=60)).predicted.to_numpy().ravel()
    np.testing.assert_allclose(ax.lines[3].get_ydata(), (TEST["hours"] * factors)[TEST["failed"]])
    assert "celsius held at 60" in legend_of(ax)


@pytest.mark.parametrize("given_axes", [False, True])
def test_every_level_has_a_line_in_view_and_the_legend_covers_none(given_axes):
    cold = TEST.head(5).assign(celsius=20, hours=1e5, failed=False, volts=200)
    res = fit(BOTH, pd.concat([TEST, cold]), "weibull")
    ax = res.plot_probability(ax=Figure((10, 5)).subplots() if given_axes else None)
    ax.figure.draw_without_rendering()
    curves = [line for line in ax.lines if len(line.get_xdata()) == 80]
    assert len(curves) == 10
    for line in curves:
        assert ax.bbox.count_contains(ax.transData.transform(line.get_xydata())) > 1
    box = ax.get_legend().get_window_extent()
    assert ax.bbox.x1 <= box.x0 and box.x1 <= ax.figure.bbox.x1
    assert not any("e" in tick.get_text() for tick in ax.get_xticklabels() + ax.get_yticklabels())


def test_numbers_are_written_as_people_write_them():
    values = [0.000412, 12.5, 999.9, 12_345, 3.5e7, 2e9, 4.2e-9, -100]
    expected = "0.000412|12.5|1,000|12,300|35 million|2 billion|4.2\u00d710\u207b\u2079|-100"
    assert "|".join(map(plain_number, values)) == expected


def test_turnbull_under_late_entry():
    lower, upper = np.array([0, 1, 2, 1, 2, 0.0]), np.array([1, 2, np.inf, 2, np.inf, 2])
    entry, count = np.array([0, 0, 0, 1, 1, 0.0]), np.array([5, 4, 91, 6, 94, 0.0])
    curve = turnbull(Lifetimes.from_times(lower[:5], upper[:5], entry[:5], count[:5]))
    np.testing.assert_allclose(curve.survival, np.cumprod([1, 1 - 5 / 100, 1 - 10 / 195]))
    count[5] = 20
    first, second = np.meshgrid(*[np.linspace(0.01, 0.3, 581)] * 2)
    llf = 5 * np.log(first) + 95 * np.log1p(-first) + 10 * np.log(second) + 185 * np.log1p(-second)
    best = np.argmax(llf + 20 * np.log(1 - (1 - first) * (1 - second)))
    expected = np.cumprod([1, 1 - first.flat[best], 1 - second.flat[best]])
    np.testing.assert_allclose(
        turnbull(Lifetimes.from_times(lower, upper, entry, count)).survival, expected, atol=1e-3
    )
    times = TEST["hours"].to_numpy()
    exact = Lifetimes.from_times(
        times, np.where(TEST["failed"], times, np.inf), times * _rng.random(72) / 4, np.ones(72)
    )
    assert turnbull(exact).survival[-1] == pytest.approx(kaplan_meier(exact).survival[-1])


def test_an_average_does_not_carry_on_a_bend_in_the_last_failures(tmp_path):
    lives = 100 * (-np.log1p(-(np.arange(15) + 0.5) / 60)) ** (1 / 1.5)
    lives[-5:] = lives[-1] * np.linspace(0.96, 1, 5)
    frame = pd.DataFrame({"time": np.r_[lives, [lives[-1]] * 45], "cens": np.arange(60) < 15})
    model = quiet(lbsurv.average, "Surv(time, cens) ~ 1", frame)
    plain = lbsurv.results.average.Average(model._fit.for_limits)
    ours, theirs = (
        quiet(m.get_prediction, {}, "survival", 70).summary_frame().iloc[0] for m in (model, plain)
    )
    truth = np.exp(-(0.7**1.5))
    assert abs(ours["predicted"] - truth) < abs(theirs["predicted"] - truth) - 0.05
    np.testing.assert_allclose(ours[-2:], theirs[-2:])
    model.save(tmp_path / "fit.json")
    saved = quiet(lbsurv.load(tmp_path / "fit.json").get_prediction, {}, "survival", 70)
    np.testing.assert_allclose(saved.summary_frame().iloc[0], ours, 1e-6)
