"""A family from a printed cdf: its density, tails, kinds of parameter, fits and refusals."""

import math
import pickle
from types import SimpleNamespace

import mpmath as mp
import numpy as np
import pytest
from advice import arguments_in, code_after, refusal, warnings_of
from helpers import DRUG, fit, quiet, simulate
from scipy import integrate, special, stats

import lbsurv
from lbsurv import families
from lbsurv.families import Law, Rate, Scale, Shape, from_cdf, from_survival
from lbsurv.numerics.autodiff import Derivatives, Variable

TURBO = lbsurv.datasets.load("turbocharger")["time"]
AARSET = lbsurv.datasets.load("aarset")["time"]
NUMPY = SimpleNamespace(**vars(np) | vars(special))
MPMATH = SimpleNamespace(**vars(mp))
MPMATH.arctan = mp.atan
MPMATH.ndtr = mp.ncdf
MPMATH.gammainc = lambda a, x: mp.gammainc(a, 0, x, regularized=True)
MPMATH.betainc = lambda a, b, x: mp.betainc(a, b, 0, x, regularized=True)


def cdfs(m):
    """Return cdfs as papers print them, written with the functions of `m`."""

    def weibull(t, k, s):
        return 1 - m.exp(-((t / s) ** k))

    return {
        "kumaraswamy": lambda t, a, k, s: 1 - (1 - weibull(t, k, s) ** a) ** 2.5,
        "muth": lambda t, a, k, s: m.betainc(
            a, 2, 1 - m.exp(1 + (t / s) ** k - m.exp((t / s) ** k))
        ),
        "fatigue": lambda t, a, s: m.ndtr((m.sqrt(t / s) - m.sqrt(s / t)) / a),
        "lindley": lambda t, a: 1 - (1 + a + a * t) / (1 + a) * m.exp(-a * t),
        "gamma-G": lambda t, a, k, s: m.gammainc(a, -m.log(1 - weibull(t, k, s))),
        "other gamma-G": lambda t, a, k, s: 1 - m.gammainc(a, -m.log(weibull(t, k, s))),
        "sine": lambda t, k, s: m.sin(m.pi / 2 * weibull(t, k, s)),
        "cosine": lambda t, k, s: 1 - m.cos(m.pi * weibull(t, k, s) / 2),
        "tangent": lambda t, k, s: m.tan(m.pi / 4 * weibull(t, k, s)),
        "arctangent": lambda t, k, s: 2 / m.pi * m.arctan((t / s) ** k),
        "half-normal": lambda t, k, s: 2 * m.ndtr((t / s) ** k) - 1,
        "levy": lambda t, s: m.erfc(m.sqrt(s / t / 2)),
        "half-logistic": lambda t, a, s: m.tanh(t / s) ** a,
        "log-logistic": lambda t, k, s: t**k / (s**k + t**k),
        "alpha power": lambda t, a, k, s: (a ** weibull(t, k, s) - 1) / (a - 1),
        "mean as scale": lambda t, k, s: weibull(t, k, s / m.gamma(1 + 1 / k)),
    }


