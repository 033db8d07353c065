import html
import re

import numpy as np
import pytest
from helpers import DRUG, dataset, fit, needs_lifelines, quiet, simulate

import lbsurv
from lbsurv.reporting import latex

pytestmark = needs_lifelines
MODELS = ["weibull", {"family": "spline_odds", "shrink": True}]


def written(result, folder, **options):
    quiet(result.report, folder / "report.html", n_sim=39, **options)
    return (folder / "report.html").read_text(encoding="utf-8")


def forest(page):
    rows = re.findall(r"<span>([^<]* versus [^<]*)</span>.*?<span>([^<]*)</span>", page, re.DOTALL)
    return {name: [float(n) for n in re.findall(r"[\d.]+", numbers)] for name, numbers in rows}


def test_users_text_stays_text_and_no_row_is_named(tmp_path):
    frame = simulate().rename(index="patient {}".format)
    frame["site"] = frame["site"].replace("b", "z<script>$x$</script>")
    frame.loc["patient 7", "site"] = frame.loc["patient 9", "x"] = None
    with pytest.warns(lbsurv.DataWarning):
        res = fit(DRUG + " + site + I(x.map(lambda v: v > 0))", frame, "weibull")
    assert "patient 9" in res.summary().extra_txt
    page = written(res, tmp_path, title="<b>{{ 7 * 7 }}")
    assert "&lt;b&gt;{{ 7 * 7 }}" in page and "&lt;script&gt;" in page
    assert not re.search(r"<script|<b>|patient|https?:", re.sub(r"base64,[^\"]*", "", page))
    assert re.search(r"Rows left out</td><td>1<", page) and "lifelines_weibull" in page
    assert forest(page)["1 versus 0"][0] == round(res.summary_frame().loc["drug", "time_ratio"], 2)


@pytest.mark.parametrize(
    "make",
    [
        lambda d: fit(
            DRUG,
            d,
            "weibull",
            effect="odds",
            cure=True,
            fixed={"sigma": 0.7},
            groups="site",
            seed=3,
        ),
        lambda d: lbsurv.average(DRUG, d, MODELS),
        lambda d: lbsurv.compare(DRUG, d, MODELS, cv=2),
        lambda d: fit(DRUG, d, "weibull", weights="w"),
        lambda d: fit(DRUG, d, "weibull", weights="w", cov_type="nonrobust"),
        lambda d: fit(DRUG, d, lbsurv.families.mixture("weibull", "lognormal")),
    ],
    ids=["fit", "average", "comparison", "sampling weights", "fractional frequencies", "mixture"],
)
def test_the_printed_call_gives_the_same_result(make, tmp_path):
    frame = simulate().eval("w = 0.5 + abs(x)")
    result = make(frame)
    call = html.unescape(re.search(r"<pre>(.*)</pre>", written(result, tmp_path), re.DOTALL)[1])
    again = quiet(eval, call, {"lbsurv": lbsurv, "data": frame})
    shown = [str(r.summary() if hasattr(r, "summary") else r) for r in (result, again)]
    assert shown[0] == shown[1]


def test_a_bad_fit_is_not_passed_off(tmp_path):
    page = written(fit("Surv(time) ~ 1", dataset("meeker"), "rmw"), tmp_path)
    assert "no finding" in page and "with care" in page
    assert "depart from the model" in written(
        fit("Surv(time) ~ 1", dataset("aarset"), "lognormal"), tmp_path
    )


def test_the_opening_speaks_in_the_users_words(tmp_path):
    frame = simulate(n=300)
    formula = DRUG + " + C(site, contr.treatment('b')) + bs(x, df=4)"
    res = fit(formula, frame, "weibull", effect="hazard")
    labels = {"drug": "therapy <i>", ("drug", 0): "none", ("drug", 1): "full", "cens": "relapse"}
    page = written(res, tmp_path, labels=labels, time_unit="years", term="drug")
    low, high = (float(f"{end:.3g}") for end in frame["x"].quantile([0.25, 0.75]))
    rows = forest(page)
    assert list(rows) == ["full versus none", "a versus b", "c versus b", f"{high} versus {low}"]
    both = ({"drug": 0, "site": "a", "x": x} for x in (high, low))
    expected = res.hazard_ratio(*both, times=1).summary_frame().iloc[0]
    np.testing.assert_allclose(rows[f"{high} versus {low}"], expected.iloc[[1, 3, 4]], atol=0.006)
    assert "Therapy &lt;i&gt; is associated with a lower hazard of relapse" in page
    time = float(re.search(r"At ([\d.]+) years", page)[1])
    gain = 100 * res.standardize("drug", times=time, difference=True).predicted.iat[0, 0]
    assert f"The difference is {gain:.1f} percentage points" in page
    with pytest.raises(lbsurv.InputError, match="Did you mean 'drug'"):
        res.report(tmp_path / "report.html", term="durg")
    with pytest.warns(lbsurv.DataWarning, match="'durg'"):
        written(res, tmp_path, labels={"durg": "therapy"})


