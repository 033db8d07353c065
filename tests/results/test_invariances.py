"""Every public member gives the same answer, however the same units are written down.

A new member must join a table here. Each entry takes the object and its `Form`, and gives numbers
in the base unit of time.
"""

import copy
import re
import tempfile
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from helpers import simulate

import lbsurv
from lbsurv.reporting import fit_report
from lbsurv.reporting.page import Picture, Section
from lbsurv.sklearn import SurvivalRegressor

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FORMULA, MEMBERS = "Surv(time, cens) ~ drug + x + site", ["weibull", "lognormal", "spline_odds"]
NEW = pd.DataFrame({"drug": [0, 1], "x": [0.5, -1.0], "site": ["a", "c"]})
# Counts go with the times, so an answer that ignores them is far off.
COUNTED = simulate(n=90).assign(n=lambda d: 1 + 3 * (d["time"] < 4) + d["drug"], unit=np.arange(90))
NOISE = np.random.default_rng(5).normal(size=(3, 90))
COUNTED = COUNTED.assign(
    ward=np.digitize(np.log(COUNTED["time"]) + 2 * NOISE[0], [-1, 0, 1, 2, 3]),
    bent=np.log(COUNTED["time"]).abs() + NOISE[0],
    gappy=np.where(NOISE[1] > 1, np.nan, np.exp(NOISE[1])),
    label=np.array(["p", "q", "r", None])[np.digitize(NOISE[2], [-1, 0, 1])],
)
NEW = NEW.assign(bent=[1.0, 2.0], gappy=[0.5, 2.0], label=["q", None])
PENALISED = f"{FORMULA} + s(bent) + auto(gappy, label)"


@dataclass(frozen=True)
class Form:
    """`unit` is the number of its time units in the base one."""

    frame: pd.DataFrame
    weights: str | None = "n"
    unit: float = 1.0
    as_newdata: bool = False
    reopened: bool = False

    @property
    def rows(self):
        return self.frame if self.as_newdata else None

    @property
    def times(self):
        return np.array([2.0, 9.0]) * self.unit

    def by_unit(self, values, total=False):
        """Values by row, in the order of the base rows."""
        values = pd.DataFrame(values)
        values = values.groupby(self.frame["unit"][values.index].to_numpy())
        return values.sum() if total else values.mean()

    def llf(self, value, times=1):
        """Of T in the base unit. `times` is -2 for a criterion."""
        return value + times * (COUNTED["n"] @ COUNTED["cens"]) * np.log(self.unit)


SAMPLED = COUNTED.assign(n=COUNTED["n"] * np.exp(NOISE[2] / 3))
IGNORED = COUNTED[:20].assign(n=0, time=lambda d: d["time"] * 9, x=7.0, site="z", unit=-1)
FORMS = {
    "counted": Form(COUNTED),
    "repeated": Form(
        COUNTED.loc[COUNTED.index.repeat(COUNTED["n"])].reset_index(drop=True).assign(n=1), None
    ),
    "weight 0": Form(pd.concat([IGNORED, COUNTED], ignore_index=True)),
    "hours": Form(COUNTED.assign(time=COUNTED["time"] * 24), unit=24),
    "shuffled": Form(COUNTED.sample(frac=1, random_state=0)),
    "as newdata": Form(COUNTED, as_newdata=True),
    "weight 0 as newdata": Form(pd.concat([IGNORED, COUNTED], ignore_index=True), as_newdata=True),
    "reopened": Form(COUNTED, reopened=True),
}
# These agree with each other, and not with those above.
SAMPLING_FORMS = {
    "sampling weights": Form(SAMPLED),
    "sampling weights over 700": Form(SAMPLED.assign(n=SAMPLED["n"] / 700), as_newdata=True),
    "sampling weights times 3000, reopened": Form(
        SAMPLED.assign(n=SAMPLED["n"] * 3000), reopened=True
    ),
}


def close_to(error):
    """For random answers, which agree within their error."""
    return lambda entry: (entry, error)


def band(prediction, scale=1.0):
    return prediction.summary_frame()[["predicted", "se", "ci_lower", "ci_upper"]] / scale


def drawn(ax, x=1.0, y=1.0, steps=True):
    """The extent and the middle of each line's distinct points. An `x` of None is left out."""
    found = []
    for line in (line for line in ax.lines if steps or line.get_drawstyle() == "default"):
        points = np.unique(np.round(line.get_xydata() / [x or np.inf, y], 9), axis=0)
        points = points[np.isfinite(points).all(1)]
        if line.get_transform() is ax.transData and len(points):
            found += [points.min(0), points.max(0), points.mean(0)]
    return found


