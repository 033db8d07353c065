"""How often default 95% intervals cover the truth far from the data, and at a boundary.

python benchmarks/hard_coverage.py [--samples 500] [study ...]

The "use" studies test 20 units at each of 85, 105 and 125 degrees, until about half have failed.
The target is B10 at 40 degrees. The "excess" studies follow 200 subjects whose excess hazard is a
twentieth of their expected one, and the "cure" study 200 of whom 2% are cured. Many of those fits
end at a boundary. Their targets are relative survival at half the follow-up, and the cured share.
"""

import argparse
import warnings

import joblib
import numpy as np
import pandas as pd
from scipy import stats

import lbsurv

ENERGY, SHAPE, EXCESS, CURED = 0.7, 2.0, 0.0015, 0.02
LAWS = {"weibull": stats.weibull_min(SHAPE), "lognormal": stats.lognorm(1 / SHAPE)}


def scale_at(celsius):
    return 1000 * np.exp(ENERGY / 8.617333e-5 * (1 / (celsius + 273.15) - 1 / 378.15))


def use_life(model, rng):
    celsius, law = np.repeat([85, 105, 125], 20), LAWS.get(model, LAWS["lognormal"])
    life = scale_at(celsius) * law.rvs(60, rng)
    frame = pd.DataFrame({"celsius": celsius, "time": life.clip(max=1000), "cens": life < 1000})
    arguments = "Surv(time, cens) ~ arrhenius(celsius)", frame
    res = lbsurv.average(*arguments) if model == "average" else lbsurv.fit(*arguments, model)
    return res, res.get_prediction({"celsius": 40}, "quantile", q=0.1), scale_at(40) * law.ppf(0.1)


def relative_survival(model, rng):
    expected = rng.uniform(0.01, 0.05, 200)
    life = rng.exponential(1 / (expected + EXCESS))
    frame = pd.DataFrame({"time": life.clip(max=10), "cens": life < 10, "expected": expected})
    res = lbsurv.fit("Surv(time, cens) ~ 1", frame, model, background="expected")
    return res, res.get_prediction({}, "survival", 5), np.exp(-5 * EXCESS)


def cured_share(model, rng):
    life = np.where(rng.random(200) < CURED, np.inf, LAWS[model].rvs(200, rng))
    limit = rng.uniform(0.5, 2, 200)
    frame = pd.DataFrame({"time": np.minimum(life, limit), "cens": life <= limit})
    res = lbsurv.fit("Surv(time, cens) ~ 1", frame, model, cure=True)
    return res, res.get_prediction({}, "cure"), CURED


STUDIES = {"use": use_life, "excess": relative_survival, "cure": cured_share}


def trial(study, number):
    warnings.simplefilter("ignore")
    kind, model = study.split(":")
    res, prediction, truth = STUDIES[kind](model, np.random.default_rng([3, number]))
    band = prediction.summary_frame().iloc[0]
    return {
        "covered": band["ci_lower"] <= truth <= band["ci_upper"],
        "too high": truth < band["ci_lower"],
        "too low": truth > band["ci_upper"],
        "at a boundary": getattr(res, "status", "") == "boundary",
    }


def main():
    usual = "use:weibull use:lognormal use:average excess:exponential excess:weibull cure:weibull"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=usual.split())
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    for study in options.studies:
        trials = (joblib.delayed(trial)(study, i) for i in range(options.samples))
        shares = pd.DataFrame(joblib.Parallel(options.jobs)(trials)).mean()
        print(study, shares.round(3).to_dict(), flush=True)


if __name__ == "__main__":
    main()
