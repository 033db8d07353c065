"""Record what some 70 varied models answer, to show that a change to the code changes no answer.

    python benchmarks/snapshot.py BEFORE          # on the old code
    python benchmarks/snapshot.py AFTER           # on the new code
    diff -r BEFORE AFTER

Each model gets a text file with its estimates, bands, summaries, warnings, errors, saved file and,
for some, its report and the contents of its plots. Numbers have nine digits. Only public names are
used, so the script runs on any release. Further arguments choose models by parts of their names.
"""

import hashlib
import json
import re
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

import lbsurv
from lbsurv import families, reliability

TIMES = [0.5, 2.0, 6.0]
PATIENTS = pd.DataFrame({"arm": [0, 1], "x": [-0.4, 0.8], "site": ["a", "c"]})


def trial(n=120, seed=0):
    """A trial with a column for every way of observing and weighting it."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"arm": np.arange(n) % 2, "x": rng.normal(size=n), "id": np.arange(n)})
    rows["site"] = rng.choice(list("abc"), n)
    rows["centre"] = np.arange(n) // 6
    log_scale = 1 + 0.5 * rows.arm - 0.3 * rows.x + rng.normal(0, 0.4, n)[rows.centre]
    life = np.exp(log_scale) * rng.weibull(1.5, n)
    end = rng.uniform(3, 10, n)
    rows["time"], rows["event"], rows["end"] = np.minimum(life, end), life <= end, end
    rows["start"] = rows.time * rng.uniform(0, 0.4, n)
    rows["lower"] = np.where(rows.event, np.floor(rows.time), rows.time)
    rows["upper"] = np.where(rows.event, rows.lower + 1, np.inf)
    rows["rounded"] = np.ceil(2 * rows.time) / 2
    rows["count"], rows["weight"] = rng.integers(1, 4, n), rng.uniform(0.5, 4, n)
    rows["rate"] = 0.02
    rows["cause"] = np.where(rows.event, rng.choice(["wear", "shock"], n), None)
    rows["temp"] = 60.0 + 30 * (np.arange(n) % 3)
    rows.index = [f"P{i:03}" for i in range(n)]
    return rows


def with_cure():
    rows = trial(200, 1)
    is_cured = np.arange(200) % 3 == 0
    return rows.assign(time=rows.time.mask(is_cured, 25.0), event=rows.event & ~is_cured)


def with_gaps():
    rows = trial()
    return rows.assign(x=rows.x.mask(rows.id % 17 == 0), count=rows["count"].mask(rows.id == 3, 0))


def early():
    rows = trial(90, 2)
    return rows.assign(time=rows.time.clip(upper=0.8), event=rows.event & (rows.time < 0.8))


def episodes(repeated=False):
    rows = trial(70, 3)
    first = rows.assign(start=0.0, time=rows.time / 2, event=rows.event & repeated)
    second = rows.assign(start=rows.time / 2, x=rows.x + 0.5)
    return pd.concat([first, second], ignore_index=True)


def stays():
    rows = trial(150, 4)
    death = np.minimum(rows.time + np.random.default_rng(5).exponential(2, 150), rows.end)
    progressed = rows.event & (rows.id % 4 > 0)
    death = np.where(progressed, death, rows.time)
    return rows.assign(progressed=progressed, death=death, died=death < rows.end)


def fit(family, left="Surv(time, event)", right="arm + x", data=trial, **options):
    return lambda: lbsurv.fit(f"{left} ~ {right}", data(), family, **options)


def several(function, left="Surv(time, event)", right="arm + x", data=trial, **options):
    return lambda: function(f"{left} ~ {right}", data(), **options)


def sample(name, family, **options):
    rows = partial(lbsurv.datasets.load, name)
    return lambda: lbsurv.fit_distribution(rows().time, rows().cens, family, **options)


def pooled(make):
    rows, rng = trial(), np.random.default_rng(6)
    frames = [rows.assign(x=rows.x.mask(rows.id < 25, rng.normal(size=120))) for _ in range(3)]
    return lambda: lbsurv.pool([make("Surv(time, event) ~ arm + x", frame) for frame in frames])


def states(family, **options):
    columns = {"progression": ("time", "progressed"), "death": ("death", "died")}
    return lambda: lbsurv.fit_multistate("~ arm + x", stays(), family, **columns, **options)


LATE, INTERVAL = "Surv(start, time, event)", "Surv(lower, upper, type='interval2')"
THREE = ["weibull", "lognormal", "gengamma"]
PLAIN_FAMILIES = (
    "weibull lognormal loglogistic exponential gamma gompertz gengamma bpm mofwe spline_hazard "
    "spline_odds weibull3"
)
MODELS = {name: fit(name) for name in PLAIN_FAMILIES.split()} | {
    "report_factor": fit("weibull", right="arm + x + site", effect="hazard"),
    "odds": fit("loglogistic", effect="odds"),
    "gamma_hazard_far_origin": fit("gamma", right="arm + temp", effect="hazard"),
    "nonrobust": fit("bpm", cov_type="nonrobust"),
    "sandwich": fit("gengamma", cov_type="HC0"),
    "clustered": fit("weibull", groups="centre"),
    "clustered_flexible": fit("gengamma", groups="centre"),
    "counts": fit("lognormal", weights="count"),
    "report_sampling_weights": fit("weibull", weights="weight", cov_type="robust"),
    "sampling_weights_flexible": fit("gengamma", weights="weight", cov_type="robust"),
    "fractional_weights": fit("weibull", weights="weight"),
    "fractional_weights_nonrobust": fit("weibull", weights="weight", cov_type="nonrobust"),
    "report_gaps": fit("weibull", data=with_gaps, weights="count"),
    "late": fit("weibull", LATE),
    "intervals": fit("lognormal", INTERVAL),
    "rounded": fit("weibull", "Surv(rounded, event)", resolution=0.5),
    "tied": fit("bpm", "Surv(rounded, event)"),
    "truncated": fit("weibull", data=lambda: trial().query("event"), right_truncation="end"),
    "background": fit("weibull", background="rate"),
    "report_cure": fit("weibull", data=with_cure, cure="arm"),
    "cure_too_early": fit("lognormal", cure=True, cure_type="nonmixture"),
    "ancillary": fit("weibull", ancillary={"sigma": "arm"}),
    "fixed": fit("gengamma", fixed={"x": -0.3}, bounds={"sigma": (0.8, None)}),
    "shrunk": fit("bpm", shrink=True),
    "penalised_shapes": fit("bpm", penalty=0.25),
    "report_smooth": fit("weibull", right="arm + s(x)"),
    "ridge": fit("lognormal", right="arm + ridge(x, site)"),
    "few_failures": fit("weibull", data=early),
    "report_separated": fit("weibull", data=lambda: trial().eval("event = event & (arm == 0)")),
    "mixture": fit(families.mixture("weibull", "weibull"), right="arm"),
    "series": fit(families.series("weibull", "weibull"), right="arm"),
    "report_gamma_frailty": fit("weibull", effect="hazard", frailty="centre"),
    "lognormal_frailty": fit("weibull", frailty="centre"),
    "lone_frailty": fit("weibull", effect="hazard", frailty="id"),
    "episodes": fit("weibull", LATE, data=episodes, id="id"),
    "report_exposure": fit("weibull", LATE, data=episodes, id="id", exposure="cumulative"),
    "repeated": fit("weibull", LATE, data=partial(episodes, True), id="id", recurrent=True),
    "report_repeated_frailty": fit(
        "weibull", LATE, data=partial(episodes, True), frailty="id", recurrent=True, effect="hazard"
    ),
    "life_test": fit("weibull", right="arrhenius(temp)"),
    "report_aarset_bpm": sample("aarset", "bpm"),
    "meeker_brmw": sample("meeker", "brmw"),
    "aarset_weibull3": sample("aarset", "weibull3"),
    "least_squares": sample("pumps", "weibull", method="lse", n_boot=30),
    "report_average": several(lbsurv.average),
    "average_early": several(lbsurv.average, data=early),
    "average_counts": several(lbsurv.average, families=THREE, weights="count"),
    "average_sampling_weights": several(
        lbsurv.average, families=THREE, weights="weight", cov_type="robust"
    ),
    "average_smooth": several(lbsurv.average, right="arm + s(x)", families=THREE[:2]),
    "average_frailty": several(
        lbsurv.average, families=["weibull", "exponential"], effect="hazard", frailty="centre"
    ),
    "average_life_test": several(lbsurv.average, right="arrhenius(temp)", families=THREE[:2]),
    "report_comparison": several(lbsurv.compare, families=[*THREE, "bpm"], data=with_gaps),
    "comparison_by_folds": several(lbsurv.compare, families=THREE, weights="count", cv=3),
    "comparison_sampling_weights": several(
        lbsurv.compare, families=THREE, weights="weight", cov_type="robust"
    ),
    "pool": pooled(partial(lbsurv.fit, family="weibull")),
    "pool_of_averages": pooled(partial(lbsurv.average, families=THREE[:2])),
    "modes": several(lbsurv.fit_modes, cause="cause"),
    "modes_inspected": several(lbsurv.fit_modes, INTERVAL, "1", cause="cause"),
    "report_states": states("weibull"),
    "states_reset": states("lognormal", clock="reset"),
}


def questions_for_all(result):
    return {
        "repr": lambda: repr(result),
        "summary": lambda: str(result.summary()),
        "summary_frame": lambda: result.summary_frame(0.1),
    }


def questions_about_rows(result):
    """For a fit, an average and a pool."""
    band = partial(result.get_prediction, PATIENTS.assign(temp=50.0))
    return {
        "survival": lambda: band("survival", TIMES),
        "hazard": lambda: band("hazard", TIMES, given=0.2),
        "rmst": lambda: band("rmst", TIMES),
        "quantile": lambda: band("quantile", q=[0.1, 0.5]),
    }


def questions_for_one_law(result):
    """For a fit and an average."""
    rows = PATIENTS.assign(temp=50.0)
    standardize = partial(result.standardize, "arm", times=TIMES)

    def under_draws():
        return result.predict(rows, "survival", TIMES, params=result.sample_params(4))

    return {
        "counts": lambda: (result.nobs, result.n_events, result.n_dropped, result.llf, result.edf),
        "mean": lambda: result.predict(rows, "mean"),
        "standardize": standardize,
        "difference": lambda: standardize(which="rmst", difference=True),
        "ratio": lambda: standardize(ratio=True, waning=(1, 3)),
        "hazard_ratio": lambda: result.hazard_ratio(rows[1:], rows[:1], times=TIMES),
        "draws": under_draws,
        "forecast": lambda: result.forecast([1, 2]),
        "residuals": lambda: result.residuals().head(8),
        "score": result.score,
        "goodness": lambda: result.goodness_of_fit(0),
        "extrapolation": result.extrapolation,
        "frailties": lambda: result.frailties.head(),
        "cluster": lambda: result.get_prediction(rows, "survival", TIMES, cluster=0),
        "plot_survival": lambda: result.plot_survival(at_risk=True),
        "plot_calibration": result.plot_calibration,
        "plot_probability": result.plot_probability,
    }


def questions_for_a_fit(result):
    return {
        "criteria": lambda: (
            result.status,
            result.at_limit,
            result.cov_type,
            result.aic,
            result.bic,
        ),
        "modes": lambda: result.modes,
        "covariance": result.cov_params,
        "published": lambda: result.published_params,
        "terms": lambda: result.wald_test_terms().table,
        "influence": lambda: result.influence().dfbetas.head(4),
        "scores": lambda: result.model.score_obs(result.params)[:2],
        "power_law": result.power_law,
    }


def slow_questions(result):
    """For a fit and an average that get a report."""
    rows = PATIENTS[:1].assign(temp=50.0)
    return {
        "latex": lambda: result.summary().as_latex(),
        "envelope": lambda: result.envelope(n_sim=20).table.head(),
        "linearity": result.test_linearity,
        "effect": lambda: result.test_effect(),
        "profile": lambda: result.conf_int(method="profile"),
        "profile_band": lambda: result.get_prediction(rows, "survival", 2, method="profile"),
        "bootstrap": lambda: result.conf_int(method="bootstrap", n_boot=40),
        "lifelines": lambda: result.compare_lifelines().table,
        "replacement": lambda: reliability.replacement_age(
            result, preventive_cost=1, failure_cost=10, row=rows
        ),
        "plot_ttt": result.plot_ttt,
        "plot_pp": result.plot_pp,
        "plot_terms": result.plot_terms,
        "plot_mcf": result.plot_mcf,
    }


def questions_for_a_comparison(result):
    return {
        "repr": lambda: repr(result),
        "table": lambda: result.table,
        "average": lambda: result.average().weights,
        "lr_test": lambda: lbsurv.lr_test(
            result.fits["weibull"], result.fits["gengamma"], n_boot=0
        ),
        "plot": result.plot,
    }


def questions_for_modes(result):
    return {
        "reliability": lambda: result.reliability(TIMES, PATIENTS),
        "gain": lambda: result.gain("wear", TIMES, PATIENTS),
        "b_life": lambda: result.b_life(0.1, PATIENTS),
        "forecast": lambda: result.forecast(2),
        "incidence": lambda: result.incidence(TIMES),
        "plot": result.plot,
        "plot_probability": result.plot_probability,
    }


def questions_for_states(result):
    def under_draws():
        return result.predict(PATIENTS, times=2, params=result.sample_params(3))

    return {
        "summary": lambda: str(result.summary()),
        "probability": lambda: result.get_prediction(PATIENTS, times=TIMES),
        "time": lambda: result.standardize(
            "arm", times=5, which="time_in_state", difference=True, discount=0.03
        ),
        "draws": under_draws,
        "plot_states": result.plot_states,
    }


def questions(name, result):
    if hasattr(result, "table"):
        asked = questions_for_a_comparison(result)
    elif hasattr(result, "gain"):
        asked = questions_for_modes(result)
    elif hasattr(result, "transitions"):
        asked = questions_for_states(result)
    else:
        asked = questions_for_all(result) | questions_about_rows(result)
        if hasattr(result, "residuals"):
            asked |= questions_for_one_law(result)
        if hasattr(result, "bse"):
            asked |= questions_for_a_fit(result)
        if name.startswith("report"):
            asked |= slow_questions(result)
    if hasattr(result, "save"):
        asked["saved"] = lambda: saved_and_reopened(result)
    if name.startswith("report"):
        asked["report"] = lambda: report_of(result)
    return asked


def digest(text):
    return hashlib.sha256(text.encode()).hexdigest()[:12]


def saved_and_reopened(result):
    """The file, with each long list of numbers as its digest, and what it says once reopened."""
    with tempfile.TemporaryDirectory() as folder:
        result.save(path := Path(folder, "saved.json"))
        document = json.loads(
            path.read_text(), parse_float=lambda text: float(f"{float(text):.9g}")
        )
        reopened = lbsurv.load(path)
    text = re.sub(r"\[[^][{}\"]{120,}]", lambda match: digest(match[0]), json.dumps(document))
    summary = str(reopened.summary()) if hasattr(reopened, "summary") else repr(reopened)
    return re.sub(r', (?="[^"]*": )', ",\n", text) + "\n" + summary


def report_of(result):
    with tempfile.TemporaryDirectory() as folder:
        result.report(path := Path(folder, "report.html"), n_sim=20)
        return re.sub(r"base64,[^\"']*", lambda match: digest(match[0]), path.read_text())


def contents_of(figure):
    """A figure's texts, and a digest of each line and each band."""
    texts = [text.get_text() for text in figure.findobj(Text) if text.get_text()]
    points = [line.get_xydata() for ax in figure.axes for line in ax.lines]
    points += [p.vertices for ax in figure.axes for c in ax.collections for p in c.get_paths()]
    shapes = [digest(" ".join(f"{value:.7g}" for value in np.ravel(each))) for each in points]
    return f"{texts}\n{digest(' '.join(shapes))} of {len(shapes)} shapes"


