import contextlib
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import fit, simulate

import lbsurv

FORMULA = "Surv(time, cens) ~ x + site"
FRAME = simulate(n=80)


def weibull(formula=FORMULA, frame=FRAME, **options):
    return lbsurv.fit(formula, frame, "weibull", **options)


def changed(column, row, value):
    values = FRAME[column].tolist()
    values[row] = value
    return FRAME.assign(**{column: values})


BASE = weibull()
SAME_DATA = {
    "boolean events": FRAME.astype({"cens": bool}),
    "nullable boolean": FRAME.astype({"cens": "boolean"}),
    "categorical events": FRAME.astype({"cens": "category"}),
    "events 1 and 2": FRAME.assign(cens=FRAME["cens"] + 1),
    "nullable": FRAME.convert_dtypes(),
    "arrow": FRAME.convert_dtypes(dtype_backend="pyarrow"),
    "arrow dictionary": FRAME.astype(
        {"site": pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))}
    ),
    "string": FRAME.astype({"site": "string"}),
    "objects": FRAME.astype(object),
    "decimals": FRAME.assign(x=[decimal.Decimal(v) for v in FRAME["x"]]),
    "unused level": FRAME.assign(site=pd.Categorical(FRAME["site"], ["none", "a", "b", "c"])),
    "timedelta": FRAME.assign(time=pd.to_timedelta(FRAME["time"], unit="D")),
    "duplicated index": FRAME.set_axis([7] * 80),
    "multi-index": FRAME.set_index(["drug", "life"]),
    "dict": FRAME.to_dict("list"),
    "polars": pl.DataFrame(FRAME.to_dict("list")),
    "polars enum": pl.DataFrame(FRAME.to_dict("list")).cast(
        {"site": pl.Enum(["a", "b", "c"]), "cens": pl.Boolean}
    ),
    "arrow table": pa.table(FRAME.to_dict("list")),
}


@pytest.mark.parametrize("name", SAME_DATA)
def test_any_container_or_dtype_gives_the_same_fit(name, tmp_path):
    weibull(frame=SAME_DATA[name]).save(tmp_path / "fit.json")
    res = lbsurv.load(tmp_path / "fit.json")
    assert res.params.to_dict() == pytest.approx(BASE.params.to_dict())
    assert res.predict(SAME_DATA[name]).to_numpy() == pytest.approx(BASE.predict().to_numpy())


@pytest.mark.parametrize(
    ("name", "note"),
    [("events 1 and 2", "2 = event"), ("timedelta", "days"), ("unused level", "none")],
)
def test_interpretations_are_announced(name, note):
    assert note in str(weibull(frame=SAME_DATA[name]).summary())


def test_expressions_and_odd_names():
    start = pd.Timestamp("2020-01-01", tz="Europe/Paris")
    frame = pd.DataFrame(
        {
            "start": start,
            "last seen": start + pd.to_timedelta(FRAME["time"], unit="D"),
            "état": np.where(FRAME["cens"], "dead", "alive"),
            "µg": FRAME["x"],
            "study site": FRAME["site"],
        }
    )
    for terms in (
        "µg + `study site`",
        "center(µg) + C(`study site`)",
        "I(µg * 2) + Q('study site')",
        ".",
    ):
        res = weibull(f"Surv(`last seen` - start, état == 'dead') ~ {terms}", frame)
        assert res.llf == pytest.approx(BASE.llf)
        assert res.predict(frame).to_numpy() == pytest.approx(BASE.predict().to_numpy())
    assert weibull("Surv(event=cens, time=time) ~ x + site").llf == BASE.llf


def test_a_covariate_may_be_called_a_or_sigma():
    res = fit(
        "Surv(time, cens) ~ a + sigma",
        FRAME.rename(columns={"x": "a", "drug": "sigma"}),
        fixed={"bpm.a": 2},
    )
    assert list(res.params.index) == ["Intercept", "a", "sigma", "bpm.sigma", "bpm.a", "b"]
    assert res.published_params["estimate"]["a"] == pytest.approx(2)


def test_transforms_interactions_and_callers_variables():
    knots = [-0.5, 0.5]  # noqa: F841

    def bend(values):
        return np.abs(values)

    terms = "bs(x, knots=knots) + site * drug + bend(x):drug + poly(life, 2)"
    res = lbsurv.fit(f"Surv(time, cens) ~ {terms}", FRAME, "weibull")
    assert res.predict(FRAME[5:8]).to_numpy() == pytest.approx(res.predict()[5:8].to_numpy())
    assert res.wald_test_terms().table["df_constraint"].tolist() == [1, 5, 2, 1, 2, 2, 1]


