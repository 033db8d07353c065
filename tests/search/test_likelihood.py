import mpmath as mp
import numpy as np
import pandas as pd
import pytest
import textbook
from helpers import CATALOGUE, MAIN, case, fit, quiet, random_params, simulate
from scipy import special
from statsmodels.base.model import GenericLikelihoodModel, GenericLikelihoodModelResults

import lbsurv
from lbsurv.api.fit_distribution import printed_problem
from lbsurv.api.reading import design_for
from lbsurv.fitting.fit import Fit
from lbsurv.fitting.options import Options
from lbsurv.results.statsmodels_model import LifetimeModel

INTERVAL = "Surv(lower, upper, type='interval2')"


def published_model(family, frame):
    design = design_for(f"{INTERVAL} ~ 1", frame, Options(entry="entry", weights="w"))
    problem = printed_problem(design, lbsurv.families.get(family))
    # The likelihood and its derivatives need no estimate.
    return LifetimeModel(Fit(design, problem, None, published=True), None)


@pytest.mark.parametrize("family", textbook.SURVIVAL)
def test_score_and_hessian_match_high_precision_differences(family):
    params = random_params(family, 6)
    law = lbsurv.distribution(family, **params)
    t = law.ppf(law.cdf(np.inf) * np.array([0.02, 0.2, 0.5, 0.8, 0.999]))
    rows = [
        (t[1], t[1], 0),
        (t[4], t[4], t[0]),
        (t[3], np.inf, t[1]),
        (0, t[0], 0),
        (t[1], t[3], 0),
        (t[2], t[2] * (1 + 1e-7), 0),
    ]
    model = published_model(
        family, pd.DataFrame(rows, columns=["lower", "upper", "entry"]).assign(w=2)
    )
    point = list(params.values())
    with mp.workdps(80):
        step, units = mp.mpf(10) ** -14, np.eye(len(point), dtype=int)

        def exact(moves):
            values = {
                name: value + step * int(move)
                for (name, value), move in zip(params.items(), moves, strict=True)
            }
            return 2 * sum(textbook.log_probability(family, values, *row) for row in rows)

        centre, up, down = (
            exact(0 * units[0]),
            [exact(u) for u in units],
            [exact(-u) for u in units],
        )
        score = [float((a - b) / (2 * step)) for a, b in zip(up, down, strict=True)]
        hessian = np.zeros((len(point),) * 2)
        for i, j in zip(*np.tril_indices(len(point)), strict=True):
            hessian[i, j] = hessian[j, i] = (
                exact(units[i] + units[j]) - up[i] - up[j] + centre
            ) / step**2
    assert model.loglike(point) == pytest.approx(float(centre), rel=1e-10)
    assert model.score(point) == pytest.approx(score, rel=1e-8, abs=1e-8)
    assert model.score_obs(point).sum(0) == pytest.approx(score, rel=1e-8, abs=1e-8)
    assert model.hessian(point) == pytest.approx(hessian, rel=1e-7, abs=1e-7)


@pytest.mark.parametrize("family", [*MAIN, "lognormal"])
@pytest.mark.parametrize("level", [1e-30, 0.4, -1e-200])
@pytest.mark.parametrize("width", [1e-13, 1e-7, 1e-4, 1e-2, 3.0])
def test_interval_probabilities_when_narrow_or_far_out(family, level, width):
    params = random_params(family, 7)
    law = lbsurv.distribution(family, **params)
    lower = law.ppf(level) if level > 0 else law.isf(-level)
    frame = pd.DataFrame(
        {"lower": [lower, 1], "upper": [lower * (1 + width), 2], "entry": 0, "w": [1, 9]}
    )
    with mp.workdps(90):
        exact = textbook.log_probability(family, params, lower, frame["upper"][0])
    assert published_model(family, frame).loglikeobs(list(params.values()))[0] == pytest.approx(
        float(exact), rel=1e-10
    )


