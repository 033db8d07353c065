"""Fits by flexsurv and flexsurvcure, whose rows are not distributed."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, fit

from lbsurv import families

FOLDER = ROOT.parent / "shared" / "reference" / "models"
MODELS = json.loads((FOLDER / "models.json").read_text()) if FOLDER.exists() else {}


def our_name(theirs, model):
    """flexsurvcure's main formula is that of the cured share."""
    if inner := re.fullmatch(r"(\w+)\((\w+)\)", theirs):
        return f"gamma1:{inner[2]}" if inner[1] == "gamma1" else inner[2]
    cure = model["options"].get("cure")
    if theirs in re.findall(r"\w+", cure or model["formula"].split("~")[1]):
        return f"logit(cure):{theirs}" if cure else theirs
    return None


@pytest.mark.parametrize("name", MODELS)
def test_reference_fit(name):
    model = MODELS[name]
    family = families.spline(**model["spline"]) if "spline" in model else model["family"]
    options = model["options"] | {"cov_type": "nonrobust"}
    res = fit(model["formula"], pd.read_csv(FOLDER / model["data"]), family, **options)
    assert (res.status, res.df_modelwc) == ("interior", model["n_params"])
    assert res.llf == pytest.approx(model["llf"], abs=1e-6)
    wanted = model["predict"]
    survival = res.predict(pd.DataFrame(wanted["newdata"]), "survival", wanted["times"])
    np.testing.assert_allclose(survival, wanted["survival"], atol=1e-5)
    for theirs, error in model["r_se"].items():
        if ours := our_name(theirs, model):
            assert res.bse[ours] == pytest.approx(error, rel=0.01)
