import numpy as np
import pandas as pd
import pytest
from helpers import fit

import lbsurv
from lbsurv import DataWarning, InputError
from lbsurv.reliability import read_warranty

pytestmark = pytest.mark.filterwarnings("error::lbsurv.DataWarning")
ROWS = "Surv(lower, upper, type='interval2') ~ 1"
SMALL = pd.DataFrame(
    {"shipped": [100, 80, 50], "2025-02": [1, None, None], "2025-03": [4, 2, None]},
    ["2025-01", "2025-02", "2025-03"],
)
MONTHS = pd.period_range("2024-09", periods=9, freq="M")
SHIPPED = np.array([1700, 2000, 2150, 2430, 1148, 1300, 2252, 2428])
_rng, BACK = np.random.default_rng(1), np.full((8, 8), np.nan)
for _i, _n in enumerate(SHIPPED):
    BACK[_i, _i:] = np.bincount((40 * _rng.weibull(1.5, _n)).astype(int))[: 8 - _i]
AGE = np.arange(8) - np.arange(8)[:, None] + 1


def chart_of(labels=MONTHS, back=BACK, rows=None):
    labels = list(labels)
    table = pd.DataFrame(back, labels[:-1] if rows is None else list(rows)[:-1], labels[1:])
    table.insert(0, "shipped", SHIPPED)
    return table


CHART = chart_of(MONTHS.astype(str))


def assert_reads_as(rows, back=BACK):
    expected = [(a - 1, a, n) for a, n in zip(AGE.ravel(), back.ravel(), strict=True) if n > 0]
    seen, running = np.isfinite(back).sum(1), SHIPPED - np.nansum(back, 1)
    expected += [(age, np.inf, n) for age, n in zip(seen, running, strict=True)]
    assert sorted(map(tuple, rows[["lower", "upper", "count"]].to_numpy())) == sorted(expected)


def test_a_warranty_table_becomes_rows():
    expected = [[0, 1, 1], [1, 2, 4], [2, np.inf, 95], [0, 1, 2], [1, np.inf, 78], [0, np.inf, 50]]
    rows = read_warranty(SMALL)
    assert list(rows) == ["shipment", "lower", "upper", "count"]
    np.testing.assert_array_equal(rows[["lower", "upper", "count"]], expected)


@pytest.mark.parametrize(
    ("column", "values", "message"),
    [
        ("2025-03", [100, 2, None], "than were shipped in row 2025-01, column 2025-03"),
        ("2025-02", [1, 3, None], "before they are shipped in row 2025-02, column 2025-02"),
        ("2025-03", [4, None, None], "missing in row 2025-02, column 2025-03"),
        ("2025-03", [4, "n/a", None], "missing in row 2025-02, column 2025-03"),
        ("2025-03", [4, "two", None], "whole number .* row 2025-02"),
        ("shipped", [1.234, 80, 50], "whole number .* row 2025-01, column shipped"),
        ("shipped", [100, None, 50], "shipped is missing in row 2025-02"),
        ("total", [5, 3, 0], "'total' has 3 in row 2 .* add up to 2"),
        ("2025-05", [5, 2, 0], "must be consecutive"),
    ],
)
def test_a_bad_cell_is_named(column, values, message):
    with pytest.raises(InputError, match=message):
        read_warranty(SMALL.assign(**{column: values}))