@pytest.mark.parametrize("name", cdfs(NUMPY))
def test_the_density_and_both_tails_match_mpmath(name):
    family = from_cdf(name, cdfs(NUMPY)[name])
    params = {key: {"a": 0.6, "k": 1.7, "s": 30.0}[key] for key in family.parameter_names}
    law = lbsurv.distribution(family, **params)
    with mp.workdps(400):
        exact = {key: mp.mpf(value) for key, value in params.items()}

        def cdf(t):
            return cdfs(MPMATH)[name](mp.mpf(t), **exact)

        for t in [*law.ppf([1e-60, 1e-12, 1e-7, 0.3]), *law.isf([0.1, 1e-7, 1e-12, 1e-60])]:
            step = mp.mpf(t) / 10**40
            density = (cdf(t + step) - cdf(t - step)) / (2 * step)
            expected = [float(mp.log(value)) for value in (cdf(t), 1 - cdf(t), density)]
            assert [law.logcdf(t), law.logsf(t), law.logpdf(t)] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("twin", "cdf", "ranges"),
    [
        ("weibull", lambda t, a, b: 1 - np.exp(-a * t**b), None),
        (
            "lognormal",
            lambda t, mu, sigma: special.ndtr((np.log(t) - mu) / sigma),
            {"mu": (None, None)},
        ),
        ("gamma", lambda t, a, rate: special.gammainc(a, rate * t), None),
        ("lai_mw", lambda t, a, b, lam: 1 - np.exp(-a * t**b * np.exp(lam * t)), None),
        ("birnbaum_saunders", cdfs(NUMPY)["fatigue"], None),
        ("lindley", cdfs(NUMPY)["lindley"], None),
        ("burr3", lambda t, c, k: (1 + t**-c) ** -k, None),
    ],
)
def test_a_printed_family_fits_like_the_catalogues(twin, cdf, ranges):
    family = from_cdf("printed", cdf, ranges=ranges)
    for sample in (AARSET, TURBO * 1000):
        ours, theirs = (quiet(lbsurv.fit_distribution, sample, family=f) for f in (family, twin))
        assert (ours.status, ours.llf) == (theirs.status, pytest.approx(theirs.llf))
    ours, theirs = (fit(DRUG, simulate(), f, cov_type="nonrobust") for f in (family, twin))
    assert ours.llf == pytest.approx(theirs.llf)
    assert ours.bse["drug"] == pytest.approx(theirs.bse["drug"], rel=1e-3)


def test_the_printed_beta_power_muth_finds_the_maximum_far_in_its_tail():
    def cdf(t, a, b, beta, gamma):
        u = (t / beta) ** gamma
        return special.betainc(a, b, 1 - np.exp(u - (np.exp(u) - 1)))

    printed = lbsurv.fit_distribution(AARSET, family=from_cdf("printed", cdf))
    expected = lbsurv.fit_distribution(AARSET, family="bpm")
    np.testing.assert_allclose(printed.params[expected.params.index], expected.params, rtol=1e-4)


@pytest.mark.parametrize(
    ("survival", "kinds"),
    [
        (lambda t, k, s: np.exp(-((t / s) ** k)), "Power Scale"),
        (lambda t, k, r: np.exp(-((r * t) ** k)), "Power Rate"),
        (lambda t, a, sigma: (1 + t / sigma) ** -a, "Shape Scale"),
        (lambda t, a, b: 1 - np.exp(-a / t**b), "InverseWeight Power"),
        (lambda t, a, b: np.exp(-a * t - b * t**2), "Weight Weight"),
        (lambda t, s, w: np.exp(-((t / s) ** (1 / w))), "Scale Spread"),
        (lambda t, lam, b: np.exp(lam * (1 - np.exp(t**b))), "ScalingShape Shape Scale"),
    ],
)
def test_the_kinds_of_parameter_are_found(survival, kinds):
    family = from_survival("printed", survival)
    assert " ".join(type(p).__name__ for p in family.parameters) == kinds
    assert not [fault for fault in families.check(family) if "1e-300" not in fault]


def test_a_growth_rate_that_divides_is_never_set_to_0():
    family = from_survival("printed", lambda t, b, lam: np.exp(-b / lam * (np.exp(lam * t) - 1)))
    assert lbsurv.fit_distribution(AARSET, family=family).llf == pytest.approx(
        lbsurv.fit_distribution(AARSET, family="gompertz").llf
    )
    falling = lbsurv.datasets.load("proschan")["time"]
    at_limit = quiet(lbsurv.fit_distribution, falling, family=family)
    assert at_limit.llf == pytest.approx(stats.expon(scale=falling.mean()).logpdf(falling).sum())


