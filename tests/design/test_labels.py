"""Labels stay distinct however long they are, and codes and units are not taken for others."""

import datetime
import hashlib
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from advice import code_after, refusal, warnings_of
from helpers import fit

import lbsurv

RNG = np.random.default_rng(3)
UNIT = np.arange(90) // 3
DATA = pd.DataFrame({"x": np.arange(90) % 2, "unit": UNIT, "g": UNIT % 3})
DATA["t"] = RNG.weibull(1.5, 90) * RNG.lognormal(0, 0.7, 30)[UNIT]
LABELS = {
    "decimals of 18 digits": lambda i: Decimal(10**17 + i),
    "decimals of 20 digits": lambda i: Decimal(10**19 + i) + Decimal("0.000"),
    "long fractions": lambda i: 1 + Decimal(i) / 10**22,
    "uint64": lambda i: np.uint64(10**19 + i),
    "20 digits": lambda i: 89014103211118510720 + i,
    "both signs": lambda i: (-1) ** i * (2**70 + i),
    "hashes as numbers": lambda i: 2**255 + i,
    "hashes": lambda i: hashlib.sha1(bytes([i])).digest(),
    "uuids": lambda i: uuid.UUID(int=2**100 + i),
    "dates": lambda i: pd.Timestamp("2025-01-01") + pd.Timedelta(days=i),
}
each_kind = pytest.mark.parametrize("label", LABELS.values(), ids=list(LABELS))
each_number = pytest.mark.parametrize("label", list(LABELS.values())[:7], ids=list(LABELS)[:7])


def relabelled(label, column="unit", frame=DATA):
    return frame.assign(**{column: [label(int(i)) for i in frame[column]]})


@each_kind
@pytest.mark.filterwarnings("error")
def test_clusters_stay_distinct(label, tmp_path):
    options = {"effect": "hazard", "frailty": "unit"}
    plain = fit("Surv(t) ~ x", DATA, "weibull", **options)
    fit("Surv(t) ~ x", relabelled(label), "weibull", **options).save(tmp_path / "fit.json")
    res = lbsurv.load(tmp_path / "fit.json")
    np.testing.assert_allclose(res.params, plain.params, rtol=1e-6)
    expected = plain.predict({"x": 1}, "survival", times=1, cluster=7)
    np.testing.assert_allclose(
        res.predict({"x": 1}, "survival", 1, cluster=label(7)), expected, 1e-6
    )


@each_kind
def test_groups_and_subjects_stay_distinct(label):
    robust = fit("Surv(t) ~ x", relabelled(label), "weibull", groups="unit")
    np.testing.assert_allclose(robust.bse, fit("Surv(t) ~ x", DATA, "weibull", groups="unit").bse)
    one_each = relabelled(label, frame=DATA.assign(unit=range(90)))
    assert fit("Surv(t) ~ x", one_each, "weibull", id="unit").nobs == 90


@each_number
def test_levels_stay_distinct(label):
    frame = relabelled(label, "g")
    third = label(2)  # noqa: F841
    for terms, plain in (
        ("C(g)", "C(g)"),
        ("ridge(C(g))", "ridge(C(g))"),
        ("I(g == third)", "I(g == 2)"),
    ):
        res = lbsurv.fit(f"Surv(t) ~ {terms}", frame, "weibull")
        expected = fit(f"Surv(t) ~ {plain}", DATA, "weibull").predict(DATA[6:7], "quantile", q=0.5)
        np.testing.assert_allclose(res.predict(frame[6:7], "quantile", q=0.5), expected, rtol=1e-4)


@each_number
def test_causes_and_stays_stay_distinct(label):
    assert len(lbsurv.fit_modes("Surv(t) ~ 1", relabelled(label, "g"), "g").fits) == 3
    first = pd.DataFrame(
        {"id": range(90), "from": "well", "to": "ill", "entry": 0.0, "exit": DATA["t"]}
    )
    second = first.assign(
        **{"from": "ill"}, to="dead", entry=DATA["t"], exit=DATA["t"] + DATA["t"][::-1].values
    )
    stays = relabelled(label, "id", pd.concat([first, second], ignore_index=True))
    model = lbsurv.fit_multistate("~ 1", stays, "exponential", id="id")
    assert [res.n_events for res in model.fits.values()] == [90, 90]