def reopened(res):
    with tempfile.TemporaryDirectory() as folder:
        res.save(Path(folder, "fit.json"))
        return lbsurv.load(Path(folder, "fit.json"))


def findings(res, form):
    """The plots and lifelines' fit have their own entries, so only one form's report has them."""
    blanks = {"picture": lambda *_: Picture("", ""), "_lifelines_section": lambda _: Section("")}
    undrawn = nullcontext() if form.reopened else patch.multiple(fit_report, **blanks)
    with tempfile.TemporaryDirectory() as folder, undrawn:
        res.report(path := Path(folder, "report.html"), n_sim=20)
        found = re.findall(r"<span>([\d.]+) \(([\d.]+) to ([\d.]+)\)", path.read_text())
    assert found
    return np.array(found, float)


def printed_effects(res, _):
    return np.array(
        re.search(r"\ndrug +(.*)", res.summary().as_text())[1].replace("<", "").split(), float
    )


def slopes(values):
    return values.drop("Intercept", errors="ignore")


def predictions(res, form):
    at_times = {"survival": 0, "cumhazard": 0, "hazard": -1, "pdf": -1, "rmst": 1}
    return [
        *(res.predict(NEW, which, form.times) / form.unit**p for which, p in at_times.items()),
        res.predict(NEW, "rmst", form.times, discount=0.1 / form.unit) / form.unit,
        res.predict(NEW, "quantile", q=[0.1, 0.9], given=form.times[0]) / form.unit,
        res.predict(NEW, "cdf", form.times, waning=form.times / 2, reference={"drug": 0}),
        form.by_unit(res.predict(form.frame.query("n > 0") if form.as_newdata else None))
        / form.unit,
    ]


def intervals(res, form):
    return [
        band(res.get_prediction(NEW, "survival", form.times * [0.01, 1])),
        band(res.get_prediction(NEW, "quantile", q=0.1), form.unit),
        band(res.get_prediction(NEW, "hazard", form.times), 1 / form.unit),
    ]


def drawn_survival(res, form):
    draws = res.sample_params(60)
    curves = res.predict(NEW, "survival", form.times, params=draws).to_numpy().reshape(60, -1)
    return np.mean(curves, 0), np.std(curves, 0)


def goodness(found):
    return found.table[["statistic"]]


SHARED = {
    "llf": lambda r, f: f.llf(r.llf),
    "nobs": lambda r, f: r.nobs,
    "n_events": lambda r, f: r.n_events,
    "n_dropped": lambda r, f: r.n_dropped - (f.frame["n"] == 0).sum(),
    "summary": close_to(2e-3)(printed_effects),
    "summary_frame": lambda r, f: slopes(r.summary_frame()),
    "edf": lambda r, f: r.edf,
    "test_linearity": lambda r, f: r.test_linearity(),
    "plot_terms": lambda r, f: [drawn(ax) for ax in r.plot_terms().axes],
    "predict": predictions,
    "get_prediction": intervals,
    "standardize": lambda r, f: [
        band(r.standardize("drug", times=f.times, newdata=f.rows)),
        band(r.standardize("drug", times=f.times, which="hazard", ratio=True, newdata=f.rows)),
        band(
            r.standardize("drug", times=f.times[1], which="rmst", difference=True, newdata=f.rows),
            f.unit,
        ),
    ],
    "hazard_ratio": lambda r, f: band(r.hazard_ratio(NEW, NEW[:1], times=f.times)),
    "acceleration_factor": lambda r, f: band(r.acceleration_factor(NEW, NEW[:1])),
    "forecast": lambda r, f: band(r.forecast(f.times, f.rows)),
    "distribution": lambda r, f: r.distribution(NEW[:1]).sf(f.times),
    "extrapolation": lambda r, f: (
        r.extrapolation(newdata=f.rows).sort_index() / [f.unit, f.unit, 1]
    ),
    "score": lambda r, f: r.score(f.rows) + np.array([f.llf(0) / r.nobs, 0, 0]),
    "concordance": lambda r, f: r.concordance(),
    "residuals": lambda r, f: [f.by_unit(r.residuals(kind)) for kind in ("deviance", "cox_snell")],
    "envelope": close_to(0.3)(lambda r, f: [(e := r.envelope(n_sim=99)).table.mean(), e.pvalue]),
    "goodness_of_fit": lambda r, f: goodness(r.goodness_of_fit(0)),
    "sample_params": close_to(0.05)(drawn_survival),
    "save": lambda r, f: reopened(r).predict(NEW) / f.unit,
    "report": close_to(0.011)(findings),
    "plot_diagnostics": lambda r, f: drawn(r.plot_diagnostics(n_sim=5).axes[4], f.unit),
    "plot_residuals": lambda r, f: drawn(r.plot_residuals(), None),
    "plot_martingale": close_to(0.05)(lambda r, f: drawn(r.plot_martingale(), None)),
    "plot_cox_snell": lambda r, f: drawn(r.plot_cox_snell()),
    "plot_survival": lambda r, f: drawn(r.plot_survival("x"), f.unit),
    "plot_hazard": lambda r, f: drawn(r.plot_hazard(), f.unit, 1 / f.unit),
    "plot_log_cumhazard": lambda r, f: drawn(r.plot_log_cumhazard(), f.unit),
    "plot_ttt": lambda r, f: drawn(r.plot_ttt()),
    "plot_density": lambda r, f: [
        len((ax := r.plot_density()).patches),
        *drawn(ax, f.unit, 1 / f.unit),
    ],
    "plot_pp": lambda r, f: drawn(r.plot_pp()),
    "plot_qq": lambda r, f: drawn(r.plot_qq()),
    "plot_calibration": lambda r, f: drawn(r.plot_calibration(newdata=f.rows)),
    "plot_extrapolation": lambda r, f: drawn(
        r.plot_extrapolation(newdata=f.rows), f.unit, steps=False
    ),
    "plot_probability": lambda r, f: drawn(r.plot_probability(), f.unit),
    "plot_life_stress": lambda r, f: drawn(r.plot_life_stress("x", dict(NEW.iloc[0])), 1, f.unit),
}


