"""An untrusted file gets one budget that follows its size, and real files keep within it."""

import decimal
import json

import numpy as np
import pandas as pd
import pytest
from helpers import fit, quiet
from mutations import signed

import lbsurv

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "t": RNG.integers(1, 99, 8000),
        "z": RNG.random(8000).round(4),
        "g": RNG.choice(["a", "b"], 8000),
        "i": RNG.integers(0, 150, 8000),
    }
)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.json"
    members = ["weibull", {"family": "spline_odds", "effect": "time"}]
    quiet(lbsurv.average, "Surv(t) ~ z + g + i", FRAME, members).save(path)
    average = path.read_text()
    fit("Surv(t) ~ z + g + i", FRAME, "weibull").save(path)
    return {"fit": path.read_text(), "average": average}


def load(document, tmp_path):
    (tmp_path / "edited.json").write_text(signed(document))
    return lbsurv.load(tmp_path / "edited.json")


def repeated(term, count):
    return " + ".join(f"I({' + '.join([term] * 60)} + {j})" for j in range(count))


def sequence(kind, values):
    return {"type": kind, "value": list(values)}


@pytest.mark.parametrize(
    ("terms", "constant"),
    [
        ("z", sequence("set", (k * (2**61 - 1) for k in range(20_000)))),
        ("lag(z, k)", {"type": "decimal", "value": "1e9999999"}),
        ("np.round(z, k)", 10**18),
        ("z", sequence("array", ["a" * 1000, *["b"] * 90_000])),
        ("pd.qcut(z, 900)", 0),
        ("bs(z, df=250, degree=30)", 0),
        (":".join(f"C(z > 0.{j})" for j in range(1, 10)), 0),
        (repeated("i.isin(k)", 20), sequence("set", range(50_000))),
        (repeated("(z > k)", 5), {"type": "decimal", "value": "0.5"}),
        (" + ".join(f"hashed(z + {j}, levels=2)" for j in range(200)), 0),
    ],
    ids=range(10),
)
def test_much_work_for_few_bytes_needs_trust(terms, constant, saved, tmp_path):
    document = json.loads(saved["fit"])
    document["model"] |= {"formula": f"Surv(t) ~ {terms}", "constants": {"k": constant}}
    with pytest.raises(lbsurv.InputError, match="trusted=True"):
        load(document, tmp_path)


def test_the_budget_is_the_whole_file_s(saved, tmp_path):
    document = json.loads(saved["average"])
    formulas = {f"k{i}": f"pd.qcut(z, {100 + i})" for i in range(40)}
    document["model"]["ancillary"] = dict(list(formulas.items())[:2])
    assert len(load(document, tmp_path).fits) == 2
    document["model"]["ancillary"] = formulas
    with pytest.raises(lbsurv.InputError, match="file's size"):
        load(document, tmp_path)
    document = json.loads(saved["average"])
    member = document["estimate"]["members"][1] | {"weight": 1 / 2000}
    document["estimate"]["members"] = [member | {"name": str(i)} for i in range(2000)]
    with pytest.raises(lbsurv.InputError, match="file's size"):
        load(document, tmp_path)


def test_names_are_checked_before_anything_is_built(saved, tmp_path, monkeypatch):
    document = json.loads(saved["fit"])
    document["model"]["ancillary"] = {"k": "z"}
    monkeypatch.setattr("lbsurv.storage.document.read_design", None)
    with pytest.raises(lbsurv.InputError, match="formulas for k, which weibull lacks"):
        load(document, tmp_path)


@pytest.mark.parametrize(
    "terms",
    [
        "C(i)",
        "bs(z, df=40):g",
        "I(z > cut) + i.map(risks)",
        "I(" + " + ".join(["z * i"] * 90) + ")",
    ],
)
def test_large_real_models_open_untrusted(terms, tmp_path):
    cut, risks = decimal.Decimal("0.5"), {i: i % 7 for i in range(5000)}  # noqa: F841
    res = lbsurv.fit(f"Surv(t) ~ {terms}", FRAME, "weibull")
    res.save(tmp_path / "fit.json")
    assert lbsurv.load(tmp_path / "fit.json").predict().equals(res.predict())
