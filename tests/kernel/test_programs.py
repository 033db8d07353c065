"""Programs against the NumPy formulas that they were traced from."""

import pickle

import mpmath
import numpy as np
import pytest
from scipy import special

from lbsurv.kernel.program import Columns, interpreter, program_for
from lbsurv.numerics.autodiff import Derivatives, Variable
from lbsurv.numerics.incomplete_beta import logit_betainc

pytestmark = pytest.mark.skipif(interpreter() is None, reason="needs llvmlite")
ODD = [0.0, -0.0, 1.0, -2.5, 3.0, 1e-310, 1e308, np.inf, -np.inf, np.nan]
FORMULAS = [
    lambda x, y: x + y,
    lambda x, y: -x + y,
    lambda x, y: -x - y,
    lambda x, y: 2 - x * y,
    lambda x, y: x * -y - 3,
    lambda x, y: x * y + x,
    lambda x, y: -x / y + 1 / x,
    lambda x, y: abs(-x) * np.float64(2) + np.square(y),
    lambda x, y: x**2 + y**-1 + x**0,
    lambda x, y: x**0.3 + 2**y,
    lambda x, y: np.where(x < y, -x, 7.0),
    lambda x, y: np.where((x >= y) | np.isnan(x), x, y),
    lambda x, y: np.where((x != y) & ~(x > 0), 1.0, y),
    lambda x, y: np.log1p(np.exp(-x)) * special.zeta(2, abs(y) + 1),
    lambda x, y: np.exp(x),
    lambda x, y: np.expm1(x),
    lambda x, y: 1 / np.expm1(x) + 1 / np.log1p(y),
    lambda x, y: np.log(x),
    lambda x, y: np.log1p(x / 3),
    np.maximum,
    np.minimum,
    np.fmin,
]


def compiled(formula):
    return program_for(object(), formula)


def row_sum(terms):
    return np.add.reduce(terms, -1, keepdims=True)


@pytest.mark.parametrize("formula", FORMULAS)
def test_operations_treat_odd_numbers_as_numpy_does(formula):
    pairs = np.array([(x, y) for x in ODD for y in ODD])
    program = compiled(lambda trace: [formula(trace.parameter(), trace.parameter())])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(program(pairs)[:, 0], formula(*pairs.T), rtol=1e-15)


@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p"])
def test_elementary_functions_are_within_three_units_in_the_last_place(name):
    generator = np.random.default_rng(0)
    sizes = np.r_[np.exp(generator.uniform(-744, 709, 500)), generator.uniform(0, 3, 1500)]
    ends = [709.78, 709.79, 745.1, 745.3, 1 - 1e-16, 1 + 3e-16, 0.5**0.5, 2.0**-1022]
    x = np.r_[sizes, generator.uniform(0, 750, 500), ends]
    x = np.r_[x, -x[x < {"log": 0, "log1p": 1}.get(name, 1e4)]]
    x = x if name.startswith("log") else x[x < 1e4]
    program = compiled(lambda trace: [getattr(np, name)(trace.parameter())])
    with mpmath.workdps(30):
        expected = np.array([float(getattr(mpmath, name)(value)) for value in x])
    np.testing.assert_array_max_ulp(program(x[:, None])[:, 0], expected, 3)


def sums(a, b, x, w):
    terms = np.exp(a * x + np.log(b))
    return [row_sum(terms * w) / row_sum(w), row_sum(terms) + a]


def sums_program():
    return compiled(lambda t: sums(t.parameter(), t.parameter(), t.column(), t.column()))


@pytest.mark.parametrize("n_rows", [1, 7, 32, 33, 100])
@pytest.mark.parametrize("batch", [0, 1, 32, 70])
def test_sums_for_any_count_of_rows_and_members(n_rows, batch):
    rng = np.random.default_rng(n_rows)
    theta, samples = rng.random((batch, 2)), rng.integers(5, size=batch)
    x, w = rng.normal(size=(n_rows, 5)).T, rng.integers(1, 4, (1, n_rows))
    found = sums_program()(theta, Columns([x[:, None], w[:, None]]), samples)
    expected = np.hstack(sums(theta[:, :1], theta[:, 1:], x[samples], w))
    np.testing.assert_allclose(found, expected, rtol=1e-13, atol=1e-15)


