"""How often a 95% forecast interval holds the number of failures that then comes.

python benchmarks/forecast.py [--fleets 500]

Each fleet has 2,000 Weibull units with ages spread evenly up to 24 months, and a shape between 0.8
and 3. The forecast is for the next 12 months.
"""

import argparse

import joblib
import numpy as np
import pandas as pd
from scipy import optimize

import lbsurv

UNITS, OLDEST, HORIZON = 2000, 24, 12


def trial(failures, number):
    rng = np.random.default_rng([failures, number])
    shape, age = rng.uniform(0.8, 3), rng.uniform(0, OLDEST, UNITS)
    scale = optimize.brentq(lambda s: -np.expm1(-((age / s) ** shape)).sum() - failures, 1, 1e7)
    life = scale * rng.weibull(shape, UNITS)
    frame = pd.DataFrame({"time": np.minimum(life, age), "cens": life <= age})
    try:
        band = (
            lbsurv.fit("Surv(time, cens) ~ 1", frame, "weibull").forecast(HORIZON).summary_frame()
        )
    except lbsurv.InputError:
        return {"refused": 1}
    came = ((life > age) & (life <= age + HORIZON)).sum()
    below, above = came < band["ci_lower"].iloc[0], came > band["ci_upper"].iloc[0]
    return {"refused": 0, "covered": not (below or above), "below": below, "above": above}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fleets", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    for failures in (10, 100):
        trials = (joblib.delayed(trial)(failures, i) for i in range(options.fleets))
        shares = pd.DataFrame(joblib.Parallel(options.jobs)(trials)).astype(float).mean()
        print(f"about {failures} failures so far: {shares.round(3).to_dict()}", flush=True)


if __name__ == "__main__":
    main()
