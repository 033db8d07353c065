"""Covariates that change during a history, which the states' equations would hold fixed."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import quiet

import lbsurv

N = 600
FIRST, SECOND = ("well", "ill"), ("ill", "dead")
pytestmark = pytest.mark.filterwarnings("error::lbsurv.DataWarning")


def subjects(step=None):
    """Everyone is followed to time 6. With a `step`, the times are tied."""
    rng = np.random.default_rng(0)
    arm = np.arange(N) % 2
    ill, after = rng.exponential(2, N), rng.exponential(1 + arm)
    if step:
        ill, after = np.ceil(ill / step) * step, np.ceil(after / step) * step
    frame = pd.DataFrame({"id": range(N), "arm": arm, "age": rng.normal(60, 8, N)})
    return frame.assign(ill=ill, dead=ill + after)


def stays(step=None, **later):
    """`later` are the columns that are set anew on falling ill."""
    frame = subjects(step)
    well = frame.assign(**{"from": "well"}, entry=0.0, exit=frame["ill"], to="ill")
    ill = frame.assign(**{"from": "ill"}, entry=frame["ill"], exit=frame["dead"], to="dead")
    rows = pd.concat([well, ill.assign(**later)], ignore_index=True).query("entry < 6")
    return rows.assign(to=rows["to"].where(rows["exit"] <= 6), exit=rows["exit"].clip(upper=6))


def trial():
    frame = subjects()
    frame = frame.assign(pfs=frame["ill"].clip(upper=6), moved=frame["ill"] < 6)
    return frame.assign(os=frame["dead"].clip(upper=6), died=frame["dead"] < 6)


def fit(rows, second, first="1", **options):
    formulas = {FIRST: first, SECOND: second}
    return quiet(lbsurv.fit_multistate, formulas, rows, "exponential", **options)


def fit_trial(frame, second):
    formulas = {("progression-free", "progressed"): "1", ("progressed", "dead"): second}
    columns = {"progression": ("pfs", "moved"), "death": ("os", "died")}
    return quiet(lbsurv.fit_multistate, formulas, frame, "exponential", **columns)


def by_hand(rows, second, clock="forward"):
    rows = rows.assign(moved=rows["to"].notna(), length=rows["exit"] - rows["entry"])
    well, ill = (rows[rows["from"] == state].reset_index() for state in FIRST)
    response = "Surv(entry, exit, moved)" if clock == "forward" else "Surv(length, moved)"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fits = {
            FIRST: lbsurv.fit("Surv(exit, moved) ~ arm + age", well, "exponential"),
            SECOND: lbsurv.fit(f"{response} ~ {second}", ill, "exponential"),
        }
    return lbsurv.multistate(fits, clock)


def loaded(model, folder):
    model.save(folder / "model.json")
    return lbsurv.load(folder / "model.json")


def share_ill(time):
    return subjects().eval(f"ill < {time} < dead").mean()


def fitted_share_ill(model, time):
    return model.standardize(times=time).predicted.iloc[0, 1]


OF_ENTRY = {
    "entry": ("entry", lambda: fit(stays(), "entry", clock="reset")),
    "tied": ("entry", lambda: fit(stays(1), "log(entry) + arm")),
    "tied, squared": ("s", lambda: fit(stays(1, s=lambda d: d["entry"] ** 2), "s")),
    "in all rows": ("ill", lambda: fit(stays(), "ill")),
    "months": ("m", lambda: fit(stays(m=lambda d: (12 * d["entry"]).round()), "m")),
    "age": ("age", lambda: fit(stays(age=lambda d: d["age"] + d["entry"]), "age", "age")),
    "trial": ("pfs", lambda: fit_trial(trial(), "pfs")),
    "bands": ("t", lambda: fit_trial(trial().assign(t=pd.cut(trial()["pfs"], 3).map(str)), "t")),
    "own fits": ("entry", lambda: by_hand(stays(), "entry")),
    "own fits, reset": ("entry", lambda: by_hand(stays(), "entry", "reset")),
}


@pytest.mark.parametrize("case", OF_ENTRY)
def test_the_time_of_entry_is_never_held_fixed(case, tmp_path):
    name, make = OF_ENTRY[case]
    model = make()
    for each in (model, loaded(model, tmp_path)):
        row = {"arm": 0, "age": 60, name: 1}
        calls = [
            lambda m: m.predict(times=4),
            lambda m, row=row: m.get_prediction(row, times=4),
            lambda m: m.standardize(name, [1, 2], times=4),
            lambda m, row=row: m.plot(row),
            lambda m: m.plot(),
            lambda m: m.plot_states(),
        ]
        for call in calls:
            with pytest.raises(lbsurv.InputError, match=f"'{name}' (is|depends on) the time"):
                call(each)


@pytest.mark.parametrize("clock", ["forward", "reset"])
def test_the_remedies_for_a_time_of_entry_work(clock):
    model = fit(stays(), "entry", clock=clock)
    result = model.fits[SECOND]
    rate = np.exp(-result.params @ [1, 2])
    assert result.predict({"entry": 2}, "hazard", 3).iloc[0, 0] == pytest.approx(rate)
    known = {"start": "ill", "given": 3} | ({"entered": 2} if clock == "reset" else {})
    assert model.predict({"entry": 2}, times=5, **known)["ill"].item() == pytest.approx(
        np.exp(-2 * rate)
    )
    with pytest.raises(lbsurv.InputError, match="'entry' is the time"):
        model.predict({"entry": 4}, times=5, **known)
    assert fitted_share_ill(fit(stays(), "arm"), 2) == pytest.approx(share_ill(2), abs=0.03)


def crossover(frame):
    return frame["arm"].where(frame["id"] % 4 > 0, 1)


@pytest.mark.parametrize("step", [None, 1])
@pytest.mark.parametrize("make", [fit, by_hand])
def test_a_covariate_that_changes_with_a_move_is_held_only_on_request(make, step, tmp_path):
    rows = stays(step, arm=crossover)
    model = loaded(make(rows, "age + arm"), tmp_path)
    with pytest.raises(lbsurv.InputError, match=r"'arm' changes from one .* in newdata"):
        model.standardize(times=4)
    row = {"arm": 1, "age": 60}
    with pytest.warns(lbsurv.DataWarning, match="'arm' is held at one value"):
        held = model.predict(row, times=4)["ill"].item()
    with pytest.warns(lbsurv.DataWarning, match="'arm' is held at one value"):
        model.standardize("arm", times=4)
    falling, dying = (model.fits[p].predict(row, "hazard", 1).iloc[0, 0] for p in (FIRST, SECOND))
    exact = falling / (dying - falling) * (np.exp(-4 * falling) - np.exp(-4 * dying))
    assert held == pytest.approx(exact, 1e-5)
    refitted = make(rows.assign(arm=rows.groupby("id")["arm"].transform("first")), "age + arm")
    assert fitted_share_ill(refitted, 2.5) == pytest.approx(share_ill(2.5), abs=0.08)


def test_a_finding_at_relapse_is_no_covariate_from_the_start():
    frame = trial().assign(size=lambda d: d["age"].where(d["moved"]))
    models = [fit_trial(frame, "size"), fit_trial(frame.fillna(0), "size")]
    for model in (*models, fit(stays(size=lambda d: d["age"]), "size")):
        with pytest.raises(lbsurv.InputError, match="'size' changes"):
            model.predict(times=4)


def test_a_change_after_the_last_use_does_no_harm():
    changed, constant = (fit(rows, "1", "arm") for rows in (stays(arm=0), stays()))
    assert fitted_share_ill(changed, 2) == pytest.approx(fitted_share_ill(constant, 2))


def test_gaps_at_tied_times_hide_no_change_and_invent_none(tmp_path):
    rows = stays(1)
    rows["entry"] += (rows["from"] == "ill") & (rows["exit"] > rows["entry"] + 1)
    with pytest.warns(lbsurv.DataWarning, match="gap"):
        constant = fit(rows, "age + arm")
        changed = fit(rows.assign(arm=rows["arm"].mask(rows["entry"] > rows["ill"], 1)), "arm")
    assert 0 < fitted_share_ill(loaded(constant, tmp_path), 2) < 1
    with pytest.raises(lbsurv.InputError, match="'arm' changes"):
        loaded(changed, tmp_path).predict(times=2)


def test_a_stress_that_parts_the_times_of_a_move_is_a_covariate_like_any_other():
    frame = trial().assign(pfs=lambda d: 1 + d["arm"] + d["age"] / 200, moved=True)
    frame = frame.assign(os=frame["pfs"] + frame["dead"] - frame["ill"], died=True)
    columns = {"progression": ("pfs", "moved"), "death": ("os", "died")}
    model = quiet(lbsurv.fit_multistate, "arm", frame, "lognormal", **columns)
    assert model.standardize(times=1.8).predicted.iloc[0, 0] == pytest.approx(0.5, abs=1e-3)


def start_stop_rows(added_load):
    """The units of one arm are inspected at time 1, and then carry more load."""
    frame = subjects().assign(start=0.0, stop=lambda d: d["ill"], failed=True)
    frame["cause"] = np.where(frame["id"] % 3, "wear", "shock")
    is_split = (frame["stop"] > 1) & (frame["arm"] == 1)
    before = frame[is_split].assign(stop=1.0, failed=False, cause=None)
    after = frame[is_split].assign(start=1.0, arm=1 + added_load)
    return pd.concat([frame[~is_split], before, after], ignore_index=True)


@pytest.mark.parametrize("options", [{}, {"id": "id"}, {"id": "id", "exposure": "cumulative"}])
def test_failure_modes_with_start_stop_rows(options, tmp_path):
    def fit_modes(rows, response="Surv(start, stop, failed)", **options):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*rows enter at the time")
            return lbsurv.fit_modes(f"{response} ~ arm", rows, "cause", "exponential", **options)

    changed = loaded(fit_modes(start_stop_rows(1), **options), tmp_path)
    for call in (lambda: changed.incidence(2), changed.plot, changed.plot_probability):
        with pytest.raises(lbsurv.InputError, match="'arm' changes during"):
            call()
    rate = sum(np.exp(-result.params.sum()) for result in changed.fits.values())
    assert changed.predict({"arm": 1}, times=2).iloc[0, 0] == pytest.approx(np.exp(-2 * rate))
    # Where nothing changes, a unit counts once however many rows it has.
    rows = start_stop_rows(0)
    whole = fit_modes(rows[rows["failed"]], "Surv(stop, failed)")
    split = fit_modes(rows, **options)
    assert len(split.predict(times=2)) == N
    pd.testing.assert_frame_equal(split.incidence(2), whole.incidence(2))


def test_a_report_has_the_transitions_and_says_why_it_has_no_states(tmp_path):
    model = fit(stays(), "entry")
    assert "'entry' is the time" in model.summary().extra_txt
    quiet(model.report, tmp_path / "report.html", n_sim=20)
    page = (tmp_path / "report.html").read_text()
    assert "no probabilities of its states" in page and "Estimates for ill" in page
    assert "the model puts" not in page
