"""Mustafa, El-Desouky and Al-Garash, the Marshall-Olkin flexible Weibull extension."""

import numpy as np
from redo import application, beside, draw, estimates, study

import lbsurv

LABELS = ["minus2_llf", "aic", "aicc", "bic", "hqic", "ks"]
AARSET = {
    "fwe": [501.62, 505.62, 505.88, 509.448, 507.0762, 0.4386],
    "weibull": [482.004, 486.004, 486.26, 489.828, 487.4602, 0.2397],
    "lfr": [476.128, 480.128, 480.38, 483.952, 481.5842, 0.1955],
    "ew": [471.852, 477.852, 478.37, 483.588, 480.0363, 0.1841],
    "glfr": [466.29, 472.29, 472.81, 478.026, 474.4743, 0.162],
    "efw": [453.978, 459.979, 460.65, 465.715, 462.1623, 0.1433],
    "mofwe": [447.51, 453.51, 454.03, 459.246, 455.6943, 0.1269],
}
PUMPS = {
    "fwe": [166.6848, 170.6848, 171.2848, 172.95579, 171.2559, 0.1342],
    "weibull": [170.9468, 174.9468, 175.5468, 177.21779, 175.5179, 0.1173],
    "lai_mw": [170.9354, 176.9354, 178.1986, 180.34188, 177.7921, 0.1188],
    "raw": [172.1456, 178.1456, 179.4088, 181.55208, 179.0023, 0.1619],
    "mow": [173.2686, 179.2686, 180.5318, 182.67508, 180.1253, 0.1057],
    "mofwe": [60.422, 66.422, 67.6852, 69.8285, 67.2787, 0.0793],
}


def covariance(res, printed):
    pairs = res.cov_params().where(np.triu(np.ones((3, 3), bool))).stack().dropna()
    beside("Covariance", dict(zip(pairs.index, printed, strict=True)), pairs)


res = application("Table 3: Aarset", lbsurv.datasets.load("aarset")["time"], LABELS, AARSET)[
    "mofwe"
]
estimates("Table 2: MOFWE", res, [0.017, 0.401, 9.043])
covariance(res, [1.523e-6, -1.782e-5, 2.177e-3, 0.022, -0.061, 8.458])
print(f"\nProfile intervals\n{res.conf_int(method='profile')}")
draw(res, "mofwe_aarset.png")

title = "Table 6: pumps (the paper multiplied the times by 10 for the rivals only)"
res = application(title, lbsurv.datasets.load("pumps")["time"], LABELS, PUMPS)["mofwe"]
estimates("Table 5: MOFWE", res, [0.216, 0.235, 1.296])
covariance(res, [1.996e-3, -7.744e-4, 8.987e-3, 5.487e-3, -0.022, 0.326])

# The paper has no simulation study; this one is at its estimates for the pumps.
study("mofwe", {"alpha": 0.216, "beta": 0.235, "theta": 1.296}, [23, 200])