def test_a_printed_family_is_composed_pickled_and_saved(tmp_path):
    rate = 1.0
    family = from_cdf("printed", lambda t, k, s: 1 - np.exp(-rate * (t / s) ** k))
    rate = 5.0  # The family has taken its copy.
    res = fit(DRUG, simulate("bpm"), families.exponentiated(family))
    assert res.llf == pytest.approx(fit(DRUG, simulate("bpm"), "ew").llf)
    assert lbsurv.distribution(family, k=1, s=1).sf(1) == pytest.approx(np.exp(-1))
    assert pickle.loads(pickle.dumps(res)).llf == res.llf
    res.save(tmp_path / "fit.json")
    assert lbsurv.load(tmp_path / "fit.json", family=families.exponentiated(family)).llf == res.llf


def test_a_formula_that_is_no_cdf_in_its_ranges_is_refused():
    def transmuted(t, s, lam):
        return (1 - np.exp(-t / s)) * (1 + lam * np.exp(-t / s))

    _, options = arguments_in(code_after("as in", refusal(from_cdf, "te", transmuted)))
    law = lbsurv.distribution(from_cdf("te", transmuted, **options), s=2, lam=-0.5)
    assert law.cdf(1.0) == pytest.approx(transmuted(1.0, 2, -0.5))


@pytest.mark.parametrize(
    ("cdf", "message"),
    [
        (lambda t, s: np.exp(-t / s), "from_survival"),
        (lambda t, a, s: (t / s) ** a, "above 1"),
        (lambda t, s: 1 - math.exp(-t / s), "without `if`, math"),
        (lambda t, s: stats.norm.cdf(np.log(t / s)), "ndtr"),
        (lambda t, s: 1 - np.exp(-t / s) if t > 0 else 0, "without `if`"),
        (lambda t, s: special.iv(1, t / s), "iv is not among"),
        (lambda t, s: special.gammainc(t, s), "must not depend on t"),
        (lambda t, s: s / (1 + s), "depends on t"),
        (lambda t, *others: t, "named parameters"),
    ],
)
def test_a_formula_that_cannot_be_used_is_refused(cdf, message):
    assert message in refusal(from_cdf, "bad", cdf)


def test_a_tail_that_stays_lost_is_named():
    def topp_leone(t, a, s):
        g = 1 - np.exp(-t / s)
        return (g * (2 - g)) ** a

    family, said = warnings_of(from_cdf, "tl", topp_leone)
    assert "upper tail is accurate only down to a probability of about 1e-1" in said
    assert families.check(family)[0] in said


def lindley(log_t, log_theta):
    theta, t = np.exp(log_theta), np.exp(log_t)
    return Law(
        log_cumhazard=np.log(theta * t - np.log1p(theta * t / (1 + theta))),
        log_hazard=log_t + 2 * log_theta + np.log1p(t) - np.log(1 + theta + theta * t),
    )


def test_a_family_is_checked_when_it_is_first_fitted():
    family = families.baseline("misdeclared", lindley, Rate("theta"))
    calls = [
        lambda: lbsurv.fit_distribution(TURBO, family=family),
        lambda: lbsurv.fit(DRUG, simulate(), families.exponentiated(family)),
        lambda: lbsurv.monte_carlo(
            family, {"Intercept": 1, "x": 1}, [20], formula="x", covariates={"x": [0, 1]}
        ),
        lambda: lbsurv.distribution(family, theta=0.3),
        lambda: lbsurv.monte_carlo(family, {"theta": 0.3}, [20], n_rep=2),
    ]
    for call in calls:
        assert "time unit" in refusal(call)
    for published in (False, True):
        ranking = quiet(
            lbsurv.compare, "Surv(t) ~ 1", {"t": TURBO}, ["weibull", family], published=published
        )
        assert ranking.table.loc["misdeclared", "status"] == "failed"
        assert "time unit" in " ".join(str(ranking.summary()).split())


def test_a_family_is_checked_only_inside_its_box():
    def above_one(log_t, log_a, log_scale):
        z = log_t - log_scale + np.log(np.expm1(log_a))
        return Law(log_cumhazard=z, log_hazard=z)

    family = families.baseline("boxed", above_one, Shape("a", box=(2, 3)), Scale("scale"))
    assert families.check(family) == []