QUARTERS = pd.period_range("2023Q3", periods=9, freq="Q")
WEEKS, LONG_YEAR = (pd.date_range(f"{y}-12-02", periods=9, freq="W-MON") for y in (2024, 2020))
BY_MONTH = ["%b-%y", "%B %Y", "%b", "%m/%Y", "%m/%y", "%y-%b", "%Y%m", "%y%m", "%YM%m", "%m"]
BY_DAY = ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%Y%m%d", "%d %b %Y", "%b %d, %Y"]
SPELLINGS = {
    **{form: MONTHS.strftime(form) for form in [*BY_MONTH, "Returns %b '%y", "%Y年%m月"]},
    **{f"first {form}": MONTHS.to_timestamp().strftime(form) for form in BY_DAY},
    **{f"weekly {form}": WEEKS.strftime(form) for form in [*BY_DAY, "%d-%b", "%m/%d"]},
    **{
        f"{w[0].year} {form}": w.strftime(form)
        for w in (WEEKS, LONG_YEAR)
        for form in ["%G-W%V", "Week %V", "KW %V/%G", "%G%V", "WW%V'%g"]
    },
    **{form: QUARTERS.strftime(form) for form in ["%YQ%q", "Q%q %Y", "%qQ%y", "FY%y Q%q", "Q%q"]},
    "periods": MONTHS,
    "weekly periods": WEEKS.to_period("W"),
    "ends of months": MONTHS.to_timestamp(how="end"),
    "starts of quarters": QUARTERS.to_timestamp(),
    "Excel's days": (MONTHS.to_timestamp() - pd.Timestamp("1899-12-30")).days,
    "Excel's guess": [pd.Timestamp(2026, month.month, month.year % 100) for month in MONTHS],
    "decimals": [month.year + month.month / 100 for month in MONTHS],
    "German": ["Sept.", "Okt.", "Nov.", "Dez.", "Jan.", "Feb.", "März", "April", "Mai"],
    "a year once": ["Sep", "Oct", "Nov", "Dec", "Jan 2025", "Feb", "Mar", "Apr", "May"],
    "numbers": range(9),
    "numbered": [f"Month {i}" for i in range(7, 16)],
    "years": range(2016, 2025),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_labels_are_read_as_one_sequence(name):
    assert_reads_as(read_warranty(chart := chart_of(SPELLINGS[name])))
    # Two shipments in one period, and none in the next, must not pass for consecutive ones.
    uneven = read_warranty(chart.iloc[[0, 1, 1, 3, 4]])
    assert uneven["lower"][uneven["upper"] == np.inf].tolist() == [8, 7, 7, 5, 4]
    with pytest.raises(InputError, match="must be consecutive"):
        read_warranty(chart.drop(columns=chart.columns[2]))


def with_total_row(table):
    return pd.concat([table, table.sum(numeric_only=True).to_frame("Grand Total").T])


LAYOUTS = {
    "totals": with_total_row(CHART.assign(Total=np.nansum(BACK, 1), Remarks="see note 3")),
    "survivors": CHART.assign(left=SHIPPED - np.nansum(BACK, 1)),
    "a year's total": pd.concat(
        [CHART.iloc[:, :4].assign(**{"Total 2024": np.nansum(BACK[:, :3], 1)}), CHART.iloc[:, 4:]],
        axis=1,
    ),
    "dashes": CHART.astype(object).where(CHART.notna(), "\u2013"),
    "months to come": CHART.assign(**{"2025-06": np.nan, "2025-07": "-"}),
    "a blank diagonal": CHART.reindex(columns=["shipped", *MONTHS.astype(str)]),
    "labels in a column": CHART.rename_axis("Ship month").reset_index(),
    "two spellings": chart_of(MONTHS.strftime("%b"), rows=MONTHS.to_timestamp()),
    "newest first": CHART.iloc[::-1, ::-1],
    "turned": CHART.T,
    "another heading": CHART.rename(columns={"shipped": "Units Shipped"}),
    **{
        f"1{mark}000": CHART.assign(shipped=[f"{n:,}".replace(",", mark) for n in SHIPPED])
        for mark in ",.' \u00a0"
    },
    "three decimals": CHART.map("{:.3f}".format),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout_gives_the_clean_table(name, tmp_path):
    assert_reads_as(read_warranty(LAYOUTS[name]))
    LAYOUTS[name].to_csv(tmp_path / "table.csv")
    assert_reads_as(read_warranty(tmp_path / "table.csv"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("separator", ",;\t")
def test_a_file_with_a_title_and_a_footnote(encoding, separator, tmp_path):
    table = LAYOUTS["1,000"].to_csv(sep=separator, lineterminator="\r\n")
    text = f"Rückläufer, units shipped 2024\r\n\r\n{table}\r\nSource: returns desk, May 2025\r\n"
    (tmp_path / "table.csv").write_bytes(text.encode(encoding))
    assert_reads_as(read_warranty(str(tmp_path / "table.csv")))


def test_a_workbook(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame({"notes": ["made up"]}).to_excel(book, sheet_name="Cover")
        chart_of(MONTHS.to_timestamp()).to_excel(book, sheet_name="Pumps", startrow=3, startcol=1)
    assert_reads_as(read_warranty(path))
    with pd.ExcelWriter(path, mode="a") as book:
        SMALL.to_excel(book, sheet_name="Fans")
    with pytest.raises(InputError, match=r"Pumps, Fans .* sheet="):
        read_warranty(path)
    pd.testing.assert_frame_equal(read_warranty(path, sheet="Fans"), read_warranty(SMALL))


def test_nothing_with_counts_is_skipped_unannounced():
    with pytest.raises(InputError, match="'refurbished' is not labelled with a period"):
        read_warranty(CHART.rename({"2025-01": "refurbished"}))
    with pytest.raises(InputError, match="not the total"):
        read_warranty(with_total_row(CHART).drop("2025-01"))
    with pytest.warns(DataWarning, match="Left out the column 'latest'"):
        read_warranty(CHART.rename(columns={"2025-05": "latest"}))


def test_a_blank_past_the_warranty_is_not_a_zero():
    covered = np.where(AGE <= 4, BACK, np.nan)
    assert_reads_as(read_warranty(chart_of(back=covered), warranty=4), covered)
    for table, message in ((covered, "taken to end there"), (BACK, "after the warranty's end")):
        with pytest.warns(DataWarning, match=message):
            rows = read_warranty(chart_of(back=table), warranty=4 if table is BACK else None)
        assert_reads_as(rows, covered)
    with pytest.warns(DataWarning, match="pass warranty=4"):
        read_warranty(chart_of(back=covered).fillna(0))
    with pytest.warns(DataWarning, match="stop altogether after 2025-05"):
        read_warranty(CHART.assign(**{"2025-06": 0}))


def test_cells_that_mean_no_returns():
    sparse = np.where(BACK > 14, 1.0, 0 * BACK)
    sparse[0, 6:] = 0
    table = chart_of(back=sparse)
    assert_reads_as(read_warranty(table.replace(0, "-")), sparse)
    assert_reads_as(read_warranty(table.replace(0, np.nan), blank_is_zero=True), sparse)
    with pytest.raises(InputError, match="blank_is_zero") as refusal:
        read_warranty(table.replace(0, np.nan))
    assert "fillna" not in str(refusal.value)


def by_hand(res, known, now, units, edges, warranty=np.inf):
    ages = np.clip(now[:, None] + edges, known[:, None], np.maximum(known, warranty)[:, None])
    law = res.distribution()
    return units @ (-np.diff(law.sf(ages)) / law.sf(known)[:, None])


@pytest.mark.parametrize("families", ["weibull", ["weibull", "lognormal"]])
def test_a_forecast_with_planned_shipments_and_a_warranty(families, tmp_path):
    covered = np.where(AGE <= 6, BACK, np.nan)
    plan = pd.DataFrame({"shipped": 3000}, MONTHS[-1:].append(MONTHS[-3:] + 3))
    rows = read_warranty(pd.concat([chart_of(back=covered), plan]), warranty=6)
    call = fit if families == "weibull" else lbsurv.average
    with pytest.warns(DataWarning, match="4 of 45 rows that are censored with no time at risk"):
        res, edges = call(ROWS, rows, families, weights="count"), np.array([0, 1, 2.5, 12])
    now, units = np.r_[8:-4:-1], np.r_[SHIPPED - np.nansum(covered, 1), [3000] * 4]
    expected = by_hand(res, np.clip(now, 0, 6), now, units, edges, 6)
    each = res.forecast(edges[1:], rows, by_period=True).summary_frame()
    np.testing.assert_allclose(each["predicted"], expected)
    assert (
        (each["ci_lower"] < expected - 2 * expected**0.5 + 1) & (each["ci_upper"] > expected)
    ).all()
    np.testing.assert_allclose(res.forecast(edges[1:], rows).predicted.iloc[0], expected.cumsum())
    res.save(tmp_path / "fit.json")
    with pytest.warns(DataWarning, match="leaves out the 4 rows"):
        planned = lbsurv.load(tmp_path / "fit.json").forecast(
            12, shipments=dict.fromkeys(range(4), 3000)
        )
    assert planned.predicted.iat[0, 0] == pytest.approx(expected.sum())
    # Units past their warranty are older than when they were last seen.
    everything = by_hand(res, np.clip(now, 0, 6), now, units, edges).sum()
    assert res.forecast(12, rows, warranty=np.inf).predicted.iat[0, 0] == pytest.approx(everything)


def test_modes_and_repeated_events_take_the_same_plans():
    lives = np.random.default_rng(0).exponential([3, 6, 5], (200, 3))
    cause = np.array(["seal", "shaft", None])[lives.argmin(1)]
    frame = pd.DataFrame({"time": lives.min(1), "cens": lives.argmin(1) < 2, "cause": cause})
    plans = {"shipments": {1.5: 40}, "warranty": 2, "by_period": True}
    whole = fit("Surv(time, cens) ~ 1", frame, "exponential").forecast([1, 3], **plans)
    modes = lbsurv.fit_modes("Surv(time, cens) ~ 1", frame, "cause", "exponential")
    np.testing.assert_allclose(modes.forecast([1, 3], **plans).predicted, whole.predicted, 1e-6)
    stops = frame["time"].cumsum()
    events = pd.DataFrame({"start": stops.shift(fill_value=0), "stop": stops, "cens": 1})
    res = fit("Surv(start, stop, cens) ~ 1", events, "exponential", recurrent=True)
    counts = res.forecast([1, 3], **plans).predicted.iloc[0]
    np.testing.assert_allclose(counts, [0, 40 * 1.5 * 200 / stops.iloc[-1]], 1e-6)


def test_shipments_need_their_times_and_covariates():
    rows = read_warranty(CHART)
    rows["plant"] = np.arange(len(rows)) % 2
    res = fit(ROWS.replace("~ 1", "~ plant"), rows, "weibull", weights="count")
    for plan, message in (([5, 5], "by the time"), ({1: 5}, "need their plant"), ({-1: 5}, "-1")):
        with pytest.raises(InputError, match=message):
            res.forecast(3, shipments=plan)
    more = res.forecast(3, shipments=pd.DataFrame({"count": 500, "plant": 1}, [1])).predicted
    added = 500 * res.predict({"plant": 1}, "cdf", 2).iat[0, 0]
    assert more.iat[0, 0] == pytest.approx(res.forecast(3).predicted.iat[0, 0] + added)
