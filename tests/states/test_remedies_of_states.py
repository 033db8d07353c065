"""Each remedy that a multi-state model shows as code gives the intended result."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from illness_death import COLUMNS, DEAD, ILL, WELL, stays, trial

import lbsurv

pytestmark = pytest.mark.filterwarnings("error::lbsurv.DataWarning")
TRIAL = trial().assign(ward=lambda d: d.index % 40, ill=lambda d: d["pfs"] < d["os"])
LATER = TRIAL.query("ill").eval("length = os - pfs")


def fit(frame, formula="1", family="exponential", **options):
    return lbsurv.fit_multistate(formula, frame, family, **options)


def exponential(formula, frame=TRIAL):
    return lbsurv.fit(formula, frame, "exponential")


def refused(words):
    return pytest.raises(lbsurv.InputError, match=words)


@cache
def model():
    return fit(TRIAL, "drug", **COLUMNS)


def rate(pair, drug):
    return np.exp(-model().fits[pair].params @ [1, drug])


def test_status_joins_a_row_for_each_transition():
    rows = stays().assign(moved=lambda d: d["to"].notna() & (d["to"] != d["from"]))
    doubled = pd.concat([rows, rows.assign(to="dead", moved=False)], ignore_index=True)
    with refused("name its column with status="):
        fit(doubled)
    assert fit(doubled, status="moved").llf == pytest.approx(fit(stays()).llf)


def test_status_or_an_empty_destination_marks_censored_stays():
    rows = stays().assign(moved=lambda d: d["to"].notna() & (d["to"] != d["from"]))
    rows["to"] = rows["to"].where(rows["moved"], "dead")
    with pytest.warns(lbsurv.DataWarning, match="leave their 'to' empty .* status="):
        fit(rows)
    for mended in (fit(rows, status="moved"), fit(rows.assign(to=rows["to"].where(rows["moved"])))):
        assert mended.llf == pytest.approx(fit(stays()).llf)


def test_absorbing_says_which_states_can_be_left():
    rows = stays().drop([4, 8, 6])
    with refused("say with absorbing="):
        fit(rows)
    assert fit(rows, absorbing="dead").transitions.loc["ill", "well"] == 1


def test_the_arguments_of_a_trial_and_of_its_transitions():
    with refused(r"as in \('os', 'died'\)"):
        fit(TRIAL, progression="pfs", death="os")
    with refused("as in '~ drug'"):
        fit(TRIAL, "Surv(os) ~ drug", **COLUMNS)
    assert fit(TRIAL, "~ drug", **COLUMNS).transitions[DEAD].sum() == TRIAL["died"].sum()
    with refused("pass family='average'"):
        fit(TRIAL, families=["exponential"], **COLUMNS)
    averaged = fit(TRIAL, "drug", "average", families=["exponential"], **COLUMNS)
    assert averaged.llf == pytest.approx(model().llf)


def test_background_goes_to_the_deaths_and_then_takes_a_life_table():
    table = {"life_table": pd.Series([0.01], [0]), "age": 60}
    frame = TRIAL.assign(expected=0.01)
    with refused("give it in family="):
        fit(frame, background="expected", **COLUMNS)
    with refused("No transition was fitted with background="):
        model().predict({"drug": 0}, times=3, **table)
    excess = {"family": "exponential", "background": "expected"}
    families = {(WELL, ILL): "exponential", (WELL, DEAD): excess, (ILL, DEAD): excess}
    whole = fit(frame, "drug", families, **COLUMNS).predict({"drug": 0}, times=3, **table)
    # A constant expected hazard only shifts an exponential's rate.
    np.testing.assert_allclose(whole, model().predict({"drug": 0}, times=3), 1e-4)


def test_groups_stand_in_for_a_frailty_and_one_fit_gives_joint_errors():
    with warnings.catch_warnings(), refused("Use groups="):
        warnings.simplefilter("ignore")
        fit(TRIAL, frailty="ward", **COLUMNS)
    with pytest.warns(lbsurv.FitWarning, match=r"use fit\(\)"):
        grouped = fit(TRIAL, groups="ward", **COLUMNS)
    assert {result.cov_type for result in grouped.fits.values()} == {"cluster"}
    joint = lbsurv.fit("Surv(pfs, progressed) ~ 1", TRIAL, "exponential", groups="ward")
    free = joint.predict({}, "survival", 3).iloc[0, 0]
    assert free == pytest.approx(grouped.predict(times=3)[WELL].item(), 1e-5)


@pytest.mark.parametrize("clock, other", [("forward", "reset"), ("reset", "forward")])
def test_fits_on_the_other_clock_are_mended_either_way(clock, other):
    first = exponential("Surv(pfs, ill) ~ 1")
    later = {
        "forward": exponential("Surv(pfs, os, died) ~ 1", LATER),
        "reset": exponential("Surv(length, died) ~ 1", LATER),
    }

    def join(fitted_on, clock):
        return lbsurv.multistate({(WELL, ILL): first, (ILL, DEAD): later[fitted_on]}, clock)

    with pytest.warns(lbsurv.DataWarning, match=f"Pass clock='{other}', or fit"):
        join(other, clock)
    np.testing.assert_allclose(*(join(c, c).predict(times=3) for c in (clock, other)), 1e-5)


def test_newdata_stands_in_for_subjects_that_the_fits_do_not_show():
    fits = {
        (WELL, ILL): exponential("Surv(pfs, ill) ~ 1"),
        (ILL, DEAD): exponential("Surv(length, died) ~ drug", LATER),
    }
    joined = lbsurv.multistate(fits, "reset")
    with refused("lack drug; pass newdata"):
        joined.predict(times=3)
    well = joined.predict({"drug": 1}, times=3)[WELL].item()
    assert well == pytest.approx(np.exp(-3 * TRIAL["ill"].sum() / TRIAL["pfs"].sum()), 1e-5)
    dying = fits[ILL, DEAD]
    cycle = lbsurv.multistate({(WELL, ILL): dying, (ILL, WELL): dying}, "reset")
    with pytest.warns(lbsurv.DataWarning, match="Pass the subjects as newdata"):
        cycle.predict(times=3)
    back = (1 + np.exp(-6 * rate((ILL, DEAD), 1))) / 2
    assert cycle.predict({"drug": 1}, times=3)[WELL].item() == pytest.approx(back, 1e-4)


def test_the_arguments_of_a_question():
    treated = {"drug": 1}
    dying = rate((ILL, DEAD), 1)
    with refused("needs times="):
        model().predict(treated)
    with refused("Add given to them"):
        model().predict(treated, times=1, start=ILL, given=2)
    alive = model().predict(treated, times=1 + 2, start=ILL, given=2)[ILL].item()
    assert alive == pytest.approx(np.exp(-dying))
    with refused("goes with which='time_in_state'"):
        model().predict(treated, times=200, start=ILL, discount=0.1)
    years = model().predict(treated, "time_in_state", 200, start=ILL, discount=0.1)[ILL].item()
    assert years == pytest.approx(1 / (dying + 0.1), 1e-5)
    with refused("as in {'progression-free': 0.8, 'progressed': 0.8}"):
        model().predict(treated, times=1, state_values=[0.8])
    total = model().predict(treated, times=1, start=ILL, state_values={WELL: 0.8, ILL: 0.8})
    assert total["total"].item() == pytest.approx(0.8 * np.exp(-dying))


def test_a_ratio_comes_from_draws_and_a_difference_from_its_argument():
    asked = {"times": 2, "start": ILL}
    alive = np.exp([-2 * rate((ILL, DEAD), drug) for drug in (0, 1)])
    with refused(r"difference=True, or divide .* params=model.sample_params\(\)"):
        model().standardize("drug", ratio=True, **asked)
    gain = model().standardize("drug", difference=True, **asked).predicted[ILL].item()
    assert gain == pytest.approx(alive[1] - alive[0], 1e-5)
    with refused(r"this model's sample_params\(\)"):
        model().standardize("drug", params=model().fits[ILL, DEAD].sample_params(2), **asked)
    draws = model().standardize("drug", params=model().sample_params(400), **asked)[ILL]
    ratios = draws.xs(1, level="drug") / draws.xs(0, level="drug")
    assert ratios.median() == pytest.approx(alive[1] / alive[0], 0.05)
