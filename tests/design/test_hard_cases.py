import json
import pickle
import warnings

import pandas as pd
import pytest
from helpers import REFERENCE

import lbsurv

FOLDER = REFERENCE / "hard_cases"


@pytest.mark.parametrize(
    "case", json.loads((FOLDER / "cases.json").read_text()), ids=lambda case: case["file"]
)
def test_hard_case(case):
    frame, expect, also = pd.read_csv(FOLDER / case["file"]), case["expect"], case.get("also", {})

    def run(formula=case["formula"], **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", lbsurv.DataWarning)
            return lbsurv.fit(formula, frame, case["family"], **case["options"], **options)

    if "error" in expect:
        with pytest.raises(lbsurv.InputError, match=expect["error"]):
            run()
        return
    if "warning" in expect:
        with pytest.warns(lbsurv.FitWarning, match=expect["warning"]):
            run()
        return
    res = pickle.loads(pickle.dumps(run()))
    assert res.status == "interior"
    assert res.llf == pytest.approx(expect["llf"], rel=1e-8)
    assert res.params.to_dict() == pytest.approx(
        expect["coef"] | {"sigma": expect["sigma"]}, rel=1e-5
    )
    assert res.nobs == also.get("nobs", res.nobs)
    assert run(also.get("same_llf_formula", case["formula"])).llf == pytest.approx(res.llf)
    for kind, cov_type in (("robust_se", "robust"), ("model_se", "nonrobust")):
        if kind in also:
            assert run(cov_type=cov_type).bse.drop("sigma").to_dict() == pytest.approx(
                also[kind], rel=1e-5
            )
    for check in also.get("predict", []):
        if "error" in check:
            with pytest.raises(lbsurv.InputError, match=check["error"]):
                res.predict(check["row"])
        else:
            assert res.predict(check["row"]).item() == pytest.approx(check["median"], rel=1e-5)
