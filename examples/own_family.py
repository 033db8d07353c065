"""A family that is not in the catalogue: the Marshall-Olkin inverse Weibull."""

import numpy as np

import lbsurv
from lbsurv.families import Law, Power, Scale, baseline, check, marshall_olkin


def inverse_weibull(log_t, log_shape, log_scale):  # F = exp(-(t / scale)^-shape)
    z = np.exp(log_shape) * (log_t - log_scale)
    return Law(log_reversed_cumhazard=-z, log_density=log_shape - z - np.exp(-z))


base = baseline("iw", inverse_weibull, Power("shape"), Scale("scale", power="shape"))
family = marshall_olkin(base).named("moiw")
print("Faults found:", check(family))
trial = lbsurv.datasets.load("breast_cancer")
print(lbsurv.fit("Surv(time, cens) ~ drug", trial, family).summary())
