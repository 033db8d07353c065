"""The frames and the clock of the speed benchmark."""

import time

import numpy as np
import pandas as pd
from lifelines import WeibullAFTFitter

import lbsurv

COVARIATES = [f"x{j}" for j in range(10)]
FORMULA = "Surv(time, cens) ~ " + " + ".join(COVARIATES)


def sample(n_rows, truth):
    """10 covariates, 30% censored."""
    rng = np.random.default_rng(n_rows)
    frame = pd.DataFrame(rng.normal(size=(n_rows, 10)), columns=COVARIATES)
    lifetime = truth.rvs(n_rows, rng) * np.exp(frame @ np.linspace(-0.3, 0.3, 10))
    limit = rng.exponential(size=n_rows)
    limit *= np.quantile(lifetime / limit, 0.7)
    return frame.assign(time=np.minimum(lifetime, limit), cens=(lifetime <= limit).astype(int))


def seconds(call, budget=3.0):
    """The median of as many runs as fit in the budget, and at least one."""
    runs = []
    while sum(runs) < budget and len(runs) < 31:
        started = time.perf_counter()
        call()
        runs.append(time.perf_counter() - started)
    return float(np.median(runs))


def weibull_sample(n_rows):
    return sample(n_rows, lbsurv.distribution("weibull", shape=1.5, scale=10))


def bpm_sample(n_rows):
    return sample(n_rows, lbsurv.distribution("bpm", beta=10, gamma=0.8, a=2, b=0.5))


def lifelines_fit(frame):
    return WeibullAFTFitter().fit(frame, "time", "cens")


def ratio(call, peer, rounds=3):
    """The time of the first `call` over the peer's, the same for later calls, and their time. Those
    are medians over rounds. The peer is timed before and after each, since a shared machine changes
    its pace."""
    peers, own = [seconds(peer, 0.3)], []
    for budget in [1e-9, *[0.3] * rounds]:
        own.append(seconds(call, budget))
        peers.append(seconds(peer, 0.3))
    multiples = own / ((np.array(peers[1:]) + peers[:-1]) / 2)
    return float(multiples[0]), float(np.median(multiples[1:])), float(np.median(own[1:]))
