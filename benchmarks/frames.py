"""Prediction from whole frames, as they are, beside scikit-survival's forest and ridge Cox.

    python benchmarks/frames.py FOLDER

Each CSV file in the folder has `time`, `cens` and any covariates. Its rows are shuffled twice, and
65% of them, but at most 500, are fitted. The skill is the percentage by which the Brier score of
the others falls below that of the fitted rows' Kaplan-Meier curve. Seconds are the processor's, for
fitting and predicting.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from lifelines import KaplanMeierFitter
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import StandardScaler
from sksurv.ensemble import RandomSurvivalForest
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv

import lbsurv


def by_average(train, test, times):
    model = lbsurv.average("Surv(time, cens) ~ auto(.)", train, n_jobs=1)
    return model.predict(test, "survival", times).to_numpy()


def by_peer(model, train, test, times):
    """It gets medians for gaps, one-hot codes and standard units."""
    both = pd.get_dummies(pd.concat([train, test]).drop(columns=["time", "cens"]), dtype=float)
    both = both.fillna(both[: len(train)].median()).to_numpy()
    both = StandardScaler().fit(both[: len(train)]).transform(both)
    model.fit(both[: len(train)], Surv.from_arrays(train["cens"] == 1, train["time"]))
    model = getattr(model, "best_estimator_", model)
    curves = model.predict_survival_function(both[len(train) :], return_array=True)
    return curves[:, np.searchsorted(model.unique_times_, times, "right") - 1]


def by_forest(*split):
    return by_peer(RandomSurvivalForest(200, min_samples_leaf=10, random_state=0), *split)


def by_ridge_cox(*split):
    penalties = {"alpha": np.geomspace(1, 1000, 7)}
    return by_peer(GridSearchCV(CoxPHSurvivalAnalysis(), penalties, cv=3), *split)


def kaplan_meier(durations, events):
    fitted = KaplanMeierFitter().fit(durations, events)
    return lambda times: fitted.survival_function_at_times(times).to_numpy()


def brier(test, times, survival):
    observed, exits = kaplan_meier(test["time"], 1 - test["cens"]), test["time"].to_numpy()
    is_alive = exits[:, None] > times
    has_failed = ~is_alive & (test["cens"].to_numpy() == 1)[:, None]
    weight = is_alive / np.maximum(observed(times), 1e-3)
    weight += has_failed / np.maximum(observed(np.nextafter(exits, 0)), 1e-3)[:, None]
    return np.mean(weight * (is_alive - survival) ** 2)


def one_split(path, seed, methods):
    warnings.simplefilter("ignore")
    frame = pd.read_csv(path).sample(frac=1, random_state=seed)
    train, test = frame[: (size := min(500, int(0.65 * len(frame))))], frame[size:]
    times = np.linspace(*train["time"][train["cens"] == 1].quantile([0.1, 0.85]), 20)
    null = brier(test, times, kaplan_meier(train["time"], train["cens"])(times))
    found = {"frame": path.stem, "seed": seed}
    for method in methods:
        name, start = method.__name__.removeprefix("by_"), time.process_time()
        survival = method(train, test, times)
        found[f"{name} seconds"] = time.process_time() - start
        found[name] = max(100 * (1 - brier(test, times, survival) / null), -25)
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1])
    options = parser.parse_args()
    paths = sorted(path for path in options.folder.glob("*.csv") if path.name[0] != "_")
    methods = by_average, by_forest, by_ridge_cox
    splits = [(path, seed, methods) for path in paths for seed in options.seeds]
    table = pd.DataFrame(Parallel(-1)(delayed(one_split)(*split) for split in splits))
    table = table.set_index(["frame", "seed"])
    print(table.round(2).to_string(), table.agg(["mean", "min"]).round(2).to_string(), sep="\n\n")
