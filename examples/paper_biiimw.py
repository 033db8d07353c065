"""Deepthy and Sebastian (2022), the Burr III modified Weibull."""

import numpy as np
from redo import application, beside, estimates, panels, save, shapes, study

import lbsurv
from lbsurv import families

NAMES = ["c", "k", "alpha", "beta", "lam"]
DECILES = {
    (3, 2, 0.7, 0.4, 2): "0.00844 0.04566 0.10799 0.18256 0.26241 0.346 0.43513 0.53557 0.66521",
    (3, 2, 1, 2, 2): "0.25199 0.33641 0.3988 0.45172 0.50027 0.54755 0.59646 0.65143 0.72343",
    (0.7, 1, 0.5, 2, 4): "0.04266 0.12545 0.22052 0.30147 0.36646 0.42171 0.47254 0.52404 0.58525",
    (1, 0.5, 3, 4, 3): "0.0101 0.04167 0.09871 0.1862 0.28989 0.37356 0.43637 0.49053 0.54787",
    (
        0.7,
        0.4,
        0.4,
        0.6,
        0.8,
    ): "0.000244 0.00274 0.01134 0.03183 0.07354 0.1524 0.29609 0.55078 0.99652",
}
DEVICES = {
    "biiimw": [156.0103, 180.0223, 0.124, 0.692, 0.076, 0.585],
    "burr3": [231.1692, 240.774, 0.367, 0.00038, 1.295, 6.373],
    "lai_mw": [233.1692, 247.5763, 0.154, 0.428, 0.118, 1.258],
    "ew": [213.734, 223.339, 0.348, 0.0009, 6.2, 1.25],
    "inverse_lomax": [215.5066, 225.1113, 0.357, 0.0006, 1.046, 5.277],
    "rayleigh": [213.5066, 218.3089, 0.257, 0.03, 0.456, 3.652],
}

axes = panels(1, 2)
shapes("biiimw", DECILES, "pdf", axes[0], np.linspace(0.005, 1, 300))
shapes("biiimw", DECILES, "hazard", axes[1], np.linspace(0.005, 0.5, 300))
save(axes, "Figures 1 and 2", "biiimw_shapes.png")

levels = np.arange(1, 10) / 10
for values, printed in DECILES.items():
    law = lbsurv.distribution("biiimw", **dict(zip(NAMES, values, strict=True)))
    columns = (map(float, printed.split()), law.ppf(levels))
    beside(f"Table 2: {law}", *(dict(zip(levels, column, strict=True)) for column in columns))

# Unlike the sub-model of that name, the inverse Lomax of Table 4 has a scale:
# F = (1 + scale / t)^-a.
inverse_lomax = families.exponentiated(families.get("loglogistic").fix(shape=1))
labels = ["aic", "bic", "ks", "ks_p_plain", "cvm", "ad"]
devices = lbsurv.datasets.load("devices")
ranking = application(
    "Table 4, devices", devices, labels, DEVICES, {"inverse_lomax": inverse_lomax}
)
res = ranking.fits["biiimw"]
estimates("Table 4: inverse Lomax", ranking.fits["inverse_lomax"], [8.432, 0.9301])
unscaled = lbsurv.fit("Surv(time) ~ 1", devices, "ew", fixed={"Intercept": 0})
print(f"\nThe paper's exponentiated Weibull has no scale. Its AIC is then {unscaled.aic:.3f}.")
estimates("Table 4: BIIIMW", res, [2.693, 1920.256, 0.0202, 0.2089, 0.3164])
law = res.distribution()
print(f"\nModes: {law.modes()}\n{law.hazard_shape()}")
for criterion in ("hazard", "mean_residual_life"):
    print(lbsurv.reliability.burn_in(law, criterion).explanation)
print(lbsurv.reliability.replacement_age(law, preventive_cost=1, failure_cost=5).explanation)

axes = panels(2, 3)
ranking.plot_density(axes[0], families="all")
res.plot_pp(axes[1])
ranking.plot_cdf(axes[2], families="all")
for which, ax in zip(["survival", "hazard", "pdf"], axes[3:], strict=True):
    law.plot(which, ax)
save(axes, "Figures 3 to 5", "biiimw_devices.png")

printed = {
    "bias": [-0.6098, 1.6779, 0.2418, 2.7369, 0.2435],
    "rmse": [0.7106, 1.8808, 1.535, 2.9288, 0.866],
}
study("biiimw", dict(zip(NAMES, [8.5, 6, 2, 5, 0.8], strict=True)), 200, printed)
