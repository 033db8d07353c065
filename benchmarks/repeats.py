"""The command line of the studies that repeat a trial on samples from a true model."""

import argparse
from functools import partial

import joblib
from problems import MIXED, TRUTHS, censoring_factor, two_arm_sample

import lbsurv


def repeated(trial, description, families, n_samples, n_rows):
    """For each family, its truth and the results of `trial(family, truth, draw, number)`, where
    `draw(generator)` gives a sample."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("families", nargs="*", default=families)
    parser.add_argument("--samples", type=int, default=n_samples)
    parser.add_argument("--rows", type=int, default=n_rows)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    for family in options.families:
        name = family.rpartition(":")[2]
        truth = lbsurv.distribution(MIXED if name == "mixed" else name, **TRUTHS[name])
        draw = partial(two_arm_sample, truth, options.rows, censoring_factor(truth, 0.3))
        trials = (joblib.delayed(trial)(family, truth, draw, i) for i in range(options.samples))
        yield truth, joblib.Parallel(options.jobs)(trials)