def model_values(res, form):
    return form.llf(res.model.loglike(res.params)), res.model.information(res.params)


OF_A_FIT = {
    **{
        name: lambda r, f, n=name: slopes(getattr(r, n))
        for name in ("params", "bse", "tvalues", "pvalues")
    },
    **{
        name: lambda r, f, n=name: f.llf(getattr(r, n), -2)
        for name in ("aic", "aicc", "bic", "hqic")
    },
    **{
        name: lambda r, f, n=name: getattr(r, n)
        for name in [
            "llf_log_time",
            "df_model",
            "df_resid",
            "df_modelwc",
            "k_constant",
            "scale",
            "use_t",
            "hessv",
            "normalized_cov_params",
        ]
    },
    "family": lambda r, f: len(r.family),
    "cov_type": lambda r, f: r.cov_type == "nonrobust",
    "status": lambda r, f: r.status == "interior",
    "at_limit": lambda r, f: len(r.at_limit),
    "modes": lambda r, f: r.modes[["drug", "x", "fragile"]].astype(float),
    "published_params": lambda r, f: r.published_params["estimate"].iloc[1:],
    "endog": lambda r, f: np.unique(r.endog) / f.unit,
    "exog": lambda r, f: np.unique(r.exog, axis=0),
    "score_obsv": lambda r, f: np.abs(r.score_obsv).sum(0),
    "model": model_values,
    "cov_params": lambda r, f: r.cov_params(),
    "conf_int": lambda r, f: [slopes(r.conf_int()), r.conf_int(method="profile", cols="drug")],
    "profile": lambda r, f: f.llf(r.profile("drug", [0.2, 0.7])["llf"]),
    "bootstrap": close_to(0.04)(
        lambda r, f: [part[["drug", "x"]] for part in r.bootstrap(200)[:2]]
    ),
    "t_test": lambda r, f: r.t_test("drug = 0.4").pvalue,
    "wald_test": lambda r, f: r.wald_test("drug = 0.4, x = 0").statistic,
    "f_test": lambda r, f: r.f_test("drug = 0.4, x = -0.3").pvalue,
    "wald_test_terms": lambda r, f: slopes(r.wald_test_terms().table),
    "t_test_pairwise": lambda r, f: r.t_test_pairwise("site").result_frame.astype(float),
    "test_effect": lambda r, f: r.test_effect(),
    "test_common_shape": lambda r, f: r.test_common_shape("site").pvalue,
    # A counted row's influence is that of all its units.
    "influence": lambda r, f: f.by_unit(r.influence().dfbetas, total=True),
    "compare_lifelines": close_to(0.02)(lambda r, f: f.llf(r.compare_lifelines().table["llf"])),
    "plot_forest": lambda r, f: drawn(r.plot_forest()),
    "plot_profile": lambda r, f: drawn(r.plot_profile("drug"), 1, np.inf),
}
SWITCHED_OFF = [
    "covjac",
    "bsejac",
    "covjhj",
    "bsejhj",
    "get_nlfun",
    "initialize",
    "remove_data",
    "load",
]
OF_AN_AVERAGE = {
    "weights": lambda r, f: r.weights,
    "fits": lambda r, f: [f.llf(own.llf) for own in r.fits.values()],
}
OF_A_COMPARISON = {
    "table": close_to(0.02)(
        lambda r, f: [
            r.table.loc[MEMBERS, ["delta_aic", "k", "ks", "ad", "brier", "concordance"]].astype(
                float
            ),
            r.table.loc[MEMBERS, "log_score"] + f.llf(0) / COUNTED["n"].sum(),
        ]
    ),
    "fits": lambda r, f: [f.llf(r.fits[name].llf) for name in MEMBERS],
    "coefficients": lambda r, f: slopes(r.coefficients[MEMBERS]),
    "summary": close_to(2e-3)(
        lambda r, f: np.array(
            re.findall(r"drug +(\S+) +\((\S+)\)", r.summary(families=MEMBERS).as_text()), float
        )
    ),
    "summary_frame": lambda r, f: (
        r.summary_frame(scale="log_time", families=MEMBERS[:2])
        .drop(columns="status", level=0)
        .drop(columns=["Intercept", "log_score", "brier", "concordance"], level=1)
    ),
    "lifelines": close_to(0.02)(lambda r, f: r.lifelines.predict_median(NEW) / f.unit),
    "average": lambda r, f: r.average().weights,
    "extrapolation": SHARED["extrapolation"],
    "report": SHARED["report"],
    "plot": close_to(2e-3)(lambda r, f: np.sort(drawn(r.plot().axes[1], f.unit), 0)),
    "plot_density": close_to(2e-3)(
        lambda r, f: np.sort(drawn(r.plot_density(), f.unit, 1 / f.unit), 0)
    ),
    "plot_cdf": lambda r, f: drawn(r.plot_cdf(families=MEMBERS), f.unit),
    "plot_survival": lambda r, f: drawn(r.plot_survival(families=MEMBERS), f.unit),
    "plot_hazard": lambda r, f: drawn(r.plot_hazard(families=MEMBERS), f.unit, 1 / f.unit),
    "plot_extrapolation": lambda r, f: np.sort(SHARED["plot_extrapolation"](r, f), 0),
    "plot_probability": lambda r, f: np.sort(SHARED["plot_probability"](r, f), 0),
}