def test_small_integers_do_not_overflow_in_a_transform():
    frame = FRAME.assign(age=(50 + 10 * FRAME["x"]).round())
    formula = "Surv(time, cens) ~ I(age ** 2)"
    assert weibull(formula, frame.astype({"age": "int8"})).llf == weibull(formula, frame).llf


def test_rows_are_dropped_once_across_formulas_and_before_transforms():
    frame = FRAME.assign(w=1.0).set_axis(np.arange(80) // 2)
    for row, column in enumerate(["x", "drug", "site", "cens", "w"]):
        frame[column] = frame[column].mask(np.arange(80) == 2 * row)
    options = {"ancillary": {"sigma": "drug"}, "weights": "w"}
    with pytest.warns(lbsurv.DataWarning, match="Dropped 5 of 80 rows"):
        res = weibull("Surv(time, cens) ~ scale(x) + site", frame, **options)
    complete = weibull("Surv(time, cens) ~ scale(x) + site", frame.dropna(), **options)
    assert res.params.to_dict() == pytest.approx(complete.params.to_dict())
    assert (res.nobs, res.n_dropped) == (75, 5)
    assert "Dropped 5" in str(res.summary())
    assert res.residuals().index.equals(frame.dropna().index)
    predicted = res.predict(frame)
    assert predicted.index.equals(frame.index)
    assert np.flatnonzero(predicted.isna()).tolist() == [0, 2, 4]
    with pytest.raises(lbsurv.InputError, match="missing from 'x' in row 0"):
        weibull("Surv(time) ~ x", frame, missing="raise")


@pytest.mark.parametrize(
    ("formula", "frame", "options", "message"),
    [
        ("Surv(time, cens) ~ drgu", FRAME, {}, "'drgu'.*Did you mean 'drug'"),
        ("Surv(tiem, cens) ~ x", FRAME, {}, "'tiem'.*Did you mean 'time'"),
        ("Surv(time, cens) ~ log(xx)", FRAME, {}, "'xx'"),
        ("time ~ x", FRAME, {}, "Surv"),
        ("Surv(time, cens)", FRAME, {}, "~"),
        ("Surv(time, cens) ~ x +", FRAME, {}, "Cannot read"),
        ("Surv(time, cens, type='interval') ~ x", FRAME, {}, "interval2"),
        ("Surv(time, cens) ~ strata(site)", FRAME, {}, "ancillary"),
        ("Surv(time, cens) ~ drug:offset(x)", FRAME, {}, "term of its own"),
        (FORMULA, changed("time", 3, 0), {}, "'time' is at or below 0 in row 3"),
        (FORMULA, changed("time", 3, np.inf), {}, "'time' is infinite.* row 3"),
        (FORMULA, changed("x", 4, -np.inf), {}, "'x' is infinite.* row 4"),
        ("Surv(time, cens) ~ log(x)", FRAME, {}, r"'log\(x\)' is infinite or undefined in rows"),
        (FORMULA, changed("cens", 5, 9), {}, "'cens' has the unknown code 9 in row 5"),
        (
            FORMULA,
            FRAME.assign(cens=np.where(FRAME["cens"], "dead", "alive")),
            {},
            "cens == 'dead'",
        ),
        ("Surv(time, site == 'A') ~ x", FRAME, {}, "no events"),
        ("Surv(time, site == 'a') ~ x", changed("site", 6, "A"), {}, "both 'a' and 'A'.* row 6"),
        (FORMULA, changed("site", 6, "a "), {}, "both 'a' and 'a '.* row 6"),
        (
            FORMULA,
            FRAME.assign(x=[f"{v:.2f}".replace(".", ",") for v in FRAME["x"]]),
            {},
            "'x' holds numbers written as text.*decimal",
        ),
        (
            FORMULA,
            FRAME.assign(time=[f" {v}" for v in FRAME["time"]]),
            {},
            "'time' holds numbers written as text",
        ),
        (FORMULA, changed("x", 7, "n/a"), {}, "'x' mixes text.*'n/a' in row 7"),
        (FORMULA, FRAME.assign(x=pd.Timestamp("2020")), {}, "'x' holds dates"),
        (FORMULA, FRAME.assign(time=2.0, cens=1), {}, "identical"),
        (FORMULA, FRAME.assign(x=0.1), {}, "'x' is constant"),
        (FORMULA, FRAME.assign(site="a"), {}, "'site' has the one level"),
        (
            "Surv(time, cens) ~ x + drug + y",
            FRAME.eval("y = 1e9 + x - drug"),
            {},
            "'y' is collinear with.*'x', 'drug'",
        ),
        (
            FORMULA,
            FRAME.assign(cens=np.arange(80) < 2),
            {},
            "5 parameters, too many for 80 rows with 2 events",
        ),
        (FORMULA, FRAME[:0], {}, "no rows"),
        (FORMULA, FRAME.assign(x=np.nan), {}, "no rows.*x: 80"),
        (FORMULA, pd.concat([FRAME, FRAME["x"]], axis=1), {}, "2 columns called 'x'"),
        (FORMULA, {"time": [1, 2], "cens": [1]}, {}, "equally long"),
        (FORMULA, FRAME.to_numpy(), {}, "DataFrame"),
        (FORMULA, FRAME, {"weights": np.r_[1, -1, np.ones(78)]}, "negative.* row 1"),
        (FORMULA, FRAME, {"weights": [1, 2]}, "each of the 80 rows"),
        (FORMULA, FRAME, {"entry": "time"}, "not after the entry time"),
        (
            "Surv(life, time, type='interval2') ~ x",
            FRAME,
            {},
            "reversed: 'life' is above 'time' in rows",
        ),
    ],
)
def test_errors_name_the_column_the_rows_and_the_remedy(formula, frame, options, message):
    with pytest.raises(lbsurv.InputError, match=message):
        weibull(formula, frame, **options)


@pytest.mark.parametrize("terms", ["name", "C(id)", "C(id % 50):C(id % 49)", "bs(x, df=100000)"])
def test_a_huge_design_is_refused_before_it_is_built(terms):
    frame = FRAME.sample(200_000, replace=True, random_state=0).assign(id=np.arange(200_000))
    with pytest.raises(lbsurv.InputError, match=r"too large.*limit is 1,000 columns"):
        weibull(f"Surv(time, cens) ~ {terms}", frame.assign(name="p" + frame["id"].astype(str)))


@pytest.mark.parametrize(
    ("terms", "row"),
    [
        ("site", {"site": "south"}),
        ("C(drug)", {"drug": 2}),
        ("C(site, contr.sum)", {"site": "south"}),
    ],
)
def test_an_unseen_category_is_refused(terms, row):
    with pytest.raises(lbsurv.InputError, match="unseen category"):
        weibull(f"Surv(time, cens) ~ {terms}").predict(row)


def test_new_rows_are_encoded_as_the_fitted_ones():
    res = weibull("Surv(time, cens) ~ center(x) + C(drug) + site + offset(x / 3)")
    reordered = FRAME.assign(site=pd.Categorical(FRAME["site"], ["c", "z", "b", "a"]))
    assert res.predict(reordered[3:4]).item() == pytest.approx(res.predict()[3])
    assert res.predict(FRAME.iloc[3]).item() == pytest.approx(res.predict()[3])
    assert res.predict(FRAME[:0]).empty
    with pytest.raises(lbsurv.InputError, match="depends on the other rows"):
        weibull("Surv(time, cens) ~ I(x - x.mean())").predict(FRAME[:2])
    with pytest.raises(lbsurv.InputError, match="'x' is infinite"):
        BASE.predict({"x": np.inf, "site": "a"})


def test_weights_as_a_series_follow_their_index():
    weights = pd.Series(np.arange(1, 81))
    assert weibull(weights=weights[::-1]).llf == weibull(weights=weights.to_numpy()).llf


@pytest.mark.parametrize("family", ["weibull", "bpm", "mofwe"])
def test_equivalent_descriptions_give_the_same_fit(family):
    frame = simulate(family, 120).assign(w=np.arange(120) % 3 + 1, entry=0.0)
    terms = "~ drug + x"
    base = fit(f"Surv(time, cens) {terms}", frame, family)

    weighted = fit(f"Surv(time, cens) {terms}", frame, family, weights="w")
    repeated = fit(f"Surv(time, cens) {terms}", frame.loc[frame.index.repeat(frame["w"])], family)
    for name in ("llf", "bic", "params", "bse"):
        np.testing.assert_allclose(getattr(weighted, name), getattr(repeated, name), rtol=1e-5)

    split = pd.concat(
        [frame.assign(time=frame["time"] / 3, cens=0), frame.assign(entry=frame["time"] / 3)]
    )
    assert fit(f"Surv(entry, time, cens) {terms}", split, family).llf == pytest.approx(
        base.llf, abs=1e-6
    )

    for open_end in (np.nan, np.inf):
        ends = frame.assign(upper=frame["time"].where(frame["cens"] == 1, open_end))
        assert fit(
            f"Surv(time, upper, type='interval2') {terms}", ends, family
        ).llf == pytest.approx(base.llf)

    fine = fit(f"Surv(time, cens) {terms}", frame, family, resolution=1e-11)
    np.testing.assert_allclose(fine.params, base.params, rtol=1e-5)
    assert fine.llf == pytest.approx(base.llf + base.n_events * np.log(1e-11))


def test_resolution_is_the_interval_likelihood():
    frame = FRAME.assign(
        time=np.where(FRAME["cens"], (FRAME["time"] / 4).round() * 4, FRAME["time"])
    )
    assert (frame["time"] == 0).any()
    ends = frame.assign(
        lower=np.maximum(frame["time"] - 2 * frame["cens"], 0),
        upper=np.where(frame["cens"], frame["time"] + 2, np.nan),
    )
    assert weibull(frame=frame, resolution=4).llf == pytest.approx(
        weibull("Surv(lower, upper, type='interval2') ~ x + site", ends).llf
    )


def test_a_fixed_sigma_can_be_freed():
    assert fit(
        FORMULA, FRAME, "rayleigh", ancillary={"sigma": "1"}
    ).params.to_dict() == pytest.approx(BASE.params.to_dict())
    held, freed = (
        fit(FORMULA, FRAME, "mofwe"),
        fit(FORMULA, FRAME, "mofwe", ancillary={"sigma": "1"}),
    )
    assert "sigma" not in held.params
    assert freed.llf >= held.llf
    assert fit(
        FORMULA, FRAME, "mofwe", ancillary={"sigma": "1"}, fixed={"sigma": 1}
    ).llf == pytest.approx(held.llf)


ODD_VALUES = [
    np.nan,
    None,
    pd.NA,
    np.inf,
    -np.inf,
    0,
    -1,
    2,
    1e300,
    1e-300,
    "",
    " ",
    "1,5",
    "dead",
    True,
    pd.Timestamp("2020"),
    pd.Timedelta(1),
    [1],
    1j,
    b"a",
]
DTYPES = [
    object,
    str,
    "string",
    "category",
    "Float64",
    "Int64",
    "boolean",
    "float32",
    bool,
    "int8",
    "timedelta64[s]",
    "string[pyarrow]",
    "float64[pyarrow]",
]
TERMS = [
    "1",
    "x",
    "x * site",
    "C(drug) + center(x)",
    "bs(x, df=4)",
    "log(life) + offset(x)",
    "0 + site",
    "poly(x, 2):drug",
    "I(x > 0)",
]
RESPONSES = [
    "time",
    "time, cens",
    "time, cens == 1",
    "entry, time, cens",
    "time, cens, type='left'",
    "time, life, type='interval2'",
]


@pytest.mark.filterwarnings("ignore::lbsurv.FitWarning", "ignore::lbsurv.DataWarning")
@pytest.mark.parametrize("seed", range(300))
def test_messy_frames_give_a_result_or_our_own_error(seed):
    rng = np.random.default_rng(seed)

    def pick(options):
        return options[rng.integers(len(options))]

    def spoiled(frame):
        frame = frame.copy()
        for column in rng.choice(frame.columns, rng.integers(4)):
            values = frame[column].tolist()
            if rng.random() < 0.5:
                odd = pick(ODD_VALUES)
                values = [
                    odd if hit else v
                    for v, hit in zip(
                        values, rng.random(len(values)) < pick([0.05, 0.5, 1]), strict=True
                    )
                ]
                frame[column] = pd.Series(values, frame.index, dtype=object).infer_objects()
            else:
                with contextlib.suppress(Exception), np.errstate(all="ignore"):
                    frame[column] = frame[column].astype(pick(DTYPES))
        return frame

    clean = FRAME[: pick([1, 3, 12, 80, 80, 80])].eval("entry = time / 2").assign(w=2)
    options = pick(
        [
            {},
            {},
            {"weights": "w"},
            {"groups": "site"},
            {"resolution": 0.5},
            {"ancillary": {"sigma": "drug"}},
        ]
    )
    try:
        res = lbsurv.fit(
            f"Surv({pick(RESPONSES)}) ~ {pick(TERMS)}",
            spoiled(clean),
            pick(["weibull", "lognormal", "weibull", "pm"]),
            **options,
        )
        assert np.isfinite(res.llf)
        assert len(res.residuals()) == len(clean) - res.n_dropped
        assert res.status in str(res.summary())
        assert len(res.predict(spoiled(clean))) == len(clean)
    except lbsurv.InputError as error:
        assert len(str(error)) > 30


def test_a_fit_does_not_follow_the_arrays_behind_the_callers_frame(tmp_path):
    source = simulate()
    arrays = {name: source[name].to_numpy(copy=True) for name in ("time", "cens", "drug", "x")}
    arrays["w"] = np.ones(len(source))
    frame = pd.DataFrame(arrays, copy=False)
    res = fit("Surv(time, cens) ~ drug + x", frame, "weibull", weights="w")
    res.save(tmp_path / "before.json")
    for values in arrays.values():
        values += 1
    assert (frame["w"] == 2).all()
    res.save(tmp_path / "after.json")
    assert (tmp_path / "after.json").read_text() == (tmp_path / "before.json").read_text()
