"""Multi-state models: their speed beside lifelines, and the coverage of their intervals.

    python benchmarks/multistate.py speed
    python benchmarks/multistate.py coverage [samples] [family]

The trials are simulated, with Weibull transitions from well to ill and dead, and from ill to dead.
"""

import sys
import time

import numpy as np
import pandas as pd
from frailty import in_parallel, seconds
from lifelines import WeibullAFTFitter
from scipy import integrate

import lbsurv

COLUMNS = {"progression": ("pfs", "progressed"), "death": ("os", "died")}
CLOCKS, HORIZON = ("forward", "reset"), 5.0
# Each transition's scale, shape and log hazard ratio for the drug.
LAWS = (3.0, 0.8, -0.5), (12.0, 1.3, 0.0), (2.5, 1.2, -0.2)


def cumhazard(j, t, drug):
    scale, shape, effect = LAWS[j]
    return (t / scale) ** shape * np.exp(effect * drug)


def simulate(clock, n, seed):
    rng, drug = np.random.default_rng(seed), np.arange(n) % 2

    def draw(j, after=0.0):
        total = cumhazard(j, after, drug) + rng.exponential(size=n)
        return (total / cumhazard(j, 1.0, drug)) ** (1 / LAWS[j][1])

    ill, dead, end = draw(0), draw(1), rng.uniform(3, 7, n)
    os = np.where(ill < dead, draw(2, ill) if clock == "forward" else ill + draw(2), dead)
    pfs = np.minimum(ill, dead)
    columns = {"pfs": np.minimum(pfs, end), "progressed": pfs <= end}
    return pd.DataFrame({"drug": drug, **columns, "os": np.minimum(os, end), "died": os <= end})


def true_states(clock, t, drug):
    def well(u):
        return np.exp(-cumhazard(0, u, drug) - cumhazard(1, u, drug))

    def falling_ill_at(u):
        spent = cumhazard(2, t, drug) - cumhazard(2, u, drug)
        staying = np.exp(-(spent if clock == "forward" else cumhazard(2, t - u, drug)))
        return well(u) * LAWS[0][1] * cumhazard(0, u, drug) / u * staying

    ill = integrate.quad(falling_ill_at, 0, t)[0]
    return np.array([well(t), ill, 1 - well(t) - ill])


def covers(clock, family, seed, chances, gains):
    model = lbsurv.fit_multistate(
        "drug", simulate(clock, 300, seed), family, clock=clock, **COLUMNS
    )
    tables = {
        "probability": model.get_prediction({"drug": 1}, times=HORIZON),
        "gain": model.standardize("drug", times=HORIZON, which="time_in_state", difference=True),
    }
    return {
        f"{name} {row.state}": row.ci_lower <= true <= row.ci_upper
        for (name, table), truth in zip(tables.items(), (chances, gains), strict=True)
        for row, true in zip(table.summary_frame().itertuples(), truth, strict=True)
    }


def coverage(count=1000, family="weibull"):
    for clock in CLOCKS:
        gains = integrate.quad_vec(
            lambda t, clock=clock: true_states(clock, t, 1) - true_states(clock, t, 0),
            0,
            HORIZON,
            epsrel=1e-6,
        )[0]
        truth = true_states(clock, HORIZON, 1), gains
        table = in_parallel(covers, [(clock, family, seed, *truth) for seed in range(int(count))])
        print(f"{family}, {clock} clock, {count} trials", table.mean().round(3).to_dict())


def speed():
    times = np.linspace(0.2, 10, 50)
    for clock in CLOCKS:
        frame = simulate(clock, 600, 0)
        for family in ("weibull", "average"):
            model = lbsurv.fit_multistate("drug", frame, family, clock=clock, **COLUMNS)
            calls = {
                "lifelines": lambda rows=frame[["os", "died", "drug"]]: WeibullAFTFitter().fit(
                    rows, "os", "died"
                ),
                "ours": lambda own=model: own.get_prediction(
                    {"drug": [0, 1]}, times=times
                ).summary_frame(),
            }
            start = time.perf_counter()
            calls["ours"]()
            first = time.perf_counter() - start
            peer, later = seconds(calls, 3).values()
            print(
                f"{clock:8} {family:8} first {first / peer:5.1f}, repeated {later / peer:5.1f} "
                f"times lifelines' {peer:.3f} s"
            )


if __name__ == "__main__":
    {"speed": speed, "coverage": coverage}[sys.argv[1]](*sys.argv[2:])