def arrays_of(form):
    frame = form.frame
    outcomes = np.rec.fromarrays([frame["cens"] == 1, frame["time"]])
    return frame[["drug", "x"]], outcomes, form.weights and frame[form.weights]


X = NEW[["drug", "x"]]
OF_THE_ESTIMATOR = {
    "fit": lambda r, f: f.llf(copy.copy(r).fit(*arrays_of(f)).result_.llf),
    "result_": lambda r, f: slopes(r.result_.params),
    "unique_times_": lambda r, f: r.unique_times_ / f.unit,
    "predict": lambda r, f: r.predict(X),
    "score": lambda r, f: r.score(*arrays_of(f)),
    "predict_survival_function": lambda r, f: [
        curve(f.times) for curve in r.predict_survival_function(X)
    ],
    "predict_cumulative_hazard_function": lambda r, f: r.predict_cumulative_hazard_function(
        X, True
    ),
}
POOLED = "summary summary_frame predict get_prediction standardize hazard_ratio sample_params"
OF_A_POOL = {name: SHARED[name] for name in POOLED.split()}
# The rows have the gaps that the imputations fill, so they cannot be given as newdata.
for member in ("predict", "standardize"):
    OF_A_POOL[member] = lambda r, f, n=member: SHARED[n](r, replace(f, as_newdata=False))
OF_A_POOL["fits"] = lambda r, f: [f.llf(fit.llf) for fit in r.fits]


def pooled(form):
    frames = [form.frame.fillna({"gappy": value}) for value in (1.0, 3.0)]
    fits = [
        lbsurv.average(f"{FORMULA} + gappy", own, MEMBERS, weights=form.weights) for own in frames
    ]
    return lbsurv.pool(fits)