def test_inputs_that_would_read_out_of_bounds_are_refused():
    program, columns = sums_program(), Columns([np.ones((3, 2, 4))])
    with pytest.raises(ValueError, match="inputs that were traced"):
        program(np.ones((3, 1)), columns)
    with pytest.raises(IndexError):
        program(np.ones((1, 2)), columns, np.array([3]))
    with pytest.raises(ValueError):
        program(np.ones((4, 2)), columns)
    with pytest.raises(ValueError):
        Columns([np.ones((1, 1, 4)), np.ones((1, 1, 5))])


def test_no_address_is_pickled():
    program, columns = sums_program(), Columns([np.ones((1, 2, 4))])
    copy = pickle.loads(pickle.dumps(columns))
    columns.arrays[0][:] = 9.0
    assert program(np.ones((1, 2)), copy)[0, 0] == pytest.approx(np.e)
    with pytest.raises(TypeError, match="addresses"):
        pickle.dumps(program)


@pytest.mark.parametrize(
    "formula",
    [
        lambda x: x if x > 0 else -x,
        lambda x: x + np.any(x > 0),
        lambda x: np.asarray(x),
        lambda x: x * np.arange(3),
        lambda x: x - row_sum(x),
    ],
)
def test_a_formula_that_needs_the_numbers_gets_no_program(formula):
    assert compiled(lambda trace: [row_sum(formula(trace.column()))]) is None


def beta_with_derivatives(x, log_a, log_b, one):
    inputs = [Variable(value) for value in (x, log_a, log_b)]
    output = logit_betainc(inputs[0], np.exp(inputs[1]), np.exp(inputs[2]))
    found = Derivatives(output, one)
    second_derivatives = [found.second(u, v) for u in inputs for v in inputs]
    plain = logit_betainc(x, np.exp(log_a), np.exp(log_b))
    return [output.value, plain, *map(found.first, inputs), *second_derivatives]


def test_the_two_incomplete_betas_agree_throughout_the_box(monkeypatch):
    rng = np.random.default_rng(0)
    shapes = rng.uniform(-7, 7, (4000, 2))
    shapes[:500] = np.log(rng.integers(1, 6, (500, 2)))
    near_the_mean = shapes[:, 0] - shapes[:, 1] + rng.normal(size=4000) * rng.random(4000)
    x = np.where(rng.random(4000) < 0.5, near_the_mean, np.sinh(rng.uniform(-7, 7, 4000)))
    points = np.column_stack([x, shapes])
    program = compiled(
        lambda t: beta_with_derivatives(t.parameter(), t.parameter(), t.parameter(), t.symbol(1))
    )
    monkeypatch.setattr("lbsurv.kernel.program.interpreter", lambda: None)
    with np.errstate(all="ignore"):
        expected = np.hstack(beta_with_derivatives(*points.T[:, :, None], np.ones((4000, 1))))
    found = program(points)
    assert np.isfinite(found).all()
    np.testing.assert_allclose(found[:, :2], expected[:, :2], rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6)
    assert np.array_equal(program(points[::-1]), found[::-1])


@pytest.mark.parametrize("n_rows", [1, 32, 45])
def test_a_program_by_row_gives_each_row_its_outputs(n_rows):
    def outputs(slope, x, shift):
        product = slope * x
        return [product, np.exp(product) + shift, slope + 1, 2.0, x]

    program = program_for(
        object(), lambda trace: outputs(trace.parameter(), trace.column(), trace.column()), True
    )
    rng = np.random.default_rng(0)
    slopes, x, shifts = (rng.normal(size=s) for s in [(40, 1), (1, n_rows), (40, n_rows)])
    expected = np.stack(np.broadcast_arrays(*outputs(slopes, x, shifts)), 1)
    np.testing.assert_allclose(
        program.for_each_row(slopes, [x[:, None], shifts[:, None]]), expected
    )
