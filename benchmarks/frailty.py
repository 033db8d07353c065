"""Frailty models: their speed, the reach of their search, and the coverage of their intervals.

    python benchmarks/frailty.py speed
    python benchmarks/frailty.py search [problems]
    python benchmarks/frailty.py coverage [samples] [family] [clusters ...]
    python benchmarks/frailty.py clusters [samples]

All data are simulated. SurPyval is timed too if it is installed.
"""

import importlib.util
import sys
import time
import warnings

import joblib
import numpy as np
import pandas as pd

import lbsurv

FORMULA, VARIANCE = "Surv(time, cens) ~ drug + x", "frailty_variance"
TRUTH = {"drug": 0.5, "x": -0.3, VARIANCE: 0.3}
LAWS = {
    "bpm": {"beta": 5, "gamma": 0.8, "a": 0.6, "b": 0.4},
    "weibull": {"shape": 1.4, "scale": 6},
    "lognormal": {"mu": 1.5, "sigma": 0.8},
    "mofwe": {"alpha": 0.15, "beta": 2, "theta": 2},
    "brmw": {"alpha": 0.3, "beta": 0.02, "lam": 0.5, "a": 2, "b": 0.8},
}


def simulate(family, n_clusters, size, seed, variance=TRUTH[VARIANCE]):
    """With a random intercept on log time. `drug` is given to whole clusters, and `x` to rows."""
    rng, cluster = np.random.default_rng(seed), np.repeat(np.arange(n_clusters), size)
    frame = pd.DataFrame(
        {"cluster": cluster, "drug": cluster % 2, "x": rng.normal(size=len(cluster))}
    )
    effect = rng.normal(0, np.sqrt(variance), n_clusters)[cluster]
    life = lbsurv.distribution(family, **LAWS[family]).rvs(len(cluster), rng)
    life = life * np.exp(TRUTH["drug"] * frame["drug"] + TRUTH["x"] * frame["x"] + effect)
    limit = rng.uniform(0, 40, len(cluster))
    return frame.assign(time=np.minimum(life, limit), cens=1 * (life <= limit), effect=effect)


def seconds(calls, repeats):
    """The least of some runs of each, taken in turn so that a busy spell slows them alike."""
    found = {name: [] for name in calls}
    for _ in range(repeats + 1):
        for name, call in calls.items():
            start = time.perf_counter()
            call()
            found[name].append(time.perf_counter() - start)
    return {name: min(times[1:]) for name, times in found.items()}


def speed():
    for n_clusters, size, variance in [
        (40, 2, 0.3),
        (300, 10, 0.3),
        (10_000, 10, 0.3),
        (10_000, 10, 0),
    ]:
        frame = simulate("weibull", n_clusters, size, 0, variance)

        def fit(family, frame=frame, **options):
            return lambda: lbsurv.fit(FORMULA, frame, family, **options)

        calls = {
            "weibull": fit("weibull", effect="hazard"),
            "gamma frailty": fit("weibull", effect="hazard", frailty="cluster"),
            "lognormal frailty": fit(
                "weibull", effect="hazard", frailty="cluster", frailty_type="lognormal"
            ),
            "weibull on time": fit("weibull"),
            "weibull with a random intercept": fit("weibull", frailty="cluster"),
            "lognormal": fit("lognormal"),
            "lognormal with a random intercept": fit("lognormal", frailty="cluster"),
        }
        if importlib.util.find_spec("surpyval"):
            from surpyval import WeibullFrailty

            columns = frame["time"], frame[["drug", "x"]], 1 - frame["cens"], None, frame["cluster"]
            arrays = [column if column is None else column.to_numpy() for column in columns]
            calls["SurPyval"] = lambda arrays=arrays: WeibullFrailty.fit(*arrays)
        found, plain = seconds(calls, 3 if n_clusters > 1000 else 7), 1.0
        print(f"\n{n_clusters} clusters of {size}, variance {variance}")
        for name, own in found.items():
            plain = plain if "frailty" in name or "intercept" in name else own
            base = found["gamma frailty"] if name == "SurPyval" else plain
            print(f"  {name:36} {1e3 * own:7.0f} ms {own / base:6.1f} times")


