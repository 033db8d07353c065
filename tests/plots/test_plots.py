import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import DRUG, dataset, fit, needs_lifelines, simulate, survreg_data
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import lbsurv

ODD = r"$\oops{_ <b>&%$"
FRAME = simulate("mofwe")


def drawn(thing):
    """All text in the figure, after rendering it."""
    figure = thing if isinstance(thing, Figure) else thing.figure
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return " ".join(text.get_text() for text in figure.findobj(plt.Text))


@pytest.fixture(autouse=True)
def never_show(monkeypatch):
    monkeypatch.setattr(plt, "show", lambda *args, **options: pytest.fail("show() was called"))


def test_diagnostics_have_six_labelled_panels_that_show_the_fit():
    res = fit(DRUG, FRAME, "mofwe")
    figure = res.plot_diagnostics(n_sim=19)
    assert len(figure.axes) == 6
    assert all(ax.get_xlabel() and ax.get_ylabel() and ax.get_title() for ax in figure.axes)
    assert "Turnbull" not in drawn(figure)
    times, hazard = figure.axes[5].lines[1].get_data()
    assert hazard == pytest.approx(res.distribution({"drug": 1}).hazard(times))
    times, survival = figure.axes[4].lines[1].get_data()
    assert survival == pytest.approx(res.distribution({"drug": 0}).sf(times))


@pytest.mark.parametrize(
    "name",
    [
        "residuals",
        "martingale",
        "cox_snell",
        "survival",
        "hazard",
        "ttt",
        "density",
        "pp",
        "qq",
        "forest",
    ],
)
def test_each_panel_stands_alone(name):
    res, ax = fit("Surv(time, cens) ~ x + life", FRAME, "weibull"), plt.subplots()[1]
    assert getattr(res, f"plot_{name}")(ax=ax) is ax
    assert ax.has_data()
    assert ax.get_xlabel() in drawn(ax)


@needs_lifelines
def test_users_text_stays_text():
    frame = (
        FRAME.assign(site=FRAME["site"].map({"a": "_first", "b": ODD, "c": "c"}))
        .rename(columns={"time": "$t^$"})
        .set_axis([ODD] * 150)
    )
    res = fit("Surv(`$t^$`, cens) ~ site", frame, "weibull")
    assert "_first" in drawn(res.plot_diagnostics(n_sim=9))
    for thing in (
        res.plot_forest(),
        res.influence().plot(),
        res.standardize("site", times=[1, 2]).plot(),
        res.plot_profile(res.params.index[1]),
    ):
        assert "_first" in drawn(thing)
    assert "lifelines_weibull" in drawn(res.compare_lifelines().plot())


@needs_lifelines
def test_interval_data_get_turnbull_and_undefined_panels_say_why():
    frame, formula = survreg_data(), "Surv(lower, upper, type='interval2') ~ g"
    assert "Turnbull" in drawn(fit(formula, frame, "weibull").plot_diagnostics(n_sim=9))
    late = fit(formula, frame, "weibull", entry=np.full(120, 0.01))
    assert "late entry" in " ".join(drawn(late.plot_diagnostics(n_sim=9)).split())


def test_plots_of_uncertainty_and_of_distributions():
    res = fit(DRUG, FRAME, "mofwe")
    times = np.linspace(0, 20, 30)
    assert (
        len(res.get_prediction({"drug": [0, 1]}, "survival", times=times).plot().collections) == 2
    )
    assert res.hazard_ratio({"drug": 1}, {"drug": 0}, times=times[1:]).plot().get_yscale() == "log"
    assert "Median" in drawn(res.get_prediction({"drug": [0, 1]}).plot())
    assert res.plot_profile("theta").lines[0].get_ydata().max() == pytest.approx(res.llf, abs=0.02)
    assert len(res.distribution().plot().axes) == 3
    sample = lbsurv.fit_distribution(dataset("pumps")["time"], family="weibull")
    assert sample.plot_qq().lines[-1].get_ydata() == pytest.approx(
        np.sort(dataset("pumps")["time"])
    )


def test_nothing_is_black_on_a_dark_background():
    test = {"hours": [9, 7, 8, 3, 4, 2, 1, 1.5, 0.7], "celsius": [100] * 3 + [125] * 3 + [150] * 3}
    res = lbsurv.fit("Surv(hours) ~ arrhenius(celsius)", test, "weibull")
    with plt.style.context("dark_background"):
        axes = [res.plot_life_stress(), res.plot_probability()]
    assert "#000000" not in {to_hex(line.get_color()) for ax in axes for line in ax.lines}