@pytest.mark.parametrize(
    ("family", "ancillary"),
    [
        ("bpm", {"sigma": "drug", "a": "x"}),
        ("mofwe", {"sigma": "drug"}),
        ("brmw", {"sigma": "1", "beta_rel": "drug"}),
    ],
)
def test_the_model_holds_the_likelihood_in_the_coordinates_of_params(family, ancillary):
    res = fit(
        "Surv(time, cens) ~ drug + x", simulate(family), family, ancillary=ancillary, penalty=0.5
    )
    model, params = res.model, res.params.to_numpy()
    assert isinstance(model, GenericLikelihoodModel)
    assert isinstance(res, GenericLikelihoodModelResults)
    assert model.loglike(res.params) == pytest.approx(res.llf)
    steps = np.diag(1e-6 * np.where(res.tvalues.notna(), 1.0, np.abs(params)))
    for function, derivative in ((model.loglike, model.score), (model.score, model.hessian)):
        differences = np.array(
            [(function(params + h) - function(params - h)) / (2 * h.sum()) for h in steps]
        )
        assert derivative(params) == pytest.approx(differences, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("family", MAIN)
def test_published_params_reproduce_the_fit_in_mpmath(family):
    frame = simulate(family, 60)
    res = fit("Surv(time, cens) ~ drug", frame, family)
    params = res.published_params["estimate"].to_dict()
    with mp.workdps(60):
        exact = sum(
            textbook.log_probability(
                family,
                params,
                row.time,
                row.time if row.cens else mp.inf,
                shift=res.params["drug"] * row.drug,
            )
            for row in frame.itertuples()
        )
    assert res.llf == pytest.approx(float(exact), abs=1e-6)


@pytest.mark.parametrize("family", CATALOGUE)
def test_every_family_is_a_regression_with_residuals_and_an_envelope(family):
    res = fit("Surv(time, cens) ~ drug", simulate("weibull", 60, seed=3), family)
    assert res.status != "failed"
    assert res.model.loglike(res.params) == pytest.approx(res.llf)
    assert np.isfinite(res.residuals("deviance")).all()
    envelope = quiet(res.envelope, n_sim=9)
    assert envelope.n_failed <= 2
    assert (envelope.table["lower"] <= envelope.table["upper"]).all()


def observed(frame, kind, rng):
    life, n = frame["life"], len(frame)
    if kind == "right":
        return frame, "Surv(time, cens)"
    if kind == "left":
        limit = rng.uniform(0, life.median(), n)
        return frame.assign(
            time=np.maximum(life, limit), cens=life > limit
        ), "Surv(time, cens, type='left')"
    if kind == "late":
        entry = rng.uniform(0, life.median(), n) * rng.integers(2, size=n)
        return frame.assign(entry=entry)[frame["time"] > entry], "Surv(entry, time, cens)"
    step = rng.uniform(0.2, 0.6, n) * life.median()
    lower = np.floor(life / step) * step
    upper = np.where(lower >= 6 * step, np.inf, lower + step)
    lower = np.minimum(lower, 6 * step)
    exact = (rng.random(n) < 0.3) & (kind == "mixed")
    return frame.assign(
        lower=np.where(exact, life, lower), upper=np.where(exact, life, upper)
    ), INTERVAL


@pytest.mark.parametrize(
    ("family", "kind"),
    [
        case(family, kind, slow=family in ("bemw", "biiimw") and kind != "right")
        for family in MAIN
        for kind in ("right", "left", "interval", "mixed", "late")
    ],
)
def test_true_coefficients_come_back_under_each_kind_of_observation(family, kind):
    frame, response = observed(simulate(family, 500, seed=8), kind, np.random.default_rng(9))
    res = fit(f"{response} ~ drug + x", frame, family)
    assert res.status in ("interior", "boundary")
    # The 50 comparisons of this test together fail by chance once in a hundred seeds.
    allowed = -special.ndtri(0.01 / 50 / 2) * res.bse[["drug", "x"]]
    assert (np.abs(res.params[["drug", "x"]] - [0.5, -0.3]) < allowed).all()


def test_a_spike_that_pins_the_slopes_does_not_shrink_their_errors():
    frame, response = observed(simulate("biiimw", 500, seed=8), "mixed", np.random.default_rng(9))
    res = fit(f"{response} ~ drug + x", frame, "biiimw")
    smooth = fit(f"{response} ~ drug + x", frame, "lai_mw")
    assert res.modes["fragile"][0]
    assert not res.modes["fragile"].all()
    assert "model-averaged" in str(res.summary())
    assert (res.bse / smooth.bse)[["drug", "x"]].between(0.8, 1.3).all()


@pytest.mark.parametrize("seed", [5, 7])
def test_a_wall_in_a_gap_between_intervals_is_no_regular_maximum(seed):
    frame, response = observed(
        simulate("weibull", 30, seed), "interval", np.random.default_rng(seed)
    )
    modes = fit(f"{response} ~ 1", frame, "burr3_weibull").modes
    walls = modes[modes["beta"] > 100]
    assert set(walls["status"]) == {"degenerate"}
