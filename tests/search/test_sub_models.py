import numpy as np
import pytest
from helpers import DRUG, MAIN, dataset, fit, quiet, simulate

import lbsurv
from lbsurv.api.fit_distribution import printed_problem, sample_design
from lbsurv.api.reading import design_for
from lbsurv.families import Generator, Shape, beta, catalogue, exponentiated, get
from lbsurv.fitting.options import Options
from lbsurv.model.build import build_problem
from lbsurv.search.global_search import Search
from lbsurv.search.initial_fit import CONCAVE_ANCHOR
from lbsurv.search.nested_search import NestedSearch
from lbsurv.search.objective import Objective
from lbsurv.search.sub_models import sub_models_of
from lbsurv.search.subsamples import Subsamples

PARENTS = [name for name, entry in catalogue.ENTRIES.items() if entry.nests]
REGULAR = ("interior", "boundary")


def samples_of(problem):
    return Subsamples.of(Objective.of(problem, CONCAVE_ANCHOR), 1.0)


def samples_for(family, frame, formula=DRUG, ancillary=None, **options):
    design = design_for(formula, frame, Options(ancillary=ancillary))
    return samples_of(build_problem(design, get(family), **options))


def checked_sub_models(objective):
    """The sub-models' names, once each has shown its parent's likelihood at random points."""
    rng, names = np.random.default_rng(0), []
    for sub in sub_models_of(objective.coordinates):
        own = Objective.of(sub.problem, objective.anchor)
        x = rng.uniform(-0.3, 0.3, (3, len(own.coordinates.axes))).clip(
            own.coordinates.lower, own.coordinates.upper
        )
        embedded = sub.embed(x)
        assert (
            embedded.clip(objective.coordinates.lower, objective.coordinates.upper) == embedded
        ).all(), sub.name
        assert np.isfinite(own.value(x)).all(), sub.name
        assert objective.value(embedded) == pytest.approx(own.value(x), rel=1e-10), sub.name
        names.append(sub.name)
    return names


@pytest.mark.parametrize("family", PARENTS)
@pytest.mark.parametrize("ancillary", [None, {"sigma": "drug"}])
def test_a_sub_model_is_its_parent_at_the_fixed_values(family, ancillary):
    objective = samples_for(family, simulate(n=40), ancillary=ancillary, penalty=0.3).full
    assert checked_sub_models(objective) == list(catalogue.ENTRIES[family].nests)


@pytest.mark.parametrize(
    ("family", "options", "expected"),
    [
        ("bpm", {"fixed": {"a": 2}}, ["epm"]),
        ("bpm", {"bounds": {"b": (2, 5)}}, []),
        ("bpm", {"ancillary": {"a": "x", "b": "site"}}, ["epm", "pm"]),
        ("bpm", {"fixed": {"Intercept": 1}, "bounds": {"drug": (0.1, 1)}}, ["epm", "pm"]),
        ("bw", {"fixed": {"a": 3, "sigma": 0.7}}, ["ew"]),
        ("lfr", {"formula": "Surv(time, cens) ~ 0 + site"}, ["rayleigh", "exponential"]),
        ("lfr", {"fixed": {"Intercept": 0}}, ["rayleigh"]),
        ("lfr", {"fixed": {"delta_rel": 0.5}}, []),
        (
            "burr3_weibull",
            {"bounds": {"beta": (2.5, 4), "k": (2, 3)}, "fixed": {"sigma": 0.7}},
            ["burr3", "weibull"],
        ),
        ("burr3_weibull", {"ancillary": {"k": "x", "alpha_rel": "drug"}}, None),
        ("burr3_rayleigh", {"ancillary": {"sigma": "x"}}, None),
        (
            "inverse_lomax_mw",
            {"ancillary": {"beta": "x"}},
            ["inverse_lomax_exponential", "inverse_lomax", "exponential", "rayleigh"],
        ),
    ],
)
def test_a_user_s_options_carry_over_or_rule_a_sub_model_out(family, options, expected):
    names = checked_sub_models(samples_for(family, simulate(n=40), **options).full)
    assert names == (list(catalogue.ENTRIES[family].nests) if expected is None else expected)


