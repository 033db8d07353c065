import mpmath as mp
import numpy as np
import pandas as pd
import pytest
import textbook
from helpers import CATALOGUE, REFERENCE, parse_params, random_params
from scipy import integrate, stats

import lbsurv
from lbsurv.families import catalogue

LOG_VALUES = pd.read_csv(REFERENCE / "log_values.csv")


@pytest.mark.parametrize("family", LOG_VALUES["family"].unique())
def test_reference_log_values(family):
    for row in LOG_VALUES[LOG_VALUES["family"] == family].itertuples():
        law = lbsurv.distribution(family, **parse_params(row.params))
        ours = [law.logpdf(row.t), law.logcdf(row.t), law.logsf(row.t)]
        assert ours == pytest.approx(
            [row.logpdf, row.logcdf, row.logsf], rel=1e-9, abs=0 if abs(row.logpdf) > 1 else 1e-300
        )


@pytest.mark.parametrize("family", sorted(set(textbook.SURVIVAL) - set(LOG_VALUES["family"])))
def test_families_without_reference_rows_match_mpmath(family):
    params = random_params(family, 1)
    law = lbsurv.distribution(family, **params)
    with mp.workdps(80):
        for t in [*law.ppf([1e-20, 0.3]), *law.isf([0.1, 1e-60])]:
            assert law.logsf(t) == pytest.approx(
                float(textbook.log_probability(family, params, t, mp.inf)), rel=1e-9
            )
            assert law.logpdf(t) == pytest.approx(
                float(textbook.log_probability(family, params, t, t)), rel=1e-9
            )


@pytest.mark.parametrize("family", CATALOGUE)
def test_properties(family):
    params = random_params(family, 2)
    # A falling Gompertz hazard leaves some alive for ever, which the tests of cure cover.
    params |= {"lam": abs(params["lam"])} if family == "gompertz" else {}
    if "threshold" in params:
        # A time just after a later one has too few digits for the smallest level.
        params["threshold"] = lbsurv.distribution(family, **params | {"threshold": 0}).ppf(1e-12)
    law = lbsurv.distribution(family, **params)
    levels = np.array([1e-12, 1e-6, 0.01, 0.5, 0.9])
    assert law.cdf(law.ppf(levels)) == pytest.approx(levels, rel=1e-9, abs=0)
    assert law.sf(law.isf(levels)) == pytest.approx(levels, rel=1e-9, abs=0)
    edges = np.log(law.ppf([1e-9, 1e-4, 0.05, 0.5, 0.95, 0.9999]))
    masses = integrate.tanhsinh(
        lambda y: law.pdf(np.exp(y)) * np.exp(y), edges[:-1], edges[1:]
    ).integral
    assert masses == pytest.approx(np.diff(law.cdf(np.exp(edges))), rel=1e-8)
    assert stats.kstest(law.rvs(1000, 3), law.cdf).pvalue > 1e-3
    assert law.hazard(np.exp(edges)) == pytest.approx(
        law.pdf(np.exp(edges)) / law.sf(np.exp(edges))
    )
    extremes = [0, 1e-300, 1e300, np.inf]
    for method in (law.logpdf, law.logcdf, law.logsf, law.hazard, law.reversed_hazard):
        assert not np.isnan(method(extremes)).any()
    assert lbsurv.families.check(family) == []


def test_the_listing():
    table = lbsurv.list_families().set_index("name")
    assert len(catalogue.ENTRIES["bemw"].nests) == 19
    assert table.loc["bemw", "parameters"] == "alpha, beta, gamma, delta, lam, theta"
    assert table.loc["gollfw", "parameters"] == "alpha, beta, a, b"
    assert table.loc["biiimw", "parameters"] == "c, k, alpha, beta, lam"
    assert table.loc["bew", "aliases"] == "bgw, mcw"
    assert lbsurv.families.get("LBPM") is lbsurv.families.get("bpm")


@pytest.mark.parametrize(
    ("family", "params", "message"),
    [
        ("weibull", {"shape": -1, "scale": 1}, r"'shape'.*\(0, inf\)"),
        ("weibull", {"shape": np.nan, "scale": 1}, "'shape'"),
        ("weibull", {"shape": "2", "scale": 1}, "'shape'"),
        ("tw", {"shape": 1, "scale": 1, "a": 1.5}, r"'a'.*\[-1, 1\]"),
        ("mw", {"delta": -1, "lam": 1, "theta": 1}, r"'delta'.*\[0, inf\)"),
        ("weibull", {"shape": 1}, "needs a value for scale"),
        ("weibull", {"shape": 1, "scal": 1}, "Did you mean 'scale'"),
        ("wiebull", {}, "Did you mean 'weibull'"),
    ],
)
def test_invalid_parameters(family, params, message):
    with pytest.raises(ValueError, match=message):
        lbsurv.distribution(family, **params)


@pytest.mark.parametrize("a", [-1, 1])
def test_transmuted_at_the_ends_of_its_range(a):
    law, base = lbsurv.distribution("tw", shape=2, scale=1, a=a), stats.weibull_min(2)
    assert law.cdf([0.3, 2]) == pytest.approx(base.cdf([0.3, 2]) * (1 + a * base.sf([0.3, 2])))


@pytest.mark.parametrize("base", ["gamma", "gengamma"])
def test_a_generator_does_not_inherit_the_short_search_of_its_base(base):
    """That search assumes a likelihood that is concave once one shape is held."""
    assert lbsurv.families.get(base).concave_given_shape
    assert not lbsurv.families.beta(lbsurv.families.get(base)).concave_given_shape