def test_a_formula_that_fails_only_at_the_estimate_is_warned_of():
    def rough(log_t, log_a, log_scale):
        z = log_t - log_scale
        log_density = np.log(np.exp(-np.exp(z)) * np.exp(z)) + np.log1p(np.exp(log_a) ** 30 / 1e30)
        return Law(log_cumhazard=z, log_density=log_density)

    family = families.baseline("rough", rough, Shape("a", box=(0.1, 20)), Scale("scale"))
    assert (
        "not accurate for 40 of the rows"
        in warnings_of(lbsurv.fit_distribution, TURBO, family=family)[1]
    )


FUNCTIONS = {
    np.sin: mp.sin, np.cos: mp.cos, np.tan: mp.tan, np.arcsin: mp.asin, np.arccos: mp.acos,
    np.arctanh: mp.atanh, np.log10: mp.log10, special.ndtr: mp.ncdf, special.erf: mp.erf,
    special.erfc: mp.erfc, special.gammaln: mp.loggamma, special.gamma: mp.gamma,
    special.digamma: mp.digamma, special.beta: mp.beta, special.gammainc: MPMATH.gammainc,
    special.betainc: MPMATH.betainc, special.expit: mp.sigmoid,
    special.log_ndtr: lambda x: mp.log(mp.ncdf(x)),
    special.ndtri: lambda p: mp.sqrt(2) * mp.erfinv(2 * p - 1),
    special.gammaincc: lambda a, x: 1 - MPMATH.gammainc(a, x),
    special.betaincc: lambda a, b, x: 1 - MPMATH.betainc(a, b, x),
}  # fmt: skip


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_special_functions_have_exact_derivatives(function):
    point = [2.3, 0.8, 0.35][-function.nin :]
    inputs = [Variable(np.array([[value]])) for value in point]
    with np.errstate(all="ignore"):
        derivatives = Derivatives(function(*inputs), np.ones((1, 1)))
    orders = np.eye(len(point), dtype=int)
    with mp.workdps(30):
        for i, x in enumerate(inputs):
            expected = mp.diff(FUNCTIONS[function], point, tuple(map(int, orders[i])))
            assert derivatives.first(x).item() == pytest.approx(float(expected), rel=1e-9)
            for j, y in enumerate(inputs):
                expected = mp.diff(
                    FUNCTIONS[function], point, tuple(map(int, orders[i] + orders[j]))
                )
                assert derivatives.second(x, y).item() == pytest.approx(float(expected), rel=1e-8)


def test_a_baseline_can_use_scipys_incomplete_gamma():
    def gamma(log_t, log_a, log_scale):
        a, x = np.exp(log_a), np.exp(log_t - log_scale)
        logit = np.log(special.gammainc(a, x)) - np.log(special.gammaincc(a, x))
        return Law(logit=logit, log_density=a * (log_t - log_scale) - x - special.gammaln(a))

    family = families.baseline("by scipy", gamma, Shape("a"), Scale("scale"))
    assert fit(DRUG, simulate(), family).llf == pytest.approx(fit(DRUG, simulate(), "gamma").llf)


def test_the_new_laws_match_scipy_and_their_closed_forms():
    t = np.array([1e-3, 0.5, 4.0, 300.0])
    fatigue = lbsurv.distribution("birnbaum_saunders", alpha=1.5, beta=2)
    assert fatigue.logpdf(t) == pytest.approx(stats.fatiguelife(1.5, scale=2).logpdf(t))
    generated = lbsurv.distribution(
        families.gamma(families.get("weibull")), shape=1.2, scale=3, a=0.4
    )
    for method in ("logpdf", "logcdf", "logsf"):
        expected = getattr(stats.gengamma(0.4, 1.2, scale=3), method)(t)
        assert getattr(generated, method)(t) == pytest.approx(expected)
    for sample in (TURBO, TURBO * 1e5, TURBO / 1e3):
        mean = sample.mean()
        theta = (1 - mean + np.sqrt((mean - 1) ** 2 + 8 * mean)) / (2 * mean)
        res = lbsurv.fit_distribution(sample, family="lindley")
        assert (res.status, res.params["theta"]) == ("interior", pytest.approx(theta))


