"""Start-stop rows with an id: where follow-up is cut makes no difference."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit, simulate
from scipy import stats

import lbsurv

WHOLE = simulate(n=120).assign(id=np.arange(120), w=np.arange(120) % 3 + 1)
pytestmark = pytest.mark.filterwarnings("error::lbsurv.DataWarning")


def cut(frame, step):
    """Rows of at most `step`, in no order."""
    rows = frame.loc[frame.index.repeat(np.ceil(frame["time"] / step).astype(int))]
    start = rows.groupby("id").cumcount().to_numpy() * step
    stop = np.minimum(start + step, rows["time"].to_numpy())
    rows = rows.assign(start=start, stop=stop, cens=rows["cens"] * (stop == rows["time"]))
    return rows.sample(frac=1, random_state=0).reset_index(drop=True)


def drawn(ax):
    return np.concatenate([np.ravel(line.get_xydata()) for line in ax.lines])


VIEWS = [
    lambda res: [res.llf, res.bic, res.aicc, res.nobs, res.df_resid, res.concordance()],
    lambda res: res.summary_frame(),
    lambda res: res.standardize("drug", times=[2, 9]).summary_frame(),
    lambda res: res.residuals("quantile"),
    lambda res: res.influence().dfbetas,
    lambda res: res.bootstrap(9)[2],
    lambda res: res.bootstrap(9, resample="parametric")[2],
    lambda res: res.envelope(n_sim=9).table,
    lambda res: res.goodness_of_fit(9).table,
    lambda res: np.r_[drawn(res.plot_survival()), drawn(res.plot_hazard()), drawn(res.plot_qq())],
]


@pytest.mark.parametrize(
    "options",
    [{}, {"weights": "w"}, {"cov_type": "robust"}, {"groups": "site"}, {"resolution": 0.001}],
)
def test_splitting_follow_up_changes_nothing(options, tmp_path):
    terms, rows = "drug + bs(x, df=4)", cut(WHOLE, 2.0)
    whole = fit(f"Surv(time, cens) ~ {terms}", WHOLE, "weibull", **options)
    fit(f"Surv(start, stop, cens) ~ {terms}", rows, "weibull", id="id", **options).save(
        tmp_path / "fit.json"
    )
    split = lbsurv.load(tmp_path / "fit.json")
    for view in VIEWS:
        np.testing.assert_allclose(view(split), view(whole), rtol=1e-7, atol=1e-10)
    pd.testing.assert_series_equal(split.predict(), split.predict(rows), check_index_type=False)
    np.testing.assert_allclose(
        split.standardize(times=5, newdata=rows).predicted,
        whole.standardize(times=5, newdata=WHOLE).predicted,
    )
    assert "120 subjects" in str(split.summary())


def switching(n, seed):
    """Exponential lifetimes whose hazard doubles when `on` starts, at a time of its own."""
    rng = np.random.default_rng(seed)
    switch, limit, cumhazard = rng.uniform(0, 8, n), rng.uniform(2, 20, n), rng.exponential(size=n)
    life = np.where(cumhazard < switch / 10, 10 * cumhazard, switch + 5 * (cumhazard - switch / 10))
    frame = pd.DataFrame({"id": range(n), "x": rng.normal(size=n), "end": np.minimum(life, limit)})
    frame["failed"] = life <= limit
    before = frame.assign(start=0.0, stop=np.minimum(frame["end"], switch), on=0)
    rows = pd.concat(
        [before, frame.assign(start=switch, stop=frame["end"], on=1).query("stop > start")]
    )
    return rows.assign(cens=rows["failed"] & (rows["stop"] == rows["end"]))


def test_covariates_that_change_are_followed_along_each_subjects_path():
    rows = switching(300, 0)
    res = fit(
        "Surv(start, stop, cens) ~ on + x", rows, "exponential", id="id", cov_type="nonrobust"
    )
    rate = np.exp(-res.predict(which="linear"))
    by_hand = (rate * (rows["stop"] - rows["start"])).groupby(rows["id"].to_numpy()).sum()
    assert res.residuals("cox_snell").to_numpy() == pytest.approx(by_hand.to_numpy())
    assert (res.nobs, len(res.influence().displacement), len(res.envelope(n_sim=9).table)) == (
        300,
    ) * 3
    for resample in ("cases", "parametric"):
        mean, spread, _ = res.bootstrap(300, resample=resample)
        assert ((mean - res.params).abs() < 0.25 * res.bse).all()
        assert spread.to_numpy() == pytest.approx(res.bse.to_numpy(), rel=0.15)
    robust, clustered = (
        fit("Surv(start, stop, cens) ~ on + x", rows, "exponential", id="id", **options)
        for options in ({"cov_type": "robust"}, {"groups": "id"})
    )
    assert robust.bse.to_numpy() == pytest.approx(clustered.bse.to_numpy())
    null = fit("Surv(start, stop, cens) ~ x", rows, "exponential", id="id")
    assert lbsurv.lr_test(null, res).statistic == pytest.approx(2 * (res.llf - null.llf))
    assert lbsurv.lr_test(null, res, n_boot=19).pvalue == 0.05


def test_the_envelope_holds_its_level_along_paths():
    fits = (
        fit("Surv(start, stop, cens) ~ on", switching(80, seed), "weibull", id="id")
        for seed in range(40)
    )
    pvalues = [res.envelope(n_sim=39, seed=seed).pvalue for seed, res in enumerate(fits)]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


@pytest.mark.parametrize("rows", [cut(WHOLE, 2.0), switching(100, 1).sort_values("x")])
def test_rows_that_chain_without_an_id_are_warned_of(rows):
    with pytest.warns(lbsurv.DataWarning, match="pass id="):
        fit("Surv(start, stop, cens) ~ x", rows, "weibull")


def test_late_entry_in_whole_years_is_not_taken_for_a_chain():
    rng = np.random.default_rng(0)
    entry = rng.integers(50, 80, 500)
    frame = pd.DataFrame({"entry": entry, "exit": entry + rng.integers(1, 15, 500)})
    assert (
        fit("Surv(entry, exit, cens) ~ 1", frame.assign(cens=rng.random(500) < 0.3), "weibull").nobs
        == 500
    )


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"start": 0.0}, {}, "overlap in time in rows.*groups="),
        ({"cens": 1}, {}, "followed after its event in rows"),
        ({}, {"groups": "start"}, "in two clusters in rows"),
    ],
)
def test_rows_that_cannot_be_one_subjects_are_refused(change, options, message):
    with pytest.raises(lbsurv.InputError, match=message):
        fit(
            "Surv(start, stop, cens) ~ x",
            cut(WHOLE, 2.0).assign(**change),
            "weibull",
            id="id",
            **options,
        )


def test_under_late_entry_the_fitted_curve_follows_the_kaplan_meier():
    rng = np.random.default_rng(0)
    x = rng.normal(size=30_000)
    # Frail units enter early and sturdy ones late, so those at risk are never all the rows.
    frame = pd.DataFrame({"x": x, "life": np.exp(2 + x) * rng.weibull(1.5, len(x))})
    frame = frame.assign(entry=np.where(x > 0, rng.uniform(0, 12, len(x)), 0.0)).query(
        "life > entry"
    )
    res = fit("Surv(entry, life.clip(upper=20), life < 20) ~ x", frame, "weibull")
    observed, fitted = (
        line.get_data() for line in res.compare_lifelines().plot().axes[1].lines[:2]
    )
    assert np.interp(fitted[0], *observed) == pytest.approx(fitted[1], abs=0.012)
    lines = res.plot_survival().lines
    for observed, fitted in zip(lines[::2], lines[1::2], strict=True):
        times, survival = fitted.get_data()
        assert np.interp(times, *observed.get_data()) == pytest.approx(survival, abs=0.03)
