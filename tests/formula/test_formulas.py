"""A formula sees each column as the user has it, and the same way wherever it is used."""

import pickle
import random
import warnings

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import simulate

import lbsurv
from lbsurv.formula.reading import Reading
from lbsurv.formula.terms import Terms

FRAME = simulate(n=90).assign(age=np.random.default_rng(1).integers(30, 80, 90))
HOLE = np.arange(90) < 9
pytestmark = pytest.mark.filterwarnings("error::lbsurv.DataWarning")


def columns_of(res):
    return res.model.exog[:, 1:]


def weibull(terms, frame=FRAME, **options):
    return lbsurv.fit(f"Surv(time, cens) ~ {terms}", frame, "weibull", **options)


def random_terms(rng, depth=3):
    if not depth or rng.random() < 0.2:
        return rng.choice(["a", "b", "c", "d", "log(e)", "`f g`", "{h+1}", "1", "0"])
    left, right = random_terms(rng, depth - 1), random_terms(rng, depth - 1)
    shapes = ["{} + {}"] * 3 + ["{} - {}", "({}) * ({})", "({}):({})", "({})/({})", "({} + {})^2"]
    return rng.choice([*shapes, "({}) %in% ({})", "({} + {})**3", "{}*a:b + {}"]).format(
        left, right
    )


def test_operators_expand_as_in_formulaic():
    compared = 0
    for seed in range(1500):
        text = random_terms(random.Random(seed))
        try:
            theirs = [[f.expr for f in term.factors] for term in formulaic.Formula(text)]
        except Exception:
            continue
        ours = [
            [getattr(f, "text", f) for f in term] for term in Terms.parse(text, (), Reading()).terms
        ]
        assert ours == theirs, text
        compared += 1
    assert compared > 500


NAMES = [
    "v",
    "class",
    "yield",
    "offset",
    "C",
    "np",
    "pd",
    "log",
    "CD4+",
    "CD4-",
    "a b",
    "1st",
    "आयु",
    "µg",
    "x:y",
    "it's",
    "1",
    ".",
    "sigma",
    "a~b",
    "{z}",
    "_quoted__0_",
]
# For each kind of column: its dtypes, and terms that are also plain Python.
KINDS = {
    "whole": (
        ["int64", "int16", "uint8", "Int64", "int64[pyarrow]", object],
        [
            "{}",
            "I({} // 3)",
            "I({} % 4 == 1)",
            "I({}.astype(str).str.len())",
            "I({} & 6)",
            "np.log({} + 1)",
            "I({}.map(halves))",
            "own({})",
        ],
    ),
    "real": (
        ["float64", "float32", "Float64", "float64[pyarrow]", object],
        ["{}", "I({} > 0.3)", "np.sqrt(abs({}))", "I({}.clip(0, 0.5))", "I({} * k)", "own({})"],
    ),
    "text": (
        [object, "string", "string[pyarrow]"],
        [
            "I({} == 'aa')",
            "I({}.str.len())",
            "I({}.map(lengths))",
            "I({} > 'b')",
            "I({}.isin(['b']))",
            "I({}.apply(lambda s: s.count('c')))",
        ],
    ),
    "flag": ([bool, "boolean", "bool[pyarrow]"], ["{}", "I(~{})", "np.where({}, 2, 5)"]),
    "date": (
        ["datetime64[ns, Asia/Tokyo]", "datetime64[s, America/Lima]"],
        ["I({}.dt.hour)", "I({}.dt.month)", "I(({} - origin).dt.days)"],
    ),
}


def random_column(kind, dtype, rng):
    values = {
        "whole": lambda: rng.integers(0, 120, 90),
        "real": lambda: rng.integers(-9, 9, 90) / 10,
        "text": lambda: rng.choice(["aa", "b", "ccc"], 90),
        "flag": lambda: rng.random(90) < 0.5,
        "date": lambda: pd.to_datetime(rng.integers(10**9, 11 * 10**8, 90), unit="s", utc=True),
    }[kind]()
    return pd.Series(values).astype(dtype)


