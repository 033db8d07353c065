"""A family that is not in the catalogue: the Marshall-Olkin inverse Weibull."""

import numpy as np

import lbsurv
from lbsurv.families import check, from_cdf, marshall_olkin

base = from_cdf("iw", lambda t, shape, scale: np.exp(-((t / scale) ** -shape)))
family = marshall_olkin(base).named("moiw")
print("Faults found:", check(family))
trial = lbsurv.datasets.load("breast_cancer")
print(lbsurv.fit("Surv(time, cens) ~ drug", trial, family).summary())
