"""How often the bounds of B10 fail when there are few failures, and a threshold's interval holds.

python benchmarks/few_failures.py [--samples 2000] [--cov-type nonrobust]

A one-sided 95% bound should fail in 5% of samples. A test ends at a failure, at a fixed time, or at
a random time for each unit. In the last two the number of failures is only the expected one, and a
sample with fewer than three is drawn again.
"""

import argparse
import warnings

import joblib
import numpy as np
import pandas as pd
from scipy import stats

import lbsurv

LAWS = {"weibull": stats.weibull_min(2, scale=1000), "lognormal": stats.lognorm(0.6, scale=1000)}
# How the test ends, the units, and the failures.
TESTS = [
    ("failure", 3, 3),
    ("failure", 5, 5),
    ("failure", 20, 20),
    ("failure", 50, 3),
    ("failure", 100, 5),
    ("failure", 200, 10),
    ("time", 25, 10),
    ("time", 50, 10),
    ("time", 500, 5),
    ("time", 500, 15),
    ("random", 40, 10),
    ("random", 300, 8),
]
THRESHOLD, SHARES = 50, np.array([0.01, 0.1])
LAWS_WITH_THRESHOLD = [
    ("weibull3", stats.weibull_min(1.5, THRESHOLD, 100)),
    ("weibull3", stats.weibull_min(3, THRESHOLD, 100)),
    ("lognormal3", stats.lognorm(0.7, THRESHOLD, 100)),
]


def life_test(law, ending, units, failures, generator):
    life = np.sort(law.rvs(units, random_state=generator))
    if ending == "failure":
        end = life[failures - 1]
    elif ending == "time":
        end = law.ppf(failures / units)
    else:
        longest = np.geomspace(10, 1e4, 300)
        shares = law.cdf(np.outer(longest, np.linspace(0.005, 0.995, 100))).mean(1)
        end = generator.uniform(0, np.interp(failures / units, shares, longest), units)
    if (life <= end).sum() < 3:
        return life_test(law, ending, units, failures, generator)
    return {"time": np.minimum(life, end), "cens": life <= end}


def b10_bounds(family, test, cov_type, number):
    warnings.simplefilter("ignore")
    sample = life_test(LAWS[family], *test, np.random.default_rng([1, number]))
    res = lbsurv.fit("Surv(time, cens) ~ 1", sample, family, cov_type=cov_type)
    band = res.get_prediction({}, "quantile", q=0.1).summary_frame(alpha=0.1).iloc[0]
    truth = LAWS[family].ppf(0.1)
    return {"lower fails": band["ci_lower"] > truth, "upper fails": band["ci_upper"] < truth}


def threshold_intervals(family, law, units, cov_type, number):
    warnings.simplefilter("ignore")
    sample = {"time": law.rvs(units, random_state=np.random.default_rng([2, number]))}
    res = lbsurv.fit("Surv(time) ~ 1", sample, family, cov_type=cov_type)
    if res.status == "degenerate":
        return {"degenerate": 1}
    *_, low, high = res.summary().tables[-1].data[-1]
    band = res.get_prediction({}, "quantile", q=SHARES).summary_frame()
    holds = (band["ci_lower"] <= law.ppf(SHARES)) & (law.ppf(SHARES) <= band["ci_upper"])
    found = {"degenerate": 0, "threshold": float(low) <= THRESHOLD <= float(high)}
    return found | dict(zip(["B1", "B10"], holds, strict=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=2000, help="a fifth as many for thresholds")
    parser.add_argument("--cov-type", choices=["nonrobust"])
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()

    def percentages(trial, count, *arguments):
        trials = (joblib.delayed(trial)(*arguments, options.cov_type, i) for i in range(count))
        outcomes = pd.DataFrame(joblib.Parallel(options.jobs)(trials), dtype=float)
        return (100 * outcomes.mean()).round(1).to_dict()

    for test in TESTS:
        for family in LAWS:
            print(test, family, percentages(b10_bounds, options.samples, family, test), flush=True)
    for family, law in LAWS_WITH_THRESHOLD:
        for units in (25, 60):
            found = percentages(threshold_intervals, options.samples // 5, family, law, units)
            print(family, law.args[0], units, found, flush=True)


if __name__ == "__main__":
    main()