def test_long_ids_beside_a_gap_stay_distinct():
    ids = [None, *(2**60 + int(i) for i in UNIT[1:])]
    expected = fit("Surv(t) ~ x", DATA[1:], "weibull", groups="unit").bse
    in_dict, _ = warnings_of(fit, "Surv(t) ~ x", {**DATA, "unit": ids}, "weibull", groups="unit")
    as_argument, _ = warnings_of(fit, "Surv(t) ~ x", DATA, "weibull", groups=ids)
    np.testing.assert_allclose([in_dict.bse, as_argument.bse], [expected, expected])


def test_ids_of_other_libraries_stay_distinct():
    polars = pytest.importorskip("polars")
    expected = fit("Surv(t) ~ x", DATA, "weibull", groups="unit").bse
    for dtype in (polars.UInt64, polars.Int128, polars.Decimal(22, 0)):
        ids = polars.Series("unit", [10**19 + int(i) for i in UNIT], polars.UInt64).cast(dtype)
        frame = polars.DataFrame(DATA.to_dict("list")).with_columns(ids)
        for table in [frame] if dtype == polars.Int128 else [frame, frame.to_arrow()]:
            np.testing.assert_allclose(
                fit("Surv(t) ~ x", table, "weibull", groups="unit").bse, expected
            )


def test_ids_that_came_as_rounded_floats_are_warned_of(tmp_path):
    relabelled(lambda i: 10**17 + i).to_csv(tmp_path / "ids.csv", index=False)
    rounded = pd.read_csv(tmp_path / "ids.csv", dtype=float)
    _, said = warnings_of(fit, "Surv(t) ~ x", rounded, "weibull", groups="unit")
    code = code_after("as with", said).replace("...", "path")
    mended = eval(code, {"read_csv": pd.read_csv, "path": tmp_path / "ids.csv"})
    res = fit("Surv(t) ~ x", mended, "weibull", groups="unit")
    np.testing.assert_allclose(res.bse, fit("Surv(t) ~ x", DATA, "weibull", groups="unit").bse)


def test_long_decimals_are_still_numbers():
    frame = DATA.assign(z=[Decimal(i) / 7 for i in range(90)])
    res = fit("Surv(t) ~ z + I(z > 5)", frame, "weibull")
    same = fit("Surv(t) ~ z + I(z > 5)", frame.astype({"z": float}), "weibull")
    assert res.params.equals(same.params)


def events_by_cause(modes):
    return {cause: res.n_events for cause, res in modes.fits.items()}


@pytest.mark.parametrize("dtype", [int, float, "category"])
def test_the_column_of_causes_can_be_the_event(dtype):
    frame = DATA.assign(status=DATA["g"].astype(dtype))
    modes, said = warnings_of(lbsurv.fit_modes, "Surv(t, status) ~ 1", frame, "status")
    assert (events_by_cause(modes), said) == ({1: 30, 2: 30}, "")

    failed = frame[DATA["g"] > 0]
    for cause in ("status", failed["status"].to_numpy()):
        modes, said = warnings_of(lbsurv.fit_modes, "Surv(t, status) ~ 1", failed, cause)
        assert events_by_cause(modes) == {1: 30, 2: 30}
        assert "every unit is taken to have failed" in said


def test_codes_that_may_be_causes_are_warned_of():
    frame = DATA.assign(mode=DATA["x"] + 1, part=np.where(DATA["x"], "seal", "wear"))
    _, said = warnings_of(fit, "Surv(t, mode) ~ 1", frame, "weibull")
    assert fit(f"Surv(t, {code_after('the event as', said)}) ~ 1", frame, "weibull").n_events == 90

    frame = frame.rename(columns={"mode": "status"})
    _, said = warnings_of(lbsurv.fit_modes, "Surv(t, status) ~ 1", frame, "part")
    modes = lbsurv.fit_modes(f"Surv(t, {code_after('the event as', said)}) ~ 1", frame, "part")
    assert events_by_cause(modes) == {"seal": 45, "wear": 45}


