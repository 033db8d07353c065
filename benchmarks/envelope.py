"""How often the envelope's global test rejects a true model at 5%.

python benchmarks/envelope.py [--samples 400] [--rows 100] [family ...]

Each sample has two arms, with 30% censoring. `average:weibull` tests the average of Weibull lives.
"""

import warnings

import numpy as np
from repeats import repeated

import lbsurv


def trial(family, truth, draw, number):
    frame = draw(np.random.default_rng([2, number]))
    warnings.simplefilter("ignore", lbsurv.FitWarning)
    arguments, is_average = ("Surv(time, cens) ~ x", frame), family.startswith("average")
    res = lbsurv.average(*arguments) if is_average else lbsurv.fit(*arguments, family)
    envelope = res.envelope(seed=number)
    return envelope.pvalue <= 0.05, envelope.n_failed / envelope.n_sim


def main():
    for truth, results in repeated(trial, __doc__, ["weibull", "bpm"], 400, 100):
        rejected, failed = np.mean(results, 0)
        print(
            f"{truth}: rejected {rejected:.2%} of {len(results)}; {failed:.3%} of refits failed",
            flush=True,
        )


if __name__ == "__main__":
    main()