OF_A_PENALISED_FIT = OF_A_FIT | {
    "compare_lifelines": lambda r, f: (
        r.compare_lifelines().table["note"].str.contains("has no s").sum()
    ),
    "published_params": lambda r, f: r.published_params.loc["shape"],
}

# Its other members are those of any average, on those of any penalised fit.
OF_A_PENALISED_AVERAGE = OF_AN_AVERAGE | {
    name: SHARED[name] for name in ("edf", "summary_frame", "plot_terms", "test_linearity", "score")
}

OF_A_FRAILTY = {
    "frailties": lambda r, f: r.frailties,
    "plot_frailties": lambda r, f: drawn(r.plot_frailties()),
    "predict": lambda r, f: r.predict(NEW, "survival", f.times, cluster=[1, 4]),
    **{
        n: SHARED[n]
        for n in (
            "llf",
            "summary_frame",
            "get_prediction",
            "forecast",
            "score",
            "residuals",
            "save",
        )
    },
    "goodness_of_fit": SHARED["goodness_of_fit"],
}
OF_REPEATED_EVENTS = {
    "plot_mcf": lambda r, f: drawn(r.plot_mcf(), f.unit),
    "test_trend": lambda r, f: r.test_trend()[["statistic", "pvalue"]],
    "power_law": lambda r, f: r.power_law().loc[["beta", "growth_rate"]],
    "forecast": lambda r, f: band(r.forecast(f.times)),
    "standardize": lambda r, f: band(r.standardize("drug", times=f.times, which="expected_count")),
}


def with_repairs(form):
    """Each row is a unit, and runs on for a while after a failure."""
    first = form.frame.assign(start=0.0).reset_index(names="machine")
    again = first.query("cens == 1").eval("start = time\ntime = time * (2 + x**2)\ncens = x > 0")
    frame, formula = (
        pd.concat([first, again.astype({"cens": int})]),
        "Surv(start, time, cens) ~ drug",
    )
    return lbsurv.fit(formula, frame, "weibull", weights=form.weights, id="machine", recurrent=True)


# For the other members, a form with newdata would repeat the very same call.
TAKE_ROWS = {
    "predict",
    "standardize",
    "forecast",
    "extrapolation",
    "score",
    "plot_calibration",
    "plot_extrapolation",
}


def with_states(form):
    """Half of the units progress on the way."""
    frame = form.frame.assign(
        ill=lambda d: d["unit"] // 2 % 2,
        pfs=lambda d: d["time"] / (1 + d["ill"] * d["gappy"].fillna(1)),
    )
    columns = {"progression": ("pfs", "ill"), "death": ("time", "cens")}
    return lbsurv.fit_multistate("drug + x", frame, clock="reset", weights=form.weights, **columns)


def with_causes(form):
    cause = np.where(form.frame["unit"] % 2, "a", "b")
    frame = form.frame.assign(cause=np.where(form.frame["cens"], cause, None))
    return lbsurv.fit_modes("Surv(time, cens) ~ x", frame, "cause", weights=form.weights)


OF_STATES = {
    "transitions": lambda r, f: r.transitions,
    "get_prediction": lambda r, f: band(r.get_prediction(NEW, times=f.times, given=f.unit)),
    "standardize": lambda r, f: band(
        r.standardize(
            "drug", times=f.times, which="time_in_state", newdata=f.rows, discount=0.1 / f.unit
        ),
        f.unit,
    ),
}
OF_FAILURE_MODES = {
    "b_life": lambda r, f: band(r.b_life(0.1, NEW), f.unit),
    "forecast": lambda r, f: band(r.forecast(f.times)),
    "incidence": lambda r, f: [r.incidence(f.times), r.incidence(f.times, NEW)],
    "standardize": lambda r, f: band(r.standardize("x", [0, 1], times=f.times, newdata=f.rows)),
}
IN_PART = "penalised average", "frailty", "repeated events", "states", "failure modes"
# kind: its table, and how it is made
KINDS = {
    "fit": (
        SHARED | OF_A_FIT,
        lambda f: lbsurv.fit(FORMULA, f.frame, "gengamma", weights=f.weights),
    ),
    "average": (
        SHARED | OF_AN_AVERAGE,
        lambda f: lbsurv.average(FORMULA, f.frame, MEMBERS, weights=f.weights),
    ),
    "penalised fit": (
        SHARED | OF_A_PENALISED_FIT,
        lambda f: lbsurv.fit(PENALISED, f.frame, "weibull", weights=f.weights),
    ),
    "penalised average": (
        OF_A_PENALISED_AVERAGE,
        lambda f: lbsurv.average(PENALISED, f.frame, MEMBERS, weights=f.weights),
    ),
    "frailty": (
        OF_A_FRAILTY,
        lambda f: lbsurv.fit(FORMULA, f.frame, "weibull", weights=f.weights, frailty="ward"),
    ),
    "repeated events": (OF_REPEATED_EVENTS, with_repairs),
    "states": (OF_STATES, with_states),
    "failure modes": (OF_FAILURE_MODES, with_causes),
    "pool": (OF_A_POOL, pooled),
    "comparison": (
        OF_A_COMPARISON,
        lambda f: lbsurv.compare(FORMULA, f.frame, MEMBERS, weights=f.weights, cv=10),
    ),
    "estimator": (OF_THE_ESTIMATOR, lambda f: SurvivalRegressor("lognormal").fit(*arrays_of(f))),
}


