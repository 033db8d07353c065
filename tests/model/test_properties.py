"""Family, effect, cure, censoring and truncation, crossed at random."""

import numpy as np
import pytest
from helpers import fit, quiet, simulate
from scipy import integrate, special

import lbsurv

FAMILIES = ["weibull", "lognormal", "gompertz", "gengamma", "epm", "mofwe", "spline_odds"]
NEW = {"drug": 1, "x": 0.4}


def crossed(number):
    rng = np.random.default_rng(number)
    frame = simulate(n=140, seed=number)
    options = {"effect": ["time", "hazard", "odds"][number % 3]}
    cure = [None, "mixture", "nonmixture", "mixture"][number % 4]
    if cure:
        options |= {"cure": [True, "drug"][rng.integers(2)], "cure_type": cure}
        never = rng.random(len(frame)) < 0.3
        frame.loc[never, ["time", "cens"]] = 40, 0
    lower, upper = frame["time"].copy(), frame["time"].where(frame["cens"] == 1, np.inf)
    if number % 5 < 2:
        coarse = (rng.random(len(frame)) < 0.5) & (frame["cens"] == 1)
        lower, upper = lower.mask(coarse, np.floor(lower)), upper.mask(coarse, np.ceil(upper))
    frame = frame.assign(lower=lower, upper=upper)
    if rng.random() < 0.4:
        options["entry"] = lower * rng.uniform(0, 0.5, len(frame))
    if rng.random() < 0.3:
        options["weights"] = rng.integers(1, 4, len(frame))
    if number % 5 == 3:
        options["background"] = rng.uniform(0, 0.01, len(frame))
    elif number % 5 in (1, 4):
        limit = np.where(rng.random(len(frame)) < 0.5, np.inf, rng.integers(6, 30, len(frame)))
        options["right_truncation"] = np.where(upper <= limit, limit, np.inf)
    return frame, FAMILIES[number % len(FAMILIES)], options


@pytest.mark.parametrize("number", range(21))
def test_score_density_and_saving(number, tmp_path):
    frame, family, options = crossed(number)
    res = fit("Surv(lower, upper, type='interval2') ~ drug + x", frame, family, **options)
    assert res.status != "failed"

    point = res.params.where(res.params != 0, 0.01).to_numpy() * 0.999
    steps = 1e-6 * np.abs(point)
    differences = [
        (res.model.loglike(point + move) - res.model.loglike(point - move)) / (2 * step)
        for move, step in zip(np.diag(steps), steps, strict=True)
    ]
    np.testing.assert_allclose(res.model.score(point) * point, differences * point, 1e-4, 1e-4)

    law, has_plateau = res.distribution(NEW), "cure" in options or family == "gompertz"
    cured = res.predict(NEW, "cure").iloc[0] if has_plateau else 0.0
    edges = np.log(np.maximum(law.ppf((1 - cured) * special.expit(np.arange(-13, 14))), 1e-300))
    masses = integrate.tanhsinh(lambda y: np.exp(law.logpdf(np.exp(y)) + y), edges[:-1], edges[1:])
    assert law.cdf(1e-300) + masses.integral.sum() == pytest.approx(1 - cured, abs=1e-5)

    res.save(tmp_path / "fit.json")
    loaded = quiet(lbsurv.load, tmp_path / "fit.json")
    bands = [r.get_prediction(NEW, "survival", [2, 9]).summary_frame() for r in (res, loaded)]
    assert bands[0].equals(bands[1])
