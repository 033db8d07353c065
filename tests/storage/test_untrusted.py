import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import DRUG, REFERENCE, ROOT, fit, simulate
from mutations import CONSTANTS, signed

import lbsurv

FRAME = simulate(n=60).assign(age=lambda f: np.arange(60) + 20, id=np.arange(60))


@pytest.fixture
def edit(tmp_path):
    """Writes a saved fit with some of its fields changed."""
    path = tmp_path / "fit.json"
    fit(f"{DRUG} + x + site + age", FRAME, "weibull").save(path)
    text = path.read_text()

    def write(sign=True, data=None, **model):
        document = json.loads(text)
        document["model"] |= model
        document["data"] |= data or {}
        path.write_text(signed(document) if sign else json.dumps(document))
        return path

    return write


@pytest.mark.parametrize(
    "code",
    [
        "open({path}, 'w')",
        "np.save({path}, drug)",
        "drug.to_csv({path})",
        "I((lambda: open({path}, 'w'))())",
        "{{[open({path}, 'w') for _ in drug]}}",
        "center(drug.to_csv({path}))",
        "I(np.log.__class__)",
        'I(f"{{open({path}, chr(119))}}")',
        "pd.DataFrame(drug).to_csv({path})",
    ],
)
@pytest.mark.parametrize("place", ["right", "left", "ancillary"])
def test_code_needs_trust(code, place, edit, tmp_path):
    marker = tmp_path / "marker.npy"
    code = code.format(path=repr(str(marker)))
    changes = {
        "right": {"formula": f"{DRUG} + {code}"},
        "left": {"formula": f"Surv(time, {code}) ~ drug"},
        "ancillary": {"ancillary": {"sigma": code}},
    }
    with pytest.raises(lbsurv.InputError, match="trusted=True"):
        lbsurv.load(edit(**changes[place]))
    assert not marker.exists()


@pytest.mark.parametrize("sign", [True, False])
def test_a_second_tilde_runs_nothing(sign, edit, tmp_path):
    code = f"center(open('{tmp_path / 'marker'}', 'w'))"
    for changes in (
        {"formula": f"Surv(time) ~ {code} ~ time"},
        {"ancillary": {"sigma": f"{code} ~ time"}},
        {"formula": "Surv(time) ~ .", "data": {"dot": [f"a`) + {code} ~ (`b"]}},
    ):
        with pytest.raises(lbsurv.InputError, match="damaged"):
            lbsurv.load(edit(sign, **changes))
        assert not (tmp_path / "marker").exists()


@pytest.mark.parametrize("name", ["print", "exit"])
@pytest.mark.parametrize("term", ["I(Q({0}))", "x.map({0})", "{0}(x)"])
def test_a_null_constant_reaches_no_builtin(name, term, edit, capsys):
    with pytest.raises(lbsurv.InputError):
        lbsurv.load(edit(formula=f"Surv(time) ~ {term.format(name)}", constants={name: None}))
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    "term",
    [
        "I(k ** k ** k)",
        "I(1 << k * k)",
        "I(text * k)",
        "I(many * k)",
        "I(site * k)",
        "I(text % 1)",
        "np.power(big, big)",
        "I(tall * many)",
        "np.where(tall, text, x)",
    ],
)
def test_arithmetic_that_would_not_end_is_not_started(term, edit):
    with pytest.raises(lbsurv.InputError, match="trusted=True"):
        lbsurv.load(edit(formula=f"Surv(time) ~ {term}", constants=CONSTANTS))


@pytest.mark.parametrize(
    ("sign", "changes"),
    [
        (False, {"formula": "Surv(time, cens) ~ agf"}),
        (False, {"formula": "Surv(time, cens) ~ open('x')"}),
        (True, {"formula": "Surv(time, cens) ~ log(agf)"}),
        (True, {"formula": "Surv(" + "-" * 20000 + "time) ~ 1"}),
        (True, {"formula": "Surv(time) ~ (a + b)**40"}),
        (True, {"data": {"n_dropped": float("inf")}}),
        (True, {"constants": {"k": {"type": "decimal", "value": "x"}}}),
        (True, {"cov_type": "cluster"}),
        (True, {"bounds": {"x": [2, 1]}}),
        (True, {"family": "lognormal"}),
        (True, {"method": "lse"}),
    ],
)
def test_a_damaged_file_says_so_and_does_not_advise_trust(sign, changes, edit):
    with pytest.raises(lbsurv.InputError, match="damaged") as caught:
        lbsurv.load(edit(sign, **changes))
    assert "trusted" not in str(caught.value).split(".json")[-1]


def test_a_function_that_replaces_a_transform_is_asked_for(tmp_path):
    def scale(values):
        return values / 100

    res = lbsurv.fit("Surv(time, cens) ~ scale(age)", FRAME, "weibull")
    res.save(tmp_path / "own.json")
    with pytest.raises(lbsurv.InputError, match=r"'scale'.*trusted=True"):
        lbsurv.load(tmp_path / "own.json")
    assert lbsurv.load(tmp_path / "own.json", trusted=True).predict(FRAME).equals(res.predict())
    # A file that used the transform keeps it, whatever the caller has defined since.
    assert lbsurv.load(REFERENCE / "release_0_1" / "ancillary.json", trusted=True).nobs == 60


@pytest.mark.skipif(sys.platform != "linux", reason="the caps need Linux")
@pytest.mark.slow
def test_mutated_files_give_a_result_or_an_input_error_and_nothing_else(tmp_path):
    start = pd.Timestamp("2020", tz="Europe/Paris") + pd.to_timedelta(FRAME["age"], "D")
    formula = "Surv(time, cens) ~ bs(x, df=4) + site + pd.qcut(age, 2) + I(start.dt.month)"
    fit(formula, FRAME.assign(start=start), "weibull", id="id", frailty="site").save(
        tmp_path / "new.json"
    )
    members = ["weibull", {"family": "spline_odds", "shrink": True, "cure": "x"}]
    lbsurv.average("Surv(time, cens) ~ x", FRAME, members).save(tmp_path / "average.json")
    originals = [
        tmp_path / "new.json",
        tmp_path / "average.json",
        *(
            REFERENCE / "release_0_1" / f"{name}.json"
            for name in ("factors", "operators", "durations")
        ),
    ]
    run = subprocess.run(
        [sys.executable, ROOT / "tests" / "mutations.py", "0", "800", *originals],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr[-2000:]
    assert 15 < int(run.stdout) < 400
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "average.json",
        "mutant.json",
        "new.json",
    ]
