"""The figures of a paper on a new family: its curves, and its rivals' over the data."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import dataset, fit, quiet
from scipy import stats

import lbsurv

TWIN = stats.weibull_min(2, scale=3)
CURVES = {
    "pdf": TWIN.pdf,
    "survival": TWIN.sf,
    "hazard": lambda t: TWIN.pdf(t) / TWIN.sf(t),
    "cdf": TWIN.cdf,
    "cumhazard": lambda t: -TWIN.logsf(t),
    "reversed_hazard": lambda t: TWIN.pdf(t) / TWIN.cdf(t),
}


def weibull(shape, scale):
    return lbsurv.distribution("weibull", shape=shape, scale=scale)


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("which", CURVES)
def test_a_distribution_draws_each_of_its_curves(which):
    ax = weibull(2, 3).plot(which)
    times, values = ax.lines[0].get_data()
    assert values == pytest.approx(CURVES[which](times))
    assert 0.1 < CURVES[which](TWIN.median()) / ax.get_ylim()[1] < 1
    assert ax.get_legend() is None


@pytest.mark.parametrize("scales", [(1, 10), (10, 1)])
@pytest.mark.parametrize("which", CURVES)
def test_several_laws_stay_in_view_in_either_order(which, scales):
    ax = plt.subplots()[1]
    alone = [weibull(8, scale).plot(which) for scale in scales]
    for scale in scales:
        weibull(8, scale).plot(which, ax)
    assert ax.get_xlim()[1] == max(each.get_xlim()[1] for each in alone)
    assert ax.get_ylim()[1] == max(each.get_ylim()[1] for each in alone)
    assert [line.get_xdata()[-1] for line in ax.lines] == pytest.approx([ax.get_xlim()[1]] * 2)
    assert legend_of(ax) == [f"weibull(shape=8, scale={scale})" for scale in scales]


def test_times_and_labels_are_the_users_and_so_is_what_the_axes_had():
    ax = plt.subplots()[1]
    ax.bar([20], [4], label="$n$")
    weibull(2, 3).plot("pdf", ax, times=[2, 0, 1], label="_a $1")
    assert ax.lines[0].get_xdata().tolist() == [0, 1, 2]
    assert ax.get_xlim()[1] > 20 and ax.get_ylim()[1] > 4
    assert legend_of(ax) == [r"_a \$1", "$n$"]
    with pytest.raises(lbsurv.InputError, match="several finite times"):
        weibull(2, 3).plot("pdf", times=5)


RIVALS = ["weibull", "lognormal", "loglogistic", "gamma", "exponential", "fwe", "epm"]


@pytest.fixture(scope="module")
def ranking():
    return lbsurv.compare("Surv(time) ~ 1", dataset("aarset"), RIVALS)


@pytest.mark.parametrize(
    ("plot", "method"),
    [("cdf", "cdf"), ("survival", "sf"), ("hazard", "hazard"), ("density", "pdf")],
)
def test_a_comparison_overlays_any_or_all_of_its_fits(ranking, plot, method):
    draw = getattr(ranking, f"plot_{plot}")
    ax = draw(families=["fwe", "gamma"])
    for line, name in zip(ax.lines[-2:], ["fwe", "gamma"], strict=True):
        times, values = line.get_data()
        assert values == pytest.approx(getattr(ranking.fits[name].distribution(), method)(times))
    assert {*RIVALS[:-1], "epm (degenerate)"} < set(legend_of(draw(families="all")))
    assert "fwe" not in legend_of(draw())
    with pytest.raises(lbsurv.InputError, match="Did you mean 'gamma'"):
        draw(families="gama")


def test_the_cdfs_lie_over_the_empirical_one(ranking):
    times, heights = ranking.plot_cdf().lines[0].get_data()
    empirical = stats.ecdf(dataset("aarset")["time"]).cdf
    assert heights == pytest.approx(empirical.evaluate(times * (1 + 1e-12)))
    assert len(ranking.plot(families="all").axes[2].lines) == len(RIVALS)


def test_the_peak_of_one_poor_fit_does_not_flatten_its_rivals(ranking):
    alone = ranking.plot_hazard(families="fwe").get_ylim()[1]
    assert ranking.plot_hazard(families="all").get_ylim()[1] < alone / 3


def test_a_failed_fit_is_left_out_of_all_but_refused_by_name():
    few = lbsurv.compare("Surv(time) ~ 1", {"time": [1.0, 2, 4]}, ["weibull", "bemw"])
    assert legend_of(few.plot_cdf(families="all"))[1:] == ["weibull"]
    with pytest.raises(lbsurv.InputError, match="bemw failed"):
        few.plot_cdf(families=["weibull", "bemw"])


@pytest.mark.parametrize("speed", [5, 1e4])
def test_a_hazards_axis_is_set_while_each_group_has_units(speed):
    life = lbsurv.distribution("pm", beta=1, gamma=2).rvs(80, 0)
    frame = pd.DataFrame({"group": np.arange(80) % 2, "time": life / np.tile([1, speed], 40)})
    formula = "Surv(time) ~ group"
    last = frame.query("group == 1")["time"].max()
    for result in fit(formula, frame, "pm"), quiet(lbsurv.average, formula, frame, ["pm", "fwe"]):
        at_last = result.distribution({"group": 1}).hazard(last)
        assert result.plot_hazard().get_ylim()[1] == pytest.approx(at_last, rel=0.3)


def test_the_far_end_of_an_interval_does_not_set_a_hazards_axis():
    life = lbsurv.distribution("pm", beta=1, gamma=2).rvs(60, 0)
    frame = pd.DataFrame({"lower": life, "upper": np.r_[5.0, life[1:]]})
    ranking = lbsurv.compare("Surv(lower, upper, type='interval2') ~ 1", frame, ["pm"])
    at_last = ranking.fits["pm"].distribution().hazard(life.max())
    for ax in ranking.plot().axes[2], ranking.plot_hazard(), ranking.fits["pm"].plot_hazard():
        assert ax.get_ylim()[1] == pytest.approx(at_last, rel=0.3)
