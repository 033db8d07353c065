"""Telling the distinct rows of a table apart."""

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
