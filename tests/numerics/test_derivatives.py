import mpmath as mp
import numpy as np
import pytest

from lbsurv.numerics import logspace
from lbsurv.numerics.incomplete_beta import logit_betainc
from lbsurv.numerics.incomplete_gamma import log_gamma_logit
from lbsurv.numerics.maps import TracedMap, differentiate_map
from lbsurv.numerics.newton import maximise


def assert_matches(ours, theirs, point, tolerance=1e-9):
    """By NumPy, and by the kernel if it takes the formula."""
    points, traced = (
        np.array([point], float),
        TracedMap(lambda x, _: [ours(*x)], len(point), 1, 0, ours),
    )
    with np.errstate(all="ignore"):
        results = differentiate_map(lambda x: [ours(*x)], points, 1), traced(points)
    with mp.workdps(40):
        orders = np.eye(len(point), dtype=int)
        exact = [theirs(*map(mp.mpf, point))]
        exact += [mp.diff(theirs, point, tuple(map(int, i))) for i in orders]
        exact += [mp.diff(theirs, point, tuple(map(int, i + j))) for i in orders for j in orders]
    for value, slope, second_derivative in results:
        assert np.r_[value.ravel(), slope.ravel(), second_derivative.ravel()] == pytest.approx(
            np.array(exact, float), rel=tolerance, abs=tolerance
        )


def log_one_minus_exp(x):
    return mp.log(-mp.expm1(x)) if x > -1 else mp.log1p(-mp.exp(x))


UNARY = {
    "softplus": lambda x: mp.log1p(mp.exp(x)),
    "log_softplus": lambda x: mp.log(mp.log1p(mp.exp(x))),
    "log1mexp_exp": lambda x: log_one_minus_exp(-mp.exp(x)),
    "flip_loglog": lambda x: mp.log(-log_one_minus_exp(-mp.exp(x))),
    "log_exp_remainder": lambda x: 2 * x + mp.log(mp.hyp1f1(1, 3, mp.exp(x)) / 2),
    "log_exprel": lambda x: mp.log(mp.expm1(x) / x),
    "log_arctan_exp": lambda x: mp.log(mp.atan(mp.exp(x))),
    "log_ndtr": lambda x: mp.log(mp.ncdf(x)),
}


@pytest.mark.parametrize("name", UNARY)
@pytest.mark.parametrize("x", [-800, -38, -4.7, -0.09, 0.11, 2.0, 3.7, 7.0])
def test_log_space_functions(name, x):
    assert_matches(getattr(logspace, name), UNARY[name], [x], 1e-8)


def test_every_supported_ufunc_and_operator():
    def formula(lib, arctan):
        return lambda x, y: (
            lib.sinh(x) / lib.cosh(y)
            - lib.tanh(x * y) ** 3
            + arctan(x - y) * lib.sqrt(y)
            + x**y
            + 2**x
            + lib.log1p(x * x)
            - lib.expm1(-y)
            + 3 / lib.log(2 + x)
            + (1 - y) * (x + x)
        )

    assert_matches(formula(np, np.arctan), formula(mp, mp.atan), [0.7, 1.3])


@pytest.mark.parametrize(
    ("logit", "a", "b"),
    [
        (-900, 0.013, 0.037),
        (900, 0.013, 0.037),
        (0.3, 2, 1),
        (-0.2, 1e-3, 5),
        (6.5, 1e3, 0.05),
        (5, 1e3, 0.05),
        (0.05, 300, 290),
        (-1, 300, 290),
        (2, 0.5, 1e3),
    ],
)
def test_incomplete_beta(logit, a, b):
    def exact(x, log_a, log_b):
        p, q = mp.exp(log_a), mp.exp(log_b)
        sign = 1 if x < 0 else -1
        p, q = (p, q) if x < 0 else (q, p)
        y = 1 / (1 + mp.exp(-sign * x))
        tail = mp.betainc(p, q, 0, y, regularized=True)
        return sign * mp.log(
            tail
            / (
                1 - tail
                if tail < 0.5
                else mp.betainc(q, p, 0, 1 - y, regularized=True)
                if y > 1e-9
                else 1 - tail
            )
        )

    assert_matches(
        lambda x, p, q: logit_betainc(x, np.exp(p), np.exp(q)),
        exact,
        [logit, np.log(a), np.log(b)],
        1e-8,
    )


@pytest.mark.parametrize(
    ("w", "q"), [(0.3, 0.1), (-2, -0.2), (3, 1), (-40, 2.5), (0.2, 9), (-0.1, -9), (7, -0.7)]
)
def test_incomplete_gamma(w, q):
    def exact(w, q):
        u = mp.exp(q * w) / q**2
        return mp.sign(q) * mp.log(mp.gammainc(q**-2, 0, u) / mp.gammainc(q**-2, u, mp.inf))

    assert_matches(log_gamma_logit, exact, [w, q], 1e-8)


def test_newton_follows_a_curved_valley_and_respects_each_box():
    def rosenbrock(points, _):
        value, slope, second_derivative = differentiate_map(
            lambda p: [-((1 - p[0]) ** 2) - 100 * (p[1] - p[0] ** 2) ** 2], points, 1
        )
        return value[:, 0], slope[:, 0], second_derivative[:, 0]

    upper = np.array([[9, 9], [0.5, 9], [9, 9]])
    found = maximise(
        rosenbrock, np.array([[-1.2, 1], [-1.2, 1], [3, -4]]), np.full(2, -9.0), upper, 1e-14, 100
    )
    assert found.converged.all()
    assert found.x == pytest.approx(np.array([[1, 1], [0.5, 0.25], [1, 1]]), abs=1e-5)


def test_a_plateau_of_no_likelihood_is_not_a_maximum():
    def plateau(points, _):
        return -1e30 - points[:, 0], -np.ones_like(points), np.zeros((len(points), 1, 1))

    assert not maximise(plateau, np.zeros((1, 1)), -np.inf, np.inf, 1e-6, 5).converged.any()
