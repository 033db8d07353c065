import math
import pickle

import numpy as np
import pytest
from helpers import DRUG, fit, simulate

import lbsurv
from lbsurv import families
from lbsurv.families import Law, Power, Scale, Shape


def weibull_formula(log_t, log_shape, log_scale):
    z = np.exp(log_shape) * (log_t - log_scale)
    return Law(log_cumhazard=z, log_hazard=z + log_shape)


def own(formula=weibull_formula, scale=None):
    return families.baseline("own", formula, Power("shape"), scale or Scale("scale", power="shape"))


def test_an_own_family_fits_like_the_catalogue_s(tmp_path):
    frame = simulate("bpm")
    ours, theirs = fit(DRUG, frame, families.exponentiated(own())), fit(DRUG, frame, "ew")
    assert ours.llf == pytest.approx(theirs.llf)
    assert pickle.loads(pickle.dumps(ours)).llf == ours.llf
    ours.save(tmp_path / "fit.json")
    with pytest.raises(ValueError, match="family="):
        lbsurv.load(tmp_path / "fit.json")
    with pytest.raises(ValueError, match="not the one that was fitted"):
        lbsurv.load(tmp_path / "fit.json", family=families.alpha_power(own()))
    assert lbsurv.load(tmp_path / "fit.json", family=families.exponentiated(own())).llf == ours.llf


def test_compositions_keep_names_apart():
    weibull = families.get("weibull")
    nested = families.beta(families.exponentiated(weibull))
    assert nested.parameter_names == ("shape", "scale", "a1", "a", "b")
    risks = families.series(weibull, families.get("lognormal"))
    assert (
        families.check(nested)
        == families.check(risks)
        == families.check(families.series(weibull, weibull))
        == []
    )
    law = lbsurv.distribution(risks, shape=2, scale=3, mu=1, sigma=0.5)
    assert law.sf(2) == pytest.approx(
        np.exp(-4 / 9) * lbsurv.distribution("lognormal", mu=1, sigma=0.5).sf(2)
    )
    frame = simulate()
    both = fit(DRUG, frame, risks)
    assert both.llf >= fit(DRUG, frame, "weibull").llf - 1e-6
    assert both.distribution().params == pytest.approx(both.published_params["estimate"].to_dict())


def on_time_scale(log_t, log_shape, log_scale):
    z = np.exp(log_shape) * (log_t - log_scale)
    return Law(log_cumhazard=z, log_hazard=z + log_shape - log_t)


def underflowing(log_t, log_shape, log_scale):
    z = np.exp(log_shape) * (log_t - log_scale)
    return Law(log_cumhazard=np.log(np.exp(z)), log_hazard=z + log_shape)


@pytest.mark.parametrize(
    ("family", "fault"),
    [
        (own(on_time_scale), "add log_t"),
        (own(underflowing), "lower tail"),
        (own(lambda y, k, s: Law(log_cumhazard=s - y, log_hazard=y)), "decreases"),
        (own(lambda y, k, s: weibull_formula(y, math.log(math.exp(k)), s)), "math module"),
        (own(scale=families.Rate("scale", power="shape")), "time unit"),
        (own(lambda y, k, s: weibull_formula(y, 0.0, s)), "no effect"),
        (
            families.Generator(
                "g",
                lambda b, a: Law(log_cumhazard=b.log_cumhazard + a, log_hazard=b.log_hazard + a),
                Shape("a", neutral=2),
            )(own()),
            "neutral",
        ),
    ],
)
def test_the_checker_names_the_fault(family, fault):
    assert fault in " ".join(families.check(family))


def test_bad_declarations():
    with pytest.raises(ValueError, match="location"):
        families.baseline("own", weibull_formula, Power("shape"), Shape("scale"))
    with pytest.raises(ValueError, match=r"Power\('k'\)"):
        own(scale=Scale("scale", power="k"))
    with pytest.raises(ValueError, match="time unit"):
        own().fix(scale=2)