CELSIUS = np.repeat([100.0, 125.0, 150.0], 30)
HOURS = 1e-6 * np.exp(0.7 / 8.617e-5 / (CELSIUS + 273.15)) * RNG.weibull(2, 90)


@pytest.mark.parametrize("law", ["arrhenius", "eyring"])
@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("kelvin", CELSIUS + 273.15),
        ("temp", CELSIUS + 273.15),
        ("Temp (K)", CELSIUS + 273.15),
        ("tempF", CELSIUS * 1.8 + 32),
    ],
)
def test_another_unit_of_temperature_is_warned_of(law, name, values):
    test = {"hours": HOURS, name: values, "celsius": CELSIUS}
    _, said = warnings_of(fit, f"Surv(hours) ~ {law}(`{name}`)", test, "weibull")
    res, said = warnings_of(fit, f"Surv(hours) ~ {code_after('write', said)}", test, "weibull")
    assert not said
    np.testing.assert_allclose(
        res.params, fit(f"Surv(hours) ~ {law}(celsius)", test, "weibull").params, 1e-6
    )


def test_a_hot_test_that_is_named_celsius_is_not_warned_of():
    test = {"hours": HOURS, "temp_celsius": CELSIUS + 400, "T_K": CELSIUS - 20}
    assert not warnings_of(fit, "Surv(hours) ~ arrhenius(temp_celsius)", test, "weibull")[1]
    assert "kelvin" in warnings_of(fit, "Surv(hours) ~ arrhenius(T_K)", test, "weibull")[1]


@pytest.mark.parametrize(
    ("term", "right", "wrong"), [("c", 40, 313.15), ("k - 273.15", 313.15, 40)]
)
def test_a_new_temperature_in_the_other_unit_is_warned_of(term, right, wrong):
    res = fit(
        f"Surv(hours) ~ arrhenius({term})",
        {"hours": HOURS, "c": CELSIUS, "k": CELSIUS + 273.15},
        "weibull",
    )
    assert not warnings_of(res.predict, {term[0]: right}, "quantile", q=0.1)[1]
    assert "unit of the fitted" in warnings_of(res.predict, {term[0]: wrong}, "quantile", q=0.1)[1]


def test_labels_and_a_number_cannot_share_a_long_column():
    assert "column of its own" in refusal(
        fit, "Surv(t) ~ unit", relabelled(LABELS["20 digits"]), groups="unit"
    )


@pytest.mark.parametrize("label", [LABELS["hashes"], LABELS["uuids"], lambda i: ("ward", i)])
def test_hashes_and_tuples_are_levels_and_causes(label):
    frame = relabelled(label, "g")
    assert fit("Surv(t) ~ C(g)", frame, "weibull").llf == pytest.approx(
        fit("Surv(t) ~ C(g)", DATA, "weibull").llf
    )
    assert set(lbsurv.fit_modes("Surv(t) ~ 1", frame, "g").fits) == set(frame["g"])


def test_celsius_that_is_converted_as_if_it_were_kelvin_is_warned_of():
    test = {"hours": HOURS, "temp": CELSIUS}
    assert (
        "subtract nothing"
        in warnings_of(fit, "Surv(hours) ~ arrhenius(temp - 273.15)", test, "weibull")[1]
    )


@pytest.mark.parametrize(
    "label", [lambda i: Decimal(i) / 10, lambda i: datetime.date(2025, 1, 1 + i)]
)
def test_a_cause_can_be_named_by_the_value_that_was_given(label):
    modes = lbsurv.fit_modes("Surv(t) ~ 1", relabelled(label, "g"), "g")
    expected = lbsurv.fit_modes("Surv(t) ~ 1", DATA, "g").gain(1, 0.5).summary_frame()
    np.testing.assert_allclose(modes.gain(label(1), 0.5).summary_frame(), expected)
