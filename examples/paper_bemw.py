"""Shahzad, Ullah and Hussanan (2019), the beta exponentiated modified Weibull."""

import numpy as np
import pandas as pd
from redo import application, beside, estimates, panels, save, shapes, show, study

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

axes = panels(1, 2)
settings = [
    (1, 1, 1, 0.5, 0.5, 0.5),
    (0.5, 0.5, 0.6, 0.3, 4, 0.5),
    (2, 1, 2, 0.1, 3, 0.6),
    (3, 0.5, 2, 0.1, 0.6, 9),
]
shapes("bemw", settings, "pdf", axes[0], np.linspace(0.01, 3.5, 300))
shapes("bemw", settings, "hazard", axes[1], np.linspace(0.01, 2.5, 300))
save(axes, "Figures 1 and 3", "bemw_shapes.png")

turbochargers = lbsurv.datasets.load("turbocharger")
time = turbochargers["time"]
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

ranking = application("Table 2, maximum likelihood", turbochargers, LABELS, LIKELIHOOD)
estimates(
    "Table 2: BEMW",
    ranking.fits["bemw"],
    [2.6629, 0.9664, 2.9256, 0.2769, 1.6231, 0.3785],
    [0.5594, 2.0912, 0.5068, 7.7832, 37.7734, 23.1998],
)
axes = panels(1, 2)
ranking.plot_density(axes[0], families="all")
ranking.plot_cdf(axes[1], families="all")
save(axes, "The fits of Table 2", "bemw_turbocharger.png")

fits = {
    name: lbsurv.fit_distribution(time, family=name, method="lse", n_boot=49) for name in SQUARES
}
ours = {name: [res.aic, res.bic, res.aicc, res.status] for name, res in fits.items()}
columns = {
    "printed": pd.DataFrame(SQUARES, LABELS),
    "ours": pd.DataFrame(ours, [*LABELS, "status"]),
}
show("Table 3, least squares", pd.concat(columns).T)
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
