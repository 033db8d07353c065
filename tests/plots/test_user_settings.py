"""Plots and reports under the user's own matplotlib settings."""

import io
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import fit, needs_lifelines, quiet, simulate
from matplotlib.figure import Figure
from matplotlib.texmanager import TexManager

import lbsurv

FORMULA = "Surv(time, cens) ~ site"
FRAME = simulate(n=80).replace({"site": {"a": "R&D", "b": "5% #2", "c": "$_$"}})
FRAME["day"] = pd.date_range("2024-01-01", periods=80)
FRAME["cause"] = np.where(FRAME["cens"], np.where(FRAME["drug"], "A&B", "50%"), None)


def modes():
    return quiet(lbsurv.fit_modes, FORMULA, FRAME, "cause", "weibull")


def states(res):
    return lbsurv.multistate({("A&B", "50%"): res}, "reset")


PLOTS = {
    "probability": lambda res: res.plot_probability(),
    "forest": lambda res: res.plot_forest(),
    "the user's axes": lambda res: res.plot_survival(ax=plt.subplots()[1]),
    "numbers at risk": lambda res: res.plot_survival(at_risk=True),
    "profile": lambda res: res.plot_profile(res.params.index[1]),
    "bands": lambda res: res.standardize("site", times=[1, 2]).plot(),
    "distribution": lambda res: res.distribution({"site": "R&D"}).plot(),
    "diagnostics": lambda res: res.plot_diagnostics(n_sim=9),
    "influence": lambda res: res.influence().plot(),
    "terms": lambda res: fit(f"{FORMULA} + I(day.dt.month)", FRAME, "weibull").plot_terms(),
    "comparison": lambda res: lbsurv.compare(FORMULA, FRAME, ["weibull", "lognormal"]).plot(),
    "absent panels": lambda res: fit(
        "Surv(time, time + 1, type='interval2') ~ 1", FRAME, "weibull", entry=FRAME["time"] / 2
    ).plot_diagnostics(n_sim=9),
    "states": lambda res: states(res).plot_states(),
}


@pytest.mark.parametrize("name", PLOTS)
def test_no_text_goes_through_latex(name, monkeypatch):
    monkeypatch.setattr(
        TexManager, "get_text_width_height_descent", lambda *given, **_: pytest.fail(given[1])
    )
    with plt.rc_context({"text.usetex": True, "xtick.minor.visible": True}):
        drawing = PLOTS[name](fit(FORMULA, FRAME, "weibull"))
        figure = drawing if isinstance(drawing, Figure) else drawing.figure
        figure.savefig(io.BytesIO(), format="png", dpi=30)
        assert plt.rcParams["text.usetex"]
    assert not [text for text in figure.findobj(plt.Text) if text.get_text() and text.get_usetex()]


@needs_lifelines
@pytest.mark.slow
@pytest.mark.parametrize("make", [lambda: fit(FORMULA, FRAME, "weibull"), modes])
def test_a_report_takes_only_the_font_from_the_user_s_style(make, tmp_path):
    result = make()

    def pictures(*styles):
        with plt.style.context(styles):
            before = dict(plt.rcParams)
            quiet(result.report, tmp_path / "report.html", n_sim=20)
            assert dict(plt.rcParams) == before
        return re.findall(r'base64,([^"]+)', (tmp_path / "report.html").read_text("utf-8"))

    serif = {"font.family": "serif"}
    poster = {"text.usetex": True, "font.size": 30, "savefig.bbox": "tight", "axes.grid": True}
    in_serif = pictures(serif)
    assert pictures("dark_background", poster, serif) == in_serif
    assert not set(in_serif) & set(pictures({}))