def as_text(answer):
    if isinstance(answer, Axes | Figure):
        return contents_of(answer.figure)
    if isinstance(answer, tuple):
        return "\n".join(map(as_text, answer))
    if hasattr(answer, "predicted") and not isinstance(answer, pd.DataFrame):
        answer = answer.summary_frame()
    if isinstance(answer, np.ndarray | pd.Series | pd.DataFrame):
        return pd.DataFrame(answer).to_csv(float_format="%.9g")
    return f"{answer:.9g}" if isinstance(answer, float) else str(answer)


def ask(title, question, lines):
    """Add the answer, or the error, to the lines, with any warnings."""
    answer = None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            answer = question()
            text = as_text(answer)
        except Exception as error:
            text = f"{type(error).__name__}: {error}"
    plt.close("all")
    lines += [f"== {title}", *(f"{w.category.__name__}: {w.message}" for w in caught), text]
    return answer


def record(folder, name):
    lines = []
    if (result := ask("fit", MODELS[name], lines)) is not None:
        for title, question in questions(name, result).items():
            ask(title, question, lines)
    (folder / f"{name}.txt").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    folder, wanted = Path(sys.argv[1]), sys.argv[2:] or [""]
    folder.mkdir(parents=True, exist_ok=True)
    names = [name for name in MODELS if any(part in name for part in wanted)]
    with ProcessPoolExecutor(2) as workers:
        list(workers.map(partial(record, folder), names))
    print(f"{len(names)} models are recorded in {folder}.")