@pytest.mark.parametrize("curve", ["s(x)", "x + I(x**2)"])
def test_a_u_shaped_effect_is_not_called_unclear(curve, tmp_path):
    frame = simulate(n=300).assign(x=np.tile([-2, -1, -0.5, 0, 0.5, 1, 2, -1, 1, 0], 30), cens=1)
    frame["time"] = np.random.default_rng(0).weibull(2, 300) * np.exp(-(frame["x"] ** 2))
    res = fit(f"{DRUG} + {curve}", frame, "weibull")
    page = written(res, tmp_path)
    assert "no clear association with drug. For x, the two values compared do not" in page
    assert ("Curved effects" in page) == (curve == "s(x)")
    assert "The effect of x on the time to the event may curve" in written(res, tmp_path, term="x")


def test_codes_have_no_quartiles_and_a_covariate_without_a_ratio_is_named(tmp_path):
    frame = simulate().assign(ward=np.arange(150) % 15, unit=np.arange(150) % 4)
    res = fit(DRUG + " + C(ward) + auto(C(unit))", frame, "weibull")
    page = written(res, tmp_path, term="ward")
    assert "No ratio is given for ward" in page
    assert list(forest(page)) == ["1 versus 0", "2 versus 0", "3 versus 0"]


def test_an_interaction_is_averaged_and_a_group_without_events_has_no_ratio(tmp_path):
    frame = simulate().assign(cens=lambda own: own["cens"] * (own["site"] != "c"))
    res = fit(DRUG + " * x + site", frame, "weibull")
    rows = forest(written(res, tmp_path))
    ratio = np.exp(res.params["drug"] + res.params["drug:x"] * frame["x"].mean())
    assert rows["1 versus 0"][0] == pytest.approx(ratio, abs=0.006) and rows["c versus a"] == []


def test_each_check_has_an_outcome_and_advice_stands_once_for_the_analyst(tmp_path):
    res = fit("Surv(time) ~ 1", dataset("pumps"), "bpm")
    readers, analysts = re.sub(r"base64,[^\"]*", "", written(res, tmp_path)).split(
        "For the analyst"
    )
    outcomes = re.findall(r'class="outcome[^>]*>([^<]*)', readers)
    assert outcomes == ["failed", "passed", "not run", "not run", "passed", "passed"]
    assert "penalty=" not in readers and analysts.count("penalty=0.25") == 1


def test_a_warning_is_short_and_has_one_remedy():
    with pytest.warns(lbsurv.FitWarning) as caught:
        res = lbsurv.fit("Surv(time) ~ 1", dataset("pumps"), "bpm")
    (text,) = (str(each.message) for each in caught)
    assert len(text.split()) < 30 and text.count("=") == 1 and "family='epm'" in text
    assert "penalty=0.25" in str(res.summary())
    with pytest.warns(lbsurv.FitWarning, match="no cured share") as caught:
        lbsurv.fit(
            DRUG,
            simulate()
            .query("time < 4 or cens == 0")
            .assign(time=lambda d: d["time"].clip(upper=4)),
            "lognormal",
            cure=True,
        )
    assert "too short to tell cure" not in str(caught[0].message)


def test_numbers_at_risk_are_those_of_lifelines():
    from lifelines import KaplanMeierFitter

    frame = simulate().assign(count=lambda own: 1 + own.index % 3)
    frame["entry"] = frame["time"] * 0.4 * (frame.index % 4 == 0)
    res = fit(DRUG, frame, "weibull", weights="count", entry="entry")
    ax = res.plot_survival(at_risk=True)
    shown = [
        int(text.get_text()) for text in ax.texts if text.get_horizontalalignment() == "center"
    ]
    expected = []
    for _, own in frame.groupby("drug"):
        table = (
            KaplanMeierFitter()
            .fit(own["time"], own["cens"], entry=own["entry"], weights=own["count"])
            .event_table
        )
        expected += list((table["entrance"] - table["removed"]).cumsum().asof(ax.get_xticks()))
    assert shown == expected and not res.plot_survival().texts


def test_a_long_latex_table_breaks_between_its_groups_of_rows():
    rows = [[f"model{i // 7}" if i % 7 == 0 else "", f"p{i}"] for i in range(140)]
    tabulars = latex.table("Long", rows, ["Model", "Name"], "ll", [[0, 1]], center=False)
    first_rows = re.findall(r"Name \\\\\n\\hline\n(.*)", tabulars)
    assert len(first_rows) > 1
    assert all(row.startswith("model") for row in first_rows)
