"""The splits of hardware data on which prediction is measured. docs/evidence.md has the protocol.

A set has the columns `lower`, `upper`, `count` and `entry`, and `_index.csv` has its `rhs`.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from cohorts import Split

OPTIONS = {"weights": "count", "entry": "entry"}
_FEWEST_TO_FIT, _FEWEST_TO_SCORE = 8, 5


def read_sets(folder):
    index = pd.read_csv(Path(folder) / "_index.csv", dtype={"rhs": str})
    return {
        name: (f"Surv(lower, upper, type='interval2') ~ {rhs}", pd.read_csv(f"{folder}/{name}.csv"))
        for name, rhs in zip(index["name"], index["rhs"], strict=True)
    }


def failures(rows):
    return rows["count"][rows["upper"] < np.inf].sum()


def new_units(sets, seeds=(0, 1)):
    for name, (formula, rows) in sets.items():
        for seed in seeds:
            drawn = np.random.default_rng(seed).binomial(rows["count"], 0.5)
            halves = [rows.assign(count=n)[n > 0] for n in (drawn, rows["count"] - drawn)]
            if min(map(failures, halves)) >= _FEWEST_TO_FIT:
                yield from (Split(name, formula, *pair) for pair in (halves, halves[::-1]))


def _age_at(rows, share):
    failed = rows[rows["upper"] < np.inf]
    ages, counts = failed["upper"].to_numpy(), failed["count"].to_numpy()
    return float(np.quantile(ages, share, weights=counts, method="inverted_cdf"))


def _censored_at(rows, age):
    is_later = rows["upper"] > age
    seen = rows.assign(
        lower=rows["lower"].clip(upper=age), upper=rows["upper"].mask(is_later, np.inf)
    )
    return seen[(seen["lower"] > seen["entry"]) | ~is_later]


def later_failures(sets, shares=(0.3, 0.6), step=0.3):
    """The test rows enter at the age where the training rows were censored."""
    for name, (formula, rows) in sets.items():
        for share in shares:
            cut, end = _age_at(rows, share), _age_at(rows, share + step)
            survivors = rows[(rows["upper"] > cut) & (rows["lower"] >= cut)]
            survivors = survivors.assign(entry=survivors["entry"].clip(lower=cut))
            train, test = _censored_at(rows, cut), _censored_at(survivors, end)
            if failures(train) >= _FEWEST_TO_FIT and failures(test) >= _FEWEST_TO_SCORE:
                yield Split(name, formula, train, test.assign(end=end))


def holds(model, test):
    """Whether the 95% forecast interval holds the survivors' count of failures.

    A unit counts until it was withdrawn or the test ended. When one that failed would have been
    withdrawn is not known, so it counts until the end.
    """
    start, end = test["entry"].min(), test["end"].iloc[0]
    fleet = test.assign(periods_of_warranty=test["lower"].where(test["upper"] == np.inf, end))
    band = model.forecast(end - start, fleet, age="entry", count="count").summary_frame().iloc[0]
    return band["ci_lower"] <= failures(test) <= band["ci_upper"]
