"""What a pool accepts as imputations of one model, and what it refuses."""

import warnings

import numpy as np
import pytest
from helpers import quiet
from illness_death import trial

import lbsurv
from lbsurv.api.imputations import FREE_OPTIONS
from lbsurv.fitting.options import USERS_ARGUMENTS

FRAME = trial(150).assign(ward=np.arange(150) % 10 + 1, patient=np.arange(150), last=50.0)
FRAME["first"] = FRAME["os"] / 10
FORMULA = "Surv(os, died) ~ drug + age"


def fit(frame=FRAME, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return lbsurv.fit(FORMULA, frame, **{"family": "weibull", **options})


def average(families, frame=FRAME, **options):
    return quiet(lbsurv.average, FORMULA, frame, families, **options)


# For each option, what both fits are given, and the value that only one of them gets.
DIFFERENCES = {
    "family": ({"family": lbsurv.families.spline("odds", 1)}, lbsurv.families.spline("odds", 2)),
    "effect": ({}, "hazard"),
    "cure": ({}, True),
    "cure_type": ({"cure": True}, "nonmixture"),
    "ancillary": ({"ancillary": {"sigma": "age"}}, {"sigma": "I(age * age)"}),
    "frailty_type": ({"frailty": "ward", "frailty_type": "gamma"}, "lognormal"),
    "fixed": ({"fixed": {"sigma": 1}}, {"sigma": 0.9}),
    "bounds": ({}, {"sigma": (0.1, 5)}),
    "shrink": ({"shrink": 1}, 2),
    "penalty": ({"family": "ew"}, 0.5),
    "weights": ({}, "ward"),
    "entry": ({}, "first"),
    "groups": ({}, "ward"),
    "id": ({}, "patient"),
    "background": ({}, "expected"),
    "right_truncation": ({}, "last"),
    "frailty": ({}, "ward"),
    "resolution": ({"resolution": 0.01}, 0.02),
    "exposure": ({}, "cumulative"),
    "recurrent": ({"id": "patient"}, True),
    "cov_type": ({}, "robust"),
}


@pytest.mark.parametrize("name", [name for name in USERS_ARGUMENTS if name not in FREE_OPTIONS])
def test_fits_that_differ_in_any_option_are_refused(name):
    shared, value = DIFFERENCES[name]
    with pytest.raises(lbsurv.InputError, match=f"differs from fits.0. in its {name}"):
        lbsurv.pool([fit(**shared), fit(**shared | {name: value})])


def test_adjusted_errors_are_not_pooled_with_plain_ones():
    with pytest.raises(lbsurv.InputError, match="cov_type"):
        lbsurv.pool([fit(family="gengamma", cov_type=each) for each in (None, "nonrobust")])


def test_a_cut_off_in_the_formula_must_be_the_same():
    fits = []
    for cut in (55, 65):  # noqa: B007
        fits.append(lbsurv.fit("Surv(os, died) ~ I(age > cut)", FRAME, "weibull"))
    with pytest.raises(lbsurv.InputError, match="value of cut"):
        lbsurv.pool(fits)


def test_averages_must_have_the_same_members():
    first = average({"a": "weibull", "b": "lognormal"})
    others = {
        "families": average({"a": "weibull", "c": "lognormal"}),
        "family for 'b'": average({"a": "weibull", "b": "loglogistic"}),
        "shrink for": average({"a": "weibull", "b": "lognormal"}, shrink=True),
        "kind": fit(),
    }
    for name, other in others.items():
        with pytest.raises(lbsurv.InputError, match=f"in its {name}"):
            lbsurv.pool([first, other])


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"os": FRAME["os"] * 12}, "times in fits.1. are 12 times"),
        ({"os": (FRAME["os"] * 365.25).round() + 1}, "times|outcomes"),
        ({"age": FRAME["age"] / 10}, "'age' in fits.1. are 0.1 times"),
        ({"os": FRAME["pfs"], "died": FRAME["progressed"]}, "in one direction"),
        ({"os": FRAME["os"].to_numpy()[::-1]}, "little in common"),
        ({"died": ~FRAME["died"]}, "outcomes in fits.1. differ"),
    ],
)
def test_another_unit_or_outcome_is_refused(changes, message):
    with pytest.raises(lbsurv.InputError, match=message):
        lbsurv.pool([fit(), fit(FRAME.assign(**changes))])


def test_events_that_only_one_frame_counts_are_announced():
    with pytest.warns(lbsurv.DataWarning, match="in one direction"):
        lbsurv.pool([fit(), fit(FRAME.assign(died=FRAME["died"] & (FRAME.index < 70)))])


def with_imputed_deaths(seed):
    further = np.random.default_rng(seed).exponential(4, len(FRAME))
    return FRAME.assign(os=FRAME["os"] + further * ~FRAME["died"], died=True)


@pytest.mark.parametrize("family", ["weibull", "spline_hazard"])
def test_imputed_outcomes_pool_whatever_their_seeds_and_files(family, tmp_path):
    fits = [fit(with_imputed_deaths(seed), family=family, seed=seed) for seed in range(3)]
    fits[1].save(tmp_path / "fit.json")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        pooled = lbsurv.pool([fits[0], lbsurv.load(tmp_path / "fit.json"), fits[2]])
    mean = np.mean([each.params["drug"] for each in fits])
    assert pooled.summary_frame().loc["drug", "coef"] == pytest.approx(mean)


def test_the_usual_members_pool_although_the_data_shrink_some(tmp_path):
    early = FRAME.assign(died=FRAME["died"] & (FRAME["os"] < 3))
    first = average(None, early)
    first.save(tmp_path / "average.json")
    second = average(None, early.assign(died=early["died"] | (early["os"] == early["os"].max())))
    assert first._fit.steadied != second._fit.steadied
    assert len(lbsurv.pool([first, second, lbsurv.load(tmp_path / "average.json")]).fits) == 3
    with pytest.raises(lbsurv.InputError, match="effect"):
        lbsurv.pool([first, average(None, early, effect="hazard")])


@pytest.mark.parametrize("recode", [np.log, lambda x: 3 - x])
def test_a_recoded_covariate_is_no_imputation(recode):
    rng = np.random.default_rng(1)
    frame = {"t": rng.weibull(2, 80), "x": rng.integers(1, 3, 80) * 1.0}
    fits = [
        lbsurv.fit("Surv(t) ~ x", f, "weibull") for f in (frame, frame | {"x": recode(frame["x"])})
    ]
    with pytest.raises(lbsurv.InputError, match="Code them alike"):
        lbsurv.pool(fits)
