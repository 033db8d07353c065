import html
import re

import pytest
from helpers import DRUG, dataset, fit, needs_lifelines, quiet, simulate

import lbsurv

pytestmark = needs_lifelines
MODELS = ["weibull", {"family": "spline_odds", "shrink": True}]


def written(result, folder, **options):
    quiet(result.report, folder / "report.html", n_sim=39, **options)
    return (folder / "report.html").read_text(encoding="utf-8")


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
    assert f"multiplied by {res.summary_frame().loc['drug', 'time_ratio']:.3g}" in page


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
    ],
    ids=["fit", "average", "comparison"],
)
def test_the_printed_call_gives_the_same_result(make, tmp_path):
    frame = simulate()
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