@cache
def made(kind, form_name):
    form = (FORMS | SAMPLING_FORMS)[form_name]
    found = KINDS[kind][1](form)
    if not form.reopened:
        return found
    return reopened(found) if hasattr(found, "save") else copy.deepcopy(found)


def flat(answer):
    if isinstance(answer, list | tuple):
        return np.concatenate([flat(part) for part in answer])
    return np.asarray(answer, float).ravel()


@pytest.mark.parametrize(
    "kind",
    [kind for kind in KINDS if kind not in IN_PART],
)
def test_the_table_lists_every_public_member(kind):
    res = made(kind, "counted")
    public = {name for name in dir(res) if not name.startswith("_")}
    if kind == "estimator":
        inherited = {*dir(SurvivalRegressor.__base__), *res.get_params()}
        public -= inherited | {
            "n_features_in_",
            "feature_names_in_",
            "set_fit_request",
            "set_score_request",
        }
    for name in SWITCHED_OFF * kind.endswith("fit"):
        with pytest.raises(NotImplementedError):
            getattr(res, name)()
        public.discard(name)
    if kind.endswith(("fit", "average")):
        public -= (OF_A_FRAILTY | OF_REPEATED_EVENTS).keys() - SHARED.keys()
    assert public == KINDS[kind][0].keys()


def check_same_answers(kind, member, forms):
    entry = KINDS[kind][0][member]
    function, error = entry if isinstance(entry, tuple) else (entry, 1e-7)
    answers = {name: flat(function(made(kind, name), form)) for name, form in forms.items()}
    expected = answers.pop(next(iter(forms)))
    assert np.isfinite(expected).any()
    different = [
        name
        for name, found in answers.items()
        if found.shape != expected.shape
        or not np.allclose(found, expected, 1e-4, error, equal_nan=True)
    ]
    assert not different, (different, expected, answers[different[0]])


MEMBERS_BY_KIND = [(kind, name) for kind in KINDS for name in KINDS[kind][0]]


@pytest.mark.parametrize(("kind", "member"), MEMBERS_BY_KIND)
def test_the_answer_is_the_same_in_every_form(kind, member):
    forms = {n: form for n, form in FORMS.items() if member in TAKE_ROWS or not form.as_newdata}
    check_same_answers(kind, member, forms)


# A forecast is a total for the population that the weights stand for, and the common shape has a
# likelihood-ratio test, which refuses sampling weights.
NOT_OF_SAMPLES = ("forecast", "test_common_shape")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "member"), [pair for pair in MEMBERS_BY_KIND if pair[1] not in NOT_OF_SAMPLES]
)
def test_the_answer_does_not_depend_on_the_scale_of_sampling_weights(kind, member):
    check_same_answers(kind, member, SAMPLING_FORMS)


@pytest.mark.parametrize("response", ["rounded, cens", "lower, upper, type='interval2'"])
def test_observed_curves_of_grouped_times_are_the_same_in_every_form(response):
    def curves(form):
        rounded = np.ceil(form.frame["time"] / form.unit) * form.unit
        upper = rounded.where(form.frame["cens"] == 1)
        frame = form.frame.assign(
            rounded=rounded, lower=rounded - form.unit * upper.notna(), upper=upper
        )
        options = {"weights": form.weights, "resolution": form.unit if "cens" in response else None}
        res = lbsurv.fit(f"Surv({response}) ~ drug", frame, "weibull", **options)
        return drawn(res.plot_probability(), form.unit)

    for name in ("repeated", "hours"):
        np.testing.assert_allclose(curves(FORMS[name]), curves(FORMS["counted"]), rtol=1e-5)
