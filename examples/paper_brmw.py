"""Benkhelifa (2021), the beta reduced modified Weibull. Its third data set is not printed."""

import numpy as np
from redo import application, beside, estimates, panels, save, shapes, study

import lbsurv

LABELS = ["minus2_llf", "aic", "bic", "aicc", "ks", "ks_p_plain"]
MOMENTS = {
    (0.5, 2): [0.015695, 0.002356, 0.000795, 0.00042, 0.00211, 7.133163, 80.85056],
    (0.5, 4): [0.003697, 0.00015, 1.6e-5, 3e-6, 0.000137, 8.981911, 146.0047],
    (1.5, 1.5): [0.084153, 0.02481, 0.013273, 0.010101, 0.017729, 3.474405, 17.79799],
    (5.5, 2.5): [0.135653, 0.032344, 0.011577, 0.005614, 0.013943, 2.068941, 6.708253],
    (5.5, 10): [0.017375, 0.000538, 2.6e-5, 2e-6, 0.000236, 2.307967, 9.273554],
    (5, 3): [0.097167, 0.017368, 0.004804, 0.001844, 0.007927, 2.233645, 8.024071],
}
AARSET = {
    "brmw": [432.8562, 442.8562, 448.5043, 443.7451, 0.1239, 0.4267],
    "ermw": [439.6272, 447.6272, 455.2753, 448.5161, 0.1414, 0.2703],
    "rmw": [437.9118, 443.9118, 449.6478, 444.4335, 0.1384, 0.2939],
    "bgw": [462.3321, 472.3321, 481.8923, 473.6958, 0.1536, 0.189],
    "bw": [464.5342, 472.5342, 480.1823, 473.4231, 0.1654, 0.1298],
    "gollfw": [438.8676, 446.8676, 454.5157, 447.7565, 0.1501, 0.2099],
}
MEEKER = {
    "brmw": [343.0634, 353.0634, 360.0694, 355.5634, 0.1456, 0.5483],
    "ermw": [347.7469, 355.7469, 361.3517, 357.3469, 0.1545, 0.4714],
    "rmw": [351.5551, 357.5551, 361.7587, 358.4782, 0.2423, 0.0591],
    "bgw": [361.0988, 371.0988, 378.1048, 373.5988, 0.2475, 0.0507],
    "bw": [365.2835, 373.2835, 378.8883, 374.8835, 0.1927, 0.2148],
    "gollfw": [351.7009, 359.7009, 365.3057, 361.3009, 0.2221, 0.1034],
}

# For each panel of Figures 2 and 3: the last time, and the curves' parameters.
HAZARDS = {
    "Bathtub": (5, [(2, 0.5, 0.5, 1, 1), (0.5, 1, 0.5, 0.5, 1), (1, 0.2, 0.7, 0.8, 1)]),
    "Long useful life": (100, [(0.1, 1e-8, 0.18, 1, 1), (0.2, 1e-6, 0.14, 0.8, 0.5)]),
    "Upside-down bathtub": (2, [(2, 0.5, 0.01, 4, 2), (0.5, 1, 0.01, 4, 3)]),
    "Modified unimodal": (4, [(2, 0.1, 0.5, 4, 2), (1, 1, 0.3, 2.5, 1)]),
    "Increasing": (3, [(0.1, 0.5, 0.5, 4, 2), (0.1, 0.5, 0.5, 4, 1), (0.1, 0.1, 1, 2.5, 1)]),
    "Decreasing": (2, [(1, 0.01, 0.01, 1, 3), (2, 0.01, 0.01, 0.5, 2), (1, 0.1, 0.01, 1.5, 1)]),
}

axes = panels(1, 1)
densities = [
    (2, 0.5, 0.5, 1, 1),
    (0.1, 0.5, 0.5, 4, 2),
    (0.1, 0.1, 1, 2.5, 1),
    (0.2, 0.001, 2, 1, 1),
]
shapes("brmw", densities, "pdf", axes[0], np.linspace(0.01, 4.5, 300))
save(axes, "Figure 1", "brmw_densities.png")
axes = panels(2, 3)
for ax, (title, (last, settings)) in zip(axes, HAZARDS.items(), strict=True):
    shapes("brmw", settings, "hazard", ax, np.linspace(0, last, 400)[1:])
    ax.set_title(title)
save(axes, "Figures 2 and 3", "brmw_hazards.png")

names = ["E X", "E X^2", "E X^3", "E X^4", "variance", "skewness", "excess kurtosis"]
for (a, b), printed in MOMENTS.items():
    law = lbsurv.distribution("brmw", alpha=2.5, beta=1.25, lam=0.5, a=a, b=b)
    ours = [*law.moment([1, 2, 3, 4]), *law.stats("vsk")]
    beside(
        f"Table 1: a = {a}, b = {b}", *(dict(zip(names, v, strict=True)) for v in (printed, ours))
    )
print(
    f"\nStress-strength of two identical laws: {lbsurv.reliability.stress_strength(law, law):.6f}"
)


def draw(ranking, title, path):
    axes = panels(2, 2)
    ranking.fits["brmw"].plot_ttt(axes[0])
    ranking.plot_hazard(axes[1], families="brmw")
    ranking.plot_density(axes[2], families="all")
    ranking.plot_survival(axes[3], families="all")
    save(axes, title, path)


ranking = application("Tables 3 and 4, Aarset", lbsurv.datasets.load("aarset"), LABELS, AARSET)
estimates(
    "Table 3: BRMW",
    ranking.fits["brmw"],
    [0.8096, 0.0017, 0.0812, 1.1475, 0.1051],
    [0.5263, 0.0069, 0.0306, 0.4244, 0.0998],
)
draw(ranking, "Figures 4 and 5", "brmw_aarset.png")

meeker = lbsurv.datasets.load("meeker")
ranking = application("Tables 5 and 6, Meeker and Escobar as if complete", meeker, LABELS, MEEKER)
estimates(
    "Table 5: BRMW",
    ranking.fits["brmw"],
    [0.3656, 0.0024, 0.0194, 2.0632, 0.1088],
    [0.0317, 0.0087, 0.0162, 0.8374, 1.1155],
)
draw(ranking, "Figures 6 and 7", "brmw_meeker.png")
print("\nWith the eight units at 300 censored, as they were:")
print(lbsurv.fit_distribution(meeker["time"], meeker["cens"], family="brmw").summary())

biases = [0.0412, 0.5538, 0.2561, 0.3513, 1.7897, 0.0031, 0.098, 0.1017, 0.6253, 0.0051]
study(
    "brmw", {"alpha": 2.5, "beta": 0.5, "lam": 1.5, "a": 4, "b": 3.5}, [50, 300], {"bias": biases}
)
