"""Benkhelifa, The Beta Power Muth Distribution. Its regression is in hiv_regression.py."""

import numpy as np
from redo import application, estimates, panels, save, shapes, study

import lbsurv

LABELS = ["minus2_llf", "aic", "bic", "aicc", "ks", "ks_p_plain"]
AARSET = {
    "bpm": [429.3273, 437.3273, 444.9754, 438.2162, 0.12, 0.4675],
    "pm": [476.6327, 480.6327, 484.4567, 480.888, 0.19217, 0.0498],
    "epm": [452.7223, 458.7223, 464.4584, 459.2441, 0.2053, 0.0295],
    "bgw": [461.6844, 471.6844, 481.2445, 473.048, 0.1628, 0.1414],
    "bw": [457.7916, 465.7916, 473.4397, 466.6805, 0.1397, 0.2826],
    "kw": [461.7876, 469.7876, 477.4357, 470.6765, 0.1526, 0.1941],
    "mcw": [460.388, 470.388, 479.9481, 471.7516, 0.1739, 0.0971],
    "tw": [480.7334, 486.7334, 492.4695, 487.2551, 0.1841, 0.0673],
    "bgg": [439.0648, 449.0648, 458.6249, 450.4284, 0.1276, 0.3893],
    "apw": [479.2431, 485.2431, 490.9792, 485.7648, 0.1749, 0.0936],
    "gollfw": [440.1259, 448.1259, 455.774, 449.0148, 0.1493, 0.2149],
    "eaw": [461.1976, 471.1976, 480.7577, 472.5613, 0.1456, 0.2392],
}
PROSCHAN = {
    "bpm": [2064.106, 2072.106, 2085.052, 2072.325, 0.0361, 0.9669],
    "pm": [2080.665, 2084.665, 2091.138, 2084.73, 0.0706, 0.3065],
    "epm": [2066.035, 2072.035, 2081.745, 2072.166, 0.0447, 0.8475],
    "bgw": [2066.094, 2076.094, 2092.276, 2076.423, 0.0442, 0.8556],
    "bw": [2066.151, 2074.151, 2087.097, 2074.37, 0.0443, 0.8529],
    "kw": [2064.732, 2072.732, 2085.677, 2072.95, 0.0395, 0.9307],
    "mcw": [2066.23, 2076.23, 2092.412, 2076.56, 0.0455, 0.8298],
    "tw": [2070.853, 2076.853, 2086.563, 2076.984, 0.0465, 0.8095],
    "bgg": [2064.774, 2074.774, 2089.956, 2074.103, 0.0381, 0.9587],
    "apw": [2071.108, 2077.108, 2086.817, 2077.238, 0.0504, 0.7259],
    "gollfw": [2106.803, 2114.803, 2127.749, 2115.022, 0.0969, 0.05816],
    "eaw": [2065.315, 2075.315, 2091.497, 2075.644, 0.04231, 0.8894],
}

axes = panels(1, 2)
times = np.linspace(0.01, 3, 300)
densities = [(1, 0.4, 1, 1), (1, 1.5, 2, 1), (2, 2, 0.2, 0.3), (1.5, 0.8, 3, 2)]
hazards = [(1, 0.25, 1, 1), (2, 1, 0.3, 0.5), (1.5, 0.8, 3, 1), (0.1, 0.2, 9, 1)]
shapes("bpm", densities, "pdf", axes[0], times)
shapes("bpm", hazards, "hazard", axes[1], times)
save(axes, "Figures 1 and 2", "bpm_shapes.png")


def draw(ranking, title, path):
    axes = panels(1, 3)
    ranking.fits["bpm"].plot_ttt(axes[0])
    ranking.plot_density(axes[1], families="all")
    ranking.plot_cdf(axes[2], families="all")
    save(axes, title, path)


ranking = application("Tables 2 and 3, Aarset", lbsurv.datasets.load("aarset"), LABELS, AARSET)
fits = ranking.fits
estimates(
    "Table 2: BPM", fits["bpm"], [54.524, 2.639, 0.085, 0.0858], [1.522, 0.0753, 0.01587, 0.0229]
)
estimates("Table 2: PM", fits["pm"], [33.5676, 0.4254], [5.3343, 0.0557])
draw(ranking, "Figures 3(a) and 4", "bpm_aarset.png")

proschan = lbsurv.datasets.load("proschan")
ranking = application("Tables 4 and 5, Proschan", proschan, LABELS, PROSCHAN)
fits = ranking.fits
estimates(
    "Table 4: BPM", fits["bpm"], [0.9062, 0.1976, 5.215, 0.1697], [0.8906, 0.0213, 2.5468, 0.1232]
)
estimates("Table 4: EPM", fits["epm"], [3.8633, 0.1616, 5.1627], [4.7341, 0.0381, 2.7911])
estimates("Table 4: PM", fits["pm"], [63.6606, 0.3648], [6.1905, 0.0204])
draw(ranking, "Figures 3(b) and 5", "bpm_proschan.png")

biases = [0.8433, 0.1434, 0.0498, 0.1752, 0.0012, 0.0279, -0.0138, 0.0756]
study("bpm", {"beta": 2.5, "gamma": 1, "a": 2, "b": 1}, [50, 500], {"bias": biases})
