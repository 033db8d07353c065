"""Writes reliability_peer.json, with the `reliability` package from PyPI on simulated data."""

import json
from importlib.metadata import version
from pathlib import Path

import numpy as np
from reliability.ALT_fitters import Fit_Weibull_Exponential, Fit_Weibull_Eyring, Fit_Weibull_Power
from reliability.Probability_plotting import plotting_positions
from reliability.Reliability_testing import sample_size_no_failures

rng = np.random.default_rng(0)
celsius = np.repeat([80.0, 110.0, 140.0], 25)
kelvin = celsius + 273.15
life = 2e-3 * np.exp(5000 / kelvin) * rng.weibull(2, len(kelvin))
limit = rng.uniform(500, 3000, len(life))
time, failed = np.minimum(life, limit).round(2), life <= limit
found = {"version": version("reliability"), "time": time.tolist(), "cens": failed.tolist()}
found |= {"celsius": celsius.tolist()}
fitters = {
    "arrhenius(celsius)": Fit_Weibull_Exponential,
    "eyring(celsius)": Fit_Weibull_Eyring,
    "inverse_power(celsius / 100)": Fit_Weibull_Power,
}
for term, fitter in fitters.items():
    stress, use = (celsius / 100, 0.4) if "power" in term else (kelvin, 313.15)
    fit = fitter(
        failures=time[failed],
        failure_stress=stress[failed],
        right_censored=time[~failed],
        right_censored_stress=stress[~failed],
        use_level_stress=use,
        optimizer="best",
        show_probability_plot=False,
        show_life_stress_plot=False,
        print_results=False,
    )
    found[term] = {"llf": float(fit.loglik), "shape": fit.beta, "use_mean": float(fit.mean_life)}
times, shares = plotting_positions(failures=time[failed], right_censored=time[~failed])
found["positions"] = sorted(zip(map(float, times), map(float, shares), strict=True))
found["units"] = sample_size_no_failures(
    0.95, 0.9, lifetimes=1.5, weibull_shape=2, print_results=False
)
Path(__file__).with_suffix(".json").write_text(json.dumps(found) + "\n")
