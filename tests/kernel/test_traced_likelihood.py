"""Likelihoods and fits with the kernel, against the same without it."""

import subprocess
import sys

import numpy as np
import pytest
from helpers import CATALOGUE, DRUG, fit, simulate

import lbsurv
from lbsurv import families
from lbsurv.api.reading import design_for
from lbsurv.fitting.options import Options
from lbsurv.kernel import program
from lbsurv.model.block_sums import BlockSums
from lbsurv.model.build import build_problem
from lbsurv.model.family_likelihood import (
    likelihood_of,
)

pytestmark = pytest.mark.skipif(program.interpreter() is None, reason="needs llvmlite")
LEFT_TO_NUMPY = {"gamma", "gengamma", "genf", "gompertz"}


def mixed_rows():
    """Every kind of censoring, with narrow and wide intervals, late entry and weights."""
    frame, rng = simulate(n=200), np.random.default_rng(1)
    time, kind = frame["life"] ** 0.5 / 5, np.arange(200) % 5
    return frame.assign(
        lower=np.where(kind == 4, 0, time),
        upper=time * np.array([1, np.inf, 1 + 1e-6, 1.5, 1])[kind],
        entry=time * rng.random(200) * (kind < 4) * rng.integers(2, size=200),
        w=rng.integers(1, 4, 200),
        rate=rng.uniform(0, 0.1, 200),
        limit=time * rng.choice([2, np.inf], 200),
    )


def problem_of(family, terms="drug + x", effect=None, cure=None, ancillary=None, **columns):
    options = Options(
        family, effect, cure, ancillary=ancillary, entry="entry", weights="w", **columns
    )
    formula = f"Surv(lower, upper, type='interval2') ~ {terms}"
    design = design_for(formula, mixed_rows(), options)
    return build_problem(design, options.variant)


def evaluated(problem):
    theta = np.random.default_rng(2).normal(size=(5, len(problem.names))) * 0.2
    for key in problem.family.thresholds:
        # Before every failure, but after some entries.
        theta[:, problem.slices[key]] -= 6
    likelihood = likelihood_of(problem)
    return [likelihood.value(theta), *likelihood.derivatives(theta)]


def assert_kernel_does_as_numpy(problem, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(program, "interpreter", lambda: None)
        expected = evaluated(problem)
    monkeypatch.setattr(BlockSums, "terms", lambda *_: pytest.fail("NumPy was called on"))
    for ours, theirs in zip(evaluated(problem), expected, strict=True):
        assert np.isfinite(theirs).all()
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-7)


@pytest.mark.parametrize("family", sorted(set(CATALOGUE) - LEFT_TO_NUMPY))
def test_each_family(family, monkeypatch):
    assert_kernel_does_as_numpy(problem_of(family), monkeypatch)


@pytest.mark.parametrize(
    "options",
    [
        {"terms": "0 + site + offset(x / 5)"},
        {"terms": "drug + offset(x / 5)", "effect": "hazard"},
        {"effect": "odds", "cure": "drug"},
        {"ancillary": {"a": "x", "sigma": "site"}},
        {"background": "rate"},
        {"right_truncation": "limit"},
    ],
)
def test_each_option(options, monkeypatch):
    assert_kernel_does_as_numpy(problem_of("bpm", **options), monkeypatch)


def test_a_family_of_ones_own_follows_the_variables_that_it_reads():
    def law(log_t, log_scale):
        total = (log_t - log_scale) * power
        return families.Law(log_cumhazard=total, log_hazard=total + np.log(power))

    own, frame = families.baseline("own", law, families.Scale("scale")), simulate()
    for name in ("exponential", "rayleigh"):
        power = {"exponential": 1.0, "rayleigh": 2.0}[name]
        assert fit(DRUG, frame, own).llf == pytest.approx(fit(DRUG, frame, name).llf)


def test_an_old_likelihood_does_not_file_a_changed_formula_under_the_old_one():
    def law(log_t, log_scale):
        total = (log_t - log_scale) * power
        return families.Law(log_cumhazard=total, log_hazard=total + np.log(power))

    power = 1.25
    problem = problem_of(families.baseline("own", law, families.Scale("scale")))
    old, theta = likelihood_of(problem), np.zeros((1, 3))
    expected, power = old.derivatives(theta)[0], 3.0
    old.value(theta)
    power = 1.25
    assert likelihood_of(problem).value(theta) == pytest.approx(expected)


def test_a_family_of_ones_own_may_look_at_the_numbers():
    def law(log_t, log_scale):
        assert not np.isnan(np.asarray(getattr(log_t, "value", log_t))).all()
        return families.Law(log_cumhazard=log_t - log_scale, log_hazard=log_t - log_scale)

    own, frame = families.baseline("own", law, families.Scale("scale")), simulate()
    assert fit(DRUG, frame, own).llf == pytest.approx(fit(DRUG, frame, "exponential").llf)


@pytest.mark.parametrize(
    "setting", ["sys.modules['llvmlite'] = None", "os.environ['LBSURV_KERNEL'] = '0'"]
)
def test_without_the_kernel_the_fit_is_the_same(setting):
    code = (
        f"import os, sys; {setting}; import lbsurv; data = lbsurv.datasets.load('aarset'); "
        "print(lbsurv.fit('Surv(time) ~ 1', data, 'bpm').llf); "
        "assert 'llvmlite.binding' not in sys.modules"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    expected = fit("Surv(time) ~ 1", lbsurv.datasets.load("aarset"), "bpm").llf
    assert float(run.stdout) == pytest.approx(expected, abs=1e-8)
