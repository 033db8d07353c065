"""Calendar time in a life table, and mismatched units."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import DRUG, fit

import lbsurv

ROW, DAYS = {"drug": 1}, 365.25


def rate(age):
    return 3e-5 * np.exp(0.095 * np.floor(age))


def cohort(per_year=1.0, looked_up=True):
    """Times are in a unit of which a year has `per_year`."""
    rng = np.random.default_rng(2)
    age, drug = rng.uniform(50, 80, 400), rng.integers(0, 2, 400)
    life = 8 * np.exp(0.4 * drug) * rng.weibull(0.9, 400)
    life = np.minimum(life, rng.exponential(1 / rate(age + 3)))
    years = life.clip(max=8)
    hazard = rate(age + years) * (1 if looked_up else rng.uniform(0.9, 1.1, 400)) / per_year
    return pd.DataFrame({"time": years * per_year, "cens": life < 8, "drug": drug, "bh": hazard})


BY_AGE = pd.Series(rate(np.arange(110)))
BY_YEAR = pd.MultiIndex.from_product(
    [range(110), range(2000, 2031)], names=["age", "year"]
).to_frame(False)
BY_YEAR["hazard"] = rate(BY_YEAR["age"]) * 0.98 ** (BY_YEAR["year"] - 2000)


@pytest.mark.parametrize("per_year", [1, DAYS])
@pytest.mark.parametrize(
    ("age", "year", "given"),
    [(70, 2005, 2005), (61.3, 2020.5, 2020.5), (70, 2005.2, pd.Timestamp("2005-03-15"))],
)
def test_the_calendar_year_advances_with_age(age, year, given, per_year):
    res = fit(DRUG, cohort(per_year), "weibull", background="bh")
    steps = (np.arange(200_000) + 0.5) / 10_000
    hazards = rate(age + steps) * 0.98 ** (np.minimum(np.floor(year + steps), 2030) - 2000)
    row, table = ROW | {"year": given}, {"life_table": BY_YEAR, "age": age, "age_unit": per_year}
    for which, right in (("cumhazard", hazards.sum() / 10_000), ("hazard", hazards[-1] / per_year)):
        time = steps[-1] * per_year
        added = res.predict(row, which, time, **table) - res.predict(row, which, time)
        assert added.iat[0, 0] == pytest.approx(right, rel=1e-4)
    with pytest.raises(lbsurv.InputError, match="year is outside"):
        res.predict(row | {"year": 1990}, **table)


def test_a_year_of_birth_stays_and_an_unclear_year_is_announced():
    res = fit(DRUG, cohort(), "weibull", background="bh")

    def median(name):
        table = BY_YEAR.rename(columns={"year": name})
        return res.predict(ROW | {name: 2000}, life_table=table, age=70).iloc[0]

    with warnings.catch_warnings(action="error"):
        assert median("birth_year") == res.predict(ROW, life_table=BY_AGE, age=70).iloc[0]
    with pytest.warns(lbsurv.DataWarning, match="'jahr' is held fixed"):
        median("jahr")


@pytest.mark.parametrize("factor", [12, 52, DAYS, 1 / 52, 1 / DAYS])
def test_expected_hazards_in_another_unit_are_announced(factor):
    with pytest.warns(lbsurv.DataWarning, match="background hazard 'bh'"):
        fit(DRUG, cohort().assign(bh=lambda d: d["bh"] * factor), "weibull", background="bh")


def test_lives_followed_from_birth_raise_no_false_alarm():
    ages = np.arange(0, 130, 0.01)
    life = np.interp(
        np.random.default_rng(0).exponential(size=300), np.cumsum(rate(ages)) / 100, ages
    )
    with warnings.catch_warnings(action="error"):
        fit("Surv(t) ~ 1", {"t": life, "bh": rate(life)}, "exponential", background="bh")


@pytest.mark.parametrize("looked_up", [True, False])
@pytest.mark.parametrize(
    ("per_year", "options"),
    [
        (DAYS, {}),
        (12, {}),
        (1, {"age_unit": DAYS}),
        (DAYS, {"age_unit": 12}),
        (DAYS, {"age_unit": DAYS, "age": 70 * DAYS}),
        (DAYS, {"age_unit": DAYS, "life_table": BY_AGE / DAYS}),
        (DAYS, {"life_table": (BY_AGE / DAYS).set_axis(BY_AGE.index * DAYS)}),
        (1, {"life_table": BY_AGE * 1000}),
    ],
)
def test_a_life_table_in_another_unit_is_caught(per_year, options, looked_up):
    res = fit(DRUG, cohort(per_year, looked_up), "weibull", background="bh")
    right = {"life_table": BY_AGE, "age": 70, "age_unit": per_year}
    with warnings.catch_warnings(action="error"):
        res.predict(ROW, **right)
        res.predict(ROW, **right | {"age": 20 if looked_up else 50})
        with pytest.raises((lbsurv.InputError, lbsurv.DataWarning), match="life table") as caught:
            res.predict(ROW, **right | {"age_unit": 1} | options)
    assert "age_unit" not in options or "age_unit=" not in str(caught.value)
