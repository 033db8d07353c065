"""Shahzad, Ullah and Hussanan (2019), the beta exponentiated modified Weibull."""

from redo import application, beside, draw, estimates, study

import lbsurv

LABELS = ["aic", "bic", "aicc"]
LIKELIHOOD = {
    "bemw": [24.99, 35.13, 27.54],
    "emw": [28.69, 35.44, 29.83],
    "mw": [34.34, 39.41, 35.01],
    "exponential": [30.56, 32.25, 30.66],
}
SQUARES = {
    "bemw": [18.34, 28.47, 20.89],
    "emw": [34.34, 41.1, 35.48],
    "mw": [32.34, 37.41, 33.01],
    "exponential": [24.56, 26.25, 24.66],
}

time = lbsurv.datasets.load("turbocharger")["time"]
printed = {
    "count": 40,
    "mean": 6.2525,
    "std": 1.95553,
    "min": 1.6,
    "25%": 5.075,
    "50%": 6.5,
    "75%": 7.825,
    "max": 9,
}
beside("Table 1: turbochargers", printed, time.describe())

fits = application("Table 2: maximum likelihood", time, LABELS, LIKELIHOOD)
estimates(
    "Table 2: BEMW",
    fits["bemw"],
    [2.6629, 0.9664, 2.9256, 0.2769, 1.6231, 0.3785],
    [0.5594, 2.0912, 0.5068, 7.7832, 37.7734, 23.1998],
)
draw(fits["bemw"], "bemw_turbocharger.png")

fits = application("Table 3: least squares", time, LABELS, SQUARES, method="lse", n_boot=49)
estimates(
    "Table 3: BEMW",
    fits["bemw"],
    [1.4268, 1.3079, 1.5, 0.9999, 1.9999, 1.8999],
    [3.7841, 0.3475, 0.0003, 0.0019, 0.0119, 0.0115],
)

# The paper has no simulation study; this one is at its printed estimates.
study(
    "bemw",
    {"alpha": 2.66, "beta": 0.97, "gamma": 2.93, "delta": 0.28, "lam": 1.62, "theta": 0.38},
    40,
)