def shortfall(seed):
    """How far the default fit lies below the best from a sub-model or from other starts."""
    rng = np.random.default_rng(seed)
    truth, family = (
        rng.choice(list(LAWS)),
        rng.choice(["bpm", "gengamma", "mofwe", "loglogistic", "brmw"]),
    )
    frame = simulate(
        truth, *[(60, 2), (30, 6), (8, 30)][seed % 3], seed, rng.choice([0, 0.1, 0.5, 2])
    )
    options = {"frailty": "cluster", "effect": rng.choice(["time", "hazard"])}
    start = time.perf_counter()
    res = lbsurv.fit(FORMULA, frame, family, **options)
    spent = time.perf_counter() - start
    rivals = [lbsurv.fit(FORMULA, frame, family, effect=options["effect"])]
    smaller = {
        "bpm": ["pm", "epm"],
        "gengamma": ["weibull", "lognormal"],
        "mofwe": ["fwe"],
        "brmw": ["rmw", "ermw"],
    }
    is_nested = family != "gengamma" or options["effect"] == "time"
    rivals += [
        lbsurv.fit(FORMULA, frame, name, **options) for name in smaller.get(family, []) * is_nested
    ]
    objective = res._fit.objective
    centre = np.maximum(objective.from_theta(res._fit.estimate.theta[None]), -4)
    starts = centre + rng.normal(size=(12, centre.size)) * np.where(
        res._fit.problem.is_coefficient, 0.2, 2
    )
    found = objective.maximise(starts, None, 1e-4, 60)
    regular = found.converged & ~objective.coordinates.at_sharp_edge(found.x).any(1)
    climbed = found.value[regular].max(initial=-np.inf) - res.llf_log_time
    nested = max([own.llf - res.llf for own in rivals if own.status != "degenerate"], default=0)
    return {
        "family": family,
        **options,
        "status": res.status,
        "seconds": spent,
        "climbed": climbed,
        "nested": nested,
    }


def in_parallel(function, tasks):
    def quietly(*task):
        warnings.simplefilter("ignore")
        return function(*task)

    return pd.DataFrame(joblib.Parallel(-1)(joblib.delayed(quietly)(*task) for task in tasks))


def search(count=60):
    table = in_parallel(shortfall, [(seed,) for seed in range(int(count))])
    short = table[table[["climbed", "nested"]].max(axis=1) > 0.01]
    print(f"{len(table) - len(short)} of {len(table)} reach the best known maximum")
    print(
        short.round(2).to_string(),
        table["status"].value_counts(),
        table["seconds"].describe(),
        sep="\n",
    )


def covers(family, n_clusters, seed):
    frame = simulate(family, n_clusters, 5, seed)
    res = lbsurv.fit(FORMULA, frame, family, frailty="cluster")
    ends, truth = res.conf_int(cols=list(TRUTH)), pd.Series(TRUTH)
    held = (ends[0] <= truth) & (truth <= ends[1])
    return {
        **res.params[truth.index].add_prefix("mean "),
        **held,
        "regular": res.status in ("interior", "boundary"),
    }


def coverage(count=400, family="bpm", *sizes):
    for n_clusters in map(int, sizes or (30, 300)):
        table = in_parallel(covers, [(family, n_clusters, seed) for seed in range(int(count))])
        print(
            f"{family}, {n_clusters} clusters of 5, {count} samples",
            table.mean().round(3).to_dict(),
        )


def covers_clusters(n_clusters, size, variance, seed):
    frame = simulate("weibull", n_clusters, size, seed, variance)
    res = lbsurv.fit(FORMULA, frame, "weibull", frailty="cluster")
    first, table = frame.groupby("cluster").first(), res.frailties
    curve = res.get_prediction(first, "survival", 5, cluster=first.index).summary_frame()
    scale = np.exp(first[["drug", "x"]] @ pd.Series(TRUTH)[:2] + first["effect"])
    true = lbsurv.distribution("weibull", **LAWS["weibull"]).sf(5 / scale)
    return {
        "frailty": np.exp(first["effect"]).between(table["ci_lower"], table["ci_upper"]).mean(),
        "survival": ((curve["ci_lower"] <= true) & (true <= curve["ci_upper"])).mean(),
    }


def covers_forecast(n_units, variance, seed):
    """A power-law process is watched to age 10, and its events counted for 5 more."""
    rng, rows = np.random.default_rng(seed), []
    rates = 0.3 * (rng.gamma(1 / variance, variance, n_units) if variance else np.ones(n_units))
    for unit, rate in enumerate(rates):
        stops = np.r_[np.sort(10 * rng.random(rng.poisson(rate * 10**1.3)) ** (1 / 1.3)), 10]
        rows += zip([unit] * len(stops), np.r_[0, stops[:-1]], stops, stops < 10, strict=True)
    frame = pd.DataFrame(rows, columns=["unit", "start", "stop", "event"])
    res = lbsurv.fit(
        "Surv(start, stop, event) ~ 1",
        frame,
        "weibull",
        effect="hazard",
        frailty="unit",
        recurrent=True,
    )
    count, found = (
        rng.poisson(rates[:3].sum() * (15**1.3 - 10**1.3)),
        res.forecast(5, frame.query("unit < 3")).summary_frame(),
    )
    return {"forecast": found["ci_lower"].item() <= count <= found["ci_upper"].item()}


def clusters(count=200):
    for setting in [(8, 40, 0.3), (30, 5, 0.3), (30, 5, 0.05), (200, 2, 0.3)]:
        table = in_parallel(covers_clusters, [(*setting, seed) for seed in range(int(count))])
        print("clusters, rows and variance", setting, table.mean().round(3).to_dict())
    for setting in [(20, 0.5), (20, 0)]:
        table = in_parallel(covers_forecast, [(*setting, seed) for seed in range(2 * int(count))])
        print("units and variance", setting, table.mean().round(3).to_dict())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {task.__name__: task for task in (speed, search, coverage, clusters)}[sys.argv[1]](
        *sys.argv[2:]
    )