def test_a_printed_family_nests_only_what_needs_no_added_scale():
    problem = printed_problem(sample_design(simulate(n=40)["life"], None, Options()), get("biiimw"))
    names = checked_sub_models(samples_of(problem).full)
    assert set(catalogue.ENTRIES["biiimw"].nests) - set(names) == {"loglogistic"}


def test_a_user_s_declarations_need_not_be_hashable():
    shape = Shape("a", neutral=1, box=[0.1, 10])
    family = Generator("power", lambda base, log_a: base, shape)(get("weibull"))
    assert len(checked_sub_models(samples_for(family, simulate(n=40)).full)) == 1
    assert fit(DRUG, simulate(), family).llf == pytest.approx(fit(DRUG, simulate(), "weibull").llf)


def test_a_composed_family_nests_its_neutral_shapes_and_fewer_terms():
    family = beta(exponentiated(get("mw"), "c"))
    names = checked_sub_models(samples_for(family, simulate(n=40)).full)
    assert {name.removeprefix(family.name) for name in names} == {
        "[c=1, a=1, b=1]",
        "[delta=0]",
        "[a=1]",
        "[b=1]",
        "[c=1]",
    }


@pytest.mark.parametrize(("family", "n"), [("bw", 80), ("burr3_weibull", 80), ("bpm", 300)])
def test_the_search_holds_each_sub_model_s_own_fit(family, n):
    frame = simulate("bpm", n, seed=2)
    outcome = NestedSearch(samples_for(family, frame), 0, 1.0, {}).run()
    held = {sub.name: top.llf for sub, top in outcome.sub_models}
    alone = {name: fit(DRUG, frame, name) for name in catalogue.ENTRIES[family].nests}
    regular = {name: res.llf_log_time for name, res in alone.items() if res.status in REGULAR}
    assert held == pytest.approx(regular, abs=1e-8)


@pytest.mark.parametrize("family", MAIN)
@pytest.mark.slow
def test_a_regular_fit_is_not_below_its_sub_models(family):
    frame = simulate("bpm", 80, seed=2)
    res = fit(DRUG, frame, family)
    assert res.status in REGULAR
    for name in catalogue.ENTRIES[family].nests:
        nested = fit(DRUG, frame, name)
        assert nested.status not in REGULAR or nested.llf <= res.llf + 1e-5, name


@pytest.mark.parametrize(("family", "nested"), [("bpm", "epm"), ("burr3_weibull", "weibull")])
@pytest.mark.parametrize("n", [80, 2500])
def test_that_holds_even_if_the_family_s_own_starts_find_nothing(monkeypatch, family, nested, n):
    frame, explore = simulate("bpm", n, seed=2), Search.explore

    def astray(search, known):
        candidates = explore(search, known)
        if search.objective.problem.family.name == family:
            candidates = candidates[[0]]
            candidates.x[:, 0], candidates.value[:], candidates.converged[:] = (
                np.nan,
                -np.inf,
                False,
            )
        return candidates

    least = fit(DRUG, frame, nested).llf
    monkeypatch.setattr(Search, "explore", astray)
    res = fit(DRUG, frame, family)
    assert res.status == "degenerate" or res.llf >= least - 1e-5
    assert res.status != "failed"


def test_a_printed_family_is_not_below_its_limit():
    time = simulate("weibull", 60)["life"] * 1e4
    large, small = (
        quiet(lbsurv.fit_distribution, time, family=name) for name in ("burr3_rayleigh", "rayleigh")
    )
    assert large.status in REGULAR
    assert large.llf >= small.llf - 1e-5


def test_a_degenerate_fit_names_a_sub_model_that_has_a_maximum():
    frame = dataset("meeker")
    with pytest.warns(lbsurv.FitWarning, match="degenerate"):
        res = lbsurv.fit("Surv(time) ~ 1", frame, "ew")
    assert "such as family='gr', which has a" in " ".join(str(res.summary()).split())
    assert fit("Surv(time) ~ 1", frame, "gr").status in REGULAR
