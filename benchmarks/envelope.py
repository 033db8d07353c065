"""How often the envelope's global test rejects a true model at 5%.

python benchmarks/envelope.py [--samples 400] [family ...]

Each sample has 100 rows in two arms, with 30% censoring.
"""

import argparse
import warnings

import joblib
import numpy as np
from problems import TRUTHS, censoring_factor, two_arm_sample

import lbsurv


def trial(family, truth, factor, number):
    frame = two_arm_sample(truth, 100, factor, np.random.default_rng([2, number]))
    warnings.simplefilter("ignore", lbsurv.FitWarning)
    envelope = lbsurv.fit("Surv(time, cens) ~ x", frame, family).envelope(seed=number)
    return envelope.pvalue <= 0.05, envelope.n_failed / envelope.n_sim


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=["weibull", "bpm"])
    parser.add_argument("--samples", type=int, default=400)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    for family in options.families:
        truth = lbsurv.distribution(family, **TRUTHS[family])
        factor = censoring_factor(truth, 0.3)
        trials = (joblib.delayed(trial)(family, truth, factor, i) for i in range(options.samples))
        rejected, failed = np.mean(joblib.Parallel(options.jobs)(trials), 0)
        print(
            f"{truth}: rejected {rejected:.2%} of {options.samples}; {failed:.3%} of refits failed",
            flush=True,
        )


if __name__ == "__main__":
    main()
