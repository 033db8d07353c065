"""Telling the distinct rows of a table apart, and grouping those that are nearly alike."""

import numpy as np
import pandas as pd

from lbsurv.numerics.autodiff import Array


def alike_rows(table: Array) -> Array:
    """A number for each distinct row, in order of appearance."""
    group = np.zeros(len(table), int)
    for column in table.T:
        if group.max(initial=-1) + 1 < len(table):
            codes, distinct = pd.factorize(column, use_na_sentinel=False)
            group = pd.factorize(group * len(distinct) + codes)[0]
    return group


def near_rows(table: Array, weight: Array, spread: float, group: Array) -> Array:
    """The groups cut at their means, again and again, until no column's standard deviation within
    one exceeds `spread`. Weights are positive, and groups are numbered from 0."""
    everyone = np.arange(len(table))
    while True:
        total = np.bincount(group, weight)
        gaps = np.array([x - (np.bincount(group, weight * x) / total)[group] for x in table.T])
        variances = np.array([np.bincount(group, weight * gap**2) / total for gap in gaps])
        is_above = gaps[variances.argmax(0)[group], everyone] > 0
        group = pd.factorize(2 * group + (is_above & (variances.max(0) > spread**2)[group]))[0]
        if group.max() < len(total):
            return group