@pytest.mark.parametrize("seed", range(120))
def test_the_design_is_the_same_python_on_the_users_frame(seed, tmp_path):
    rng, pick = np.random.default_rng(seed), random.Random(seed)
    k, halves = np.array(2.0), {i: i // 2 for i in range(120)}
    lengths, origin = {"aa": 2, "b": 1, "ccc": 3}, pd.Timestamp("2000", tz="UTC")
    settings = {"factor": 3}

    def own(values):
        return values * settings["factor"]

    frame, terms, expected = FRAME[["time", "cens"]].copy(), [], []
    for name in pick.sample(NAMES, 3):
        kind = pick.choice(list(KINDS))
        column = frame[name] = random_column(kind, pick.choice(KINDS[kind][0]), rng)
        term = pick.choice(KINDS[kind][1])
        terms.append(term.format(f"`{name}`"))
        # Python on a narrow or boxed type would overflow or fail, where lbsurv widens.
        is_narrow = column.dtype in (object, "uint8") and kind != "text"
        plain = column.astype(int if kind == "whole" else float) if is_narrow else column
        plain = plain.astype("Int64") if str(plain.dtype) == "int64[pyarrow]" else plain
        scope = {**locals(), "I": lambda value: value, "np": np, "column": plain}
        expected.append(np.asarray(eval(term.format("column"), scope), float))
    frame.index = rng.integers(40, size=90)
    weights, pristine = np.ones(90), frame.copy(deep=True)
    res = lbsurv.fit(f"Surv(time, cens) ~ {' + '.join(terms)}", frame, "weibull", weights=weights)
    np.testing.assert_allclose(columns_of(res), np.column_stack(expected), rtol=1e-6)
    fitted, errors = res.predict(), res.residuals()
    res.save(tmp_path / "fit.json")
    loaded = lbsurv.load(tmp_path / "fit.json", trusted=True)

    for j in range(frame.shape[1]):
        frame.iloc[:, j] = frame.iloc[::-1, j].array.copy()
    frame.index.name = "changed"
    weights[:], k[...], settings["factor"] = 7, 5, 4
    halves.clear()
    lengths["b"] = 9
    for model in (res, loaded):
        pd.testing.assert_series_equal(model.predict(pristine), fitted)
        pd.testing.assert_series_equal(model.predict(pristine.iloc[[5]]), fitted.iloc[[5]])
        pd.testing.assert_series_equal(model.predict(), fitted)
        pd.testing.assert_series_equal(model.residuals(), errors)


def test_names_that_differ_in_a_sign_keep_their_own_state():
    frame = FRAME.assign(**{"CD4+": 800 + 200 * FRAME["x"], "CD4-": FRAME["age"]})
    res = weibull("scale(`CD4+`) + scale(`CD4-`)", frame)
    np.testing.assert_allclose(columns_of(res), columns_of(weibull("scale(x) + scale(age)")))
    assert list(res.params.index[1:3]) == ["scale(`CD4+`)", "scale(`CD4-`)"]


def test_a_column_may_share_the_name_of_a_transform_or_have_none():
    frame = FRAME.rename(columns={"x": "offset", "age": "C", "life": "आयु"})
    res = weibull("offset(offset) + C + C(drug) + आयु", frame)
    assert res.llf == pytest.approx(weibull("offset(x) + age + C(drug) + life").llf)
    numbered = FRAME[["time", "cens", "x"]].set_axis(range(3), axis=1)
    assert lbsurv.fit("Surv(`0`, `1`) ~ .", numbered, "weibull").llf == weibull("x").llf


def test_the_callers_function_replaces_a_transform_but_an_imported_namesake_does_not():
    from math import log  # noqa: F401

    def scale(values):
        return values / 100

    res = lbsurv.fit("Surv(time, cens) ~ scale(x) + log(age) + exp10(drug)", FRAME, "weibull")
    expected = [FRAME["x"] / 100, np.log(FRAME["age"]), 10 ** FRAME["drug"]]
    np.testing.assert_allclose(columns_of(res), np.column_stack(expected))


def seventh_root_of_seventh_power(values):
    return (values**7 * 1e7) ** (1 / 7) / 10


@pytest.mark.parametrize(
    "term",
    [
        "I((n ** 7) ** (1 / 7))",
        "I(1 / n ** -1)",
        "I(n.pow(8) ** 0.125)",
        "I(np.power(n, 8) ** 0.125)",
        "seventh_root_of_seventh_power(n)",
        "I(poly(n, 8, raw=True)[:, 7] ** 0.125)",
    ],
)
def test_whole_numbers_never_wrap_around(term):
    frame = FRAME.assign(n=FRAME["age"] * 1000)
    res = weibull(term, frame)
    np.testing.assert_allclose(columns_of(res)[:, 0], frame["n"])
    assert pickle.loads(pickle.dumps(res)).predict(frame).to_numpy() == pytest.approx(res.predict())


def test_the_dtype_does_not_change_the_model():
    warnings.simplefilter("ignore", lbsurv.DataWarning)
    ordered = FRAME.assign(site=pd.Categorical(FRAME["site"], ["c", "b", "a"], ordered=True))
    arrow = pa.table(ordered).to_pandas(types_mapper=pd.ArrowDtype)
    assert list(weibull("site", arrow).params.index[1:3]) == ["site[T.b]", "site[T.a]"]
    assert (
        weibull("site", FRAME.assign(site=pd.Categorical(FRAME["site"].mask(HOLE, "")))).n_dropped
        == 9
    )
    assert weibull("x", weights=np.ma.array(np.ones(90), mask=HOLE)).n_dropped == 9
    holed = FRAME.assign(drug=FRAME["drug"].astype("Int64").mask(HOLE))
    nested = pl.from_pandas(holed).with_columns(unused=pl.struct("x", "age"))
    for table in (nested, nested.to_arrow(), holed.astype({"drug": object})):
        assert "C(drug)[T.1]" in weibull("C(drug)", table).params
    coded = weibull("0 + hashed(age, levels=2) + I(age.astype(str).str.endswith('0'))")
    assert coded.predict(FRAME.astype({"age": float})).equals(coded.predict())


def test_a_blank_end_date_can_mean_still_running(tmp_path):
    start, cutoff = pd.Timestamp("2020"), pd.Timestamp("2020-01-09")
    end = start + pd.to_timedelta(FRAME["life"], "D")
    frame = pd.DataFrame({"start": start, "end": end.where(end <= cutoff)})
    right = lbsurv.fit_distribution(FRAME["life"].clip(upper=8), FRAME["life"] <= 8, "weibull")
    for event in ("end.notna()", "end <= cutoff"):
        res = lbsurv.fit(f"Surv(end.fillna(cutoff) - start, {event}) ~ 1", frame, "weibull")
        res.save(tmp_path / "fit.json")
        assert lbsurv.load(tmp_path / "fit.json").llf == pytest.approx(right.llf)
    with pytest.warns(lbsurv.DataWarning, match=r"all of the censored rows.*fillna"):
        lbsurv.fit("Surv(end - start, end.notna()) ~ 1", frame, "weibull")


def test_losing_most_rows_of_one_outcome_is_announced():
    lost = (FRAME["cens"] == 1) & (FRAME["x"] < 1)
    with pytest.warns(lbsurv.DataWarning, match="most of the events"):
        weibull("age", FRAME.assign(age=FRAME["age"].mask(lost)))
    with pytest.warns(lbsurv.DataWarning, match="No censored row is left"):
        weibull("age", FRAME.assign(cens=FRAME["cens"].replace(0, np.nan)))


@pytest.mark.parametrize(
    ("term", "dropped"),
    [
        ("I(x > 0)", 9),
        ("np.where(x > 0, 1, 0)", 9),
        ("site.isin(['a'])", 9),
        ("site.map(lambda s: s.upper())", 9),
        ("center(x.clip(-1, 1))", 9),
        ("I(age.where(age > 34))", (FRAME["age"] <= 34).sum()),
        ("x.fillna(0) + x.isna()", 0),
        ("center(x.fillna(0))", 0),
        ("site.fillna('unknown')", 0),
        ("I(x.notna() & (x > 0))", 0),
        ("np.where(late, x, 0)", 0),
    ],
)
def test_a_row_is_missing_when_a_term_is(term, dropped):
    frame = FRAME.assign(x=FRAME["x"].mask(HOLE), site=FRAME["site"].mask(HOLE), late=~HOLE)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        res = weibull(term, frame)
    assert (res.n_dropped, len(seen)) == (dropped, dropped > 0)
    pd.testing.assert_series_equal(
        res.predict(frame).dropna(), res.predict(), check_index_type=False
    )


def test_a_missing_status_is_never_read_as_censored():
    status = pd.Series(np.where(FRAME["cens"], "dead", "alive")).mask(HOLE)
    with pytest.warns(lbsurv.DataWarning, match="status: 9"):
        lbsurv.fit("Surv(time, status == 'dead') ~ 1", FRAME.assign(status=status), "weibull")


@pytest.mark.parametrize(
    ("terms", "meant"),
    [
        ("1/age", "1/age"),
        ("x + age^2", "age**2"),
        ("x**2", "x**2"),
        ("life/age^2", "life/age**2"),
        ("drug + age - x", "age - x"),
        ("(age - 50)^2", "(age - 50)**2"),
    ],
)
def test_an_operator_that_looks_like_arithmetic_is_warned_of(terms, meant):
    with pytest.warns(lbsurv.DataWarning) as seen:
        res = weibull(terms)
    assert [str(w.message).split("write ")[1] for w in seen] == [f"I({meant})."]
    assert "arithmetic" in str(res.summary())


@pytest.mark.parametrize("terms", ["(x + age)^2", "site/x", "x*age - x:age", "x - 1", ". - life"])
def test_operators_in_their_usual_sense_pass_quietly(terms):
    assert weibull(terms).status == "interior"


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("2*x", r"write I\(2\*x\)"),
        ("x/2", r"write I\(x/2\)"),
        ("11605/(age + 273)", r"write I\(11605/\(age \+ 273\)\)"),
        ("age^0.5", r"write I\(age\*\*0.5\)"),
        ("I(age^x)", r"write I\(age \*\* x\)"),
        ("age.values", r"write I\(age.values\)"),
        ("rcs(age, 4)", r"Write ns\(age, df=3\)"),
        ("(" + " + ".join(f"a{i}" for i in range(40)) + ")**40", "5,000 terms"),
        ("*".join(f"a{i}" for i in range(40)), "5,000 terms"),
        (":".join(f"C(age > {i})" for i in range(35, 75)), "limit is 1,000 columns"),
        ("(" * 300 + "x" + ")" * 300, "200 deep"),
        ("I(" + "x + " * 300 + "x)", "200 deep"),
        ("x + " * 30_000 + "x", "limit is 100,000"),
        ("poly(x, 10**9)", "limit is 1,000 columns"),
        ("bs(bs(x, df=40), df=40)", "limit is 1,000 columns"),
        ("bs(x, degree=900)", "limit on its degree"),
        ("C(age, levels=[30, 31])", "unseen category"),
    ],
    ids=lambda text: text[:30],
)
def test_refusals_give_the_right_reason(terms, message):
    with pytest.raises(lbsurv.InputError, match=message):
        weibull(terms)


@pytest.mark.parametrize(
    "term",
    [
        "pd.cut(age, 3)",
        "C(pd.qcut(x, 3))",
        "pd.qcut(x, 4, labels=False)",
        "pd.cut(age, [0, 50, 99], labels=['young', 'old'])",
        "pd.cut(age, 3, right=False)",
    ],
)
def test_bins_are_those_of_the_fit(term, tmp_path):
    weibull(term).save(tmp_path / "fit.json")
    res = lbsurv.load(tmp_path / "fit.json")
    assert res.predict(FRAME[:4]).equals(res.predict()[:4])
    assert res.predict(FRAME).equals(res.predict())


def test_new_rows_that_a_term_cannot_take_are_refused():
    with pytest.raises(lbsurv.InputError, match=r"outside the fitted bins.*row 0"):
        weibull("pd.qcut(age, 3)").predict({"age": 200})
    for term in (
        "I(x.rank())",
        "pd.get_dummies(site, drop_first=True)",
        "C(x > x.median())",
        "I(x / x.max())",
        "pd.cut(x, x.quantile([0, .5, 1]), include_lowest=True)",
    ):
        with pytest.raises(lbsurv.InputError, match="depends on the other rows"):
            weibull(term).predict(FRAME[:2])
