"""Tells the distinct rows of a table apart, and groups those that are nearly alike."""

import numpy as np
import pandas as pd

from lbsurv.numerics.autodiff import Array


def group_equal_rows(table: Array) -> Array:
    """Return a group number for each row, equal for equal rows, in order of first appearance."""
    group = np.zeros(len(table), int)
    for column in table.T:
        n_groups = group.max(initial=-1) + 1
        if n_groups < len(table):
            codes, distinct = pd.factorize(column, use_na_sentinel=False)
            group, _ = pd.factorize(group * len(distinct) + codes)
    return group


def group_near_rows(table: Array, weight: Array, spread: float, group: Array) -> Array:
    """Split the groups of rows until none has a column whose standard deviation exceeds `spread`.

    This is divisive clustering: a group that is too wide is cut at the weighted mean of its most
    variable column. Weights are positive, and groups are numbered from 0. Each row's new group is
    returned.
    """
    rows = np.arange(len(table))
    while True:
        group_weight = np.bincount(group, weight)
        # The deviations are (columns, rows), and the variances (columns, groups).
        deviations = np.array(
            [x - (np.bincount(group, weight * x) / group_weight)[group] for x in table.T]
        )
        variances = np.array(
            [np.bincount(group, weight * deviation**2) / group_weight for deviation in deviations]
        )
        widest_column = variances.argmax(0)
        is_too_wide = variances.max(0) > spread**2
        is_above_mean = deviations[widest_column[group], rows] > 0
        group, _ = pd.factorize(2 * group + (is_above_mean & is_too_wide[group]))
        if group.max() < len(group_weight):
            return group