def hjorth(t, d, theta, b):
    return np.exp(-d * t**2 / 2) / (1 + b * t) ** (theta / b)


@pytest.mark.parametrize(
    ("d", "theta"), [(1e-5, 0.35), (1e-4, 0.3), (1e-7, 0.1), (1e-12, 0.9), (1e-14, 2)]
)
@pytest.mark.filterwarnings("error")
def test_a_heavy_tail_that_ends_lightly_has_its_moments(d, theta):
    law = lbsurv.distribution(from_survival("hjorth", hjorth), d=d, theta=theta, b=1)
    for order in (1, 2):
        expected = integrate.quad(
            lambda y, r=order: r * np.exp(r * y) * hjorth(np.exp(y), d, theta, 1),
            -40,
            22,
            points=range(0, 21, 2),
            limit=200,
        )[0]
        assert law.moment(order) == pytest.approx(expected, rel=1e-6)


def test_a_power_of_a_lindley_keeps_its_lower_tail():
    family = from_cdf("gl", lambda t, a, r: (1 - (1 + r + r * t) * np.exp(-r * t) / (1 + r)) ** a)
    composed = lbsurv.distribution(
        families.exponentiated(families.get("lindley")), a=0.3, theta=1.5
    )
    assert lbsurv.distribution(family, a=0.3, r=1.5).entropy() == pytest.approx(composed.entropy())


def test_the_usual_sub_models_can_be_had():
    alpha_power = from_cdf("apw", cdfs(NUMPY)["alpha power"])
    weibull = lbsurv.fit_distribution(TURBO, family="weibull")
    assert lbsurv.fit_distribution(TURBO, family=alpha_power.fix(a=1)).llf == pytest.approx(
        weibull.llf
    )
    makeham = from_survival("gm", lambda t, a, b, c: np.exp(-a * t - b / c * np.expm1(c * t)))
    assert lbsurv.fit_distribution(AARSET, family=makeham.fix(a=0)).llf == pytest.approx(
        lbsurv.fit_distribution(AARSET, family="gompertz").llf
    )


def test_a_printed_family_does_not_lie_below_its_sub_model():
    family = from_cdf("zb", lambda t, a, k, s: special.gammainc(a, np.log(1 + (t / s) ** k)))
    full, nested = (
        quiet(lbsurv.fit_distribution, AARSET, family=f) for f in (family, family.fix(a=1))
    )
    assert full.llf > nested.llf


def test_an_interval_does_not_end_where_another_shape_meets_the_box():
    """As theta falls the law tends to a Weibull of another scale, so the intercept has no end."""
    family = from_survival("pl", lambda t, a, r: (1 + r * t**a / (r + 1)) * np.exp(-r * t**a))
    times = lbsurv.distribution("gamma", shape=4, scale=1).rvs(200, 1)
    res = fit("Surv(t) ~ 1", {"t": times}, family, cov_type="nonrobust")
    lower = res.conf_int(method="profile").loc["Intercept"].iloc[0]
    further = fit("Surv(t) ~ 1", {"t": times}, family, fixed={"r": 1e-12})
    assert further.llf > res.llf - 1.92
    assert lower < further.params["Intercept"]


def test_a_study_warns_of_a_truth_that_no_estimate_can_reach():
    truth = {"gamma": 5000, "lam": 2, "theta": 1}
    assert "no estimate can reach" in warnings_of(lbsurv.monte_carlo, "ew", truth, [50], n_rep=1)[1]
    sample = lbsurv.distribution("ew", **truth).rvs(50, 1)
    wide = quiet(lbsurv.fit_distribution, sample, family="ew", bounds={"gamma": (None, 1e9)})
    assert not warnings_of(lbsurv.monte_carlo, wide, truth, [50], n_rep=1)[1]
