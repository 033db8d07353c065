"""Mustafa, El-Desouky and Al-Garash, the Marshall-Olkin flexible Weibull extension."""

import numpy as np
from redo import application, beside, estimates, panels, save, shapes, study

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


def draw(ranking, title, path):
    res = ranking.fits["mofwe"]
    axes = panels(2, 3)
    for name, ax in zip(res.params.index, axes, strict=False):
        res.plot_profile(name, ax=ax)
    ranking.plot_survival(axes[3], families="all")
    ranking.plot_hazard(axes[4], families="all")
    ranking.plot_cdf(axes[5], families="all")
    save(axes, title, path)


axes = panels(2, 3)
settings = [(0.2, 0.25, 1.3), (0.5, 2, 0.5), (0.4, 4, 3), (1, 1, 9)]
curves = ["cdf", "pdf", "survival", "hazard", "reversed_hazard", "cumhazard"]
for which, ax in zip(curves, axes, strict=True):
    shapes("mofwe", settings, which, ax)
save(axes, "Figures 1 to 6", "mofwe_shapes.png")

ranking = application("Tables 2 and 3, Aarset", lbsurv.datasets.load("aarset"), LABELS, AARSET)
res = ranking.fits["mofwe"]
estimates("Table 2: MOFWE", res, [0.017, 0.401, 9.043])
covariance(res, [1.523e-6, -1.782e-5, 2.177e-3, 0.022, -0.061, 8.458])
print(f"\nProfile intervals\n{res.conf_int(method='profile')}")
draw(ranking, "Figures 7 to 11", "mofwe_aarset.png")

print("\nFor the pumps, the paper multiplied the times by 10 for the rivals only.")
ranking = application("Tables 5 and 6, pumps", lbsurv.datasets.load("pumps"), LABELS, PUMPS)
res = ranking.fits["mofwe"]
estimates("Table 5: MOFWE", res, [0.216, 0.235, 1.296])
covariance(res, [1.996e-3, -7.744e-4, 8.987e-3, 5.487e-3, -0.022, 0.326])
draw(ranking, "Figures 12 to 15", "mofwe_pumps.png")

# The paper has no simulation study; this one is at its estimates for the pumps.
study("mofwe", {"alpha": 0.216, "beta": 0.235, "theta": 1.296}, [23, 200])
