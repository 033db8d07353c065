"""The splits on which prediction is measured. docs/evidence.md has the protocol."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import lbsurv

PAPERS_DATA = ("aarset", "meeker", "proschan", "pumps", "devices", "turbocharger")


class Split(NamedTuple):
    name: str
    formula: str
    train: pd.DataFrame
    test: pd.DataFrame


def read_cohorts(folder):
    return {path.stem: pd.read_csv(path) for path in sorted(Path(folder).glob("*.csv"))}


def new_rows(cohorts, seeds=(0, 1), sizes=(100, 400)):
    for name, cohort in cohorts.items():
        for seed in seeds:
            shuffled = cohort.sample(frac=1, random_state=seed)
            for n in sizes:
                train, test = shuffled[:n], shuffled[n : n + 600]
                if len(test) >= 120 and train["cens"].sum() >= 20:
                    columns = train.columns.drop(["time", "cens"])
                    terms = [c for c in columns if train[c].value_counts().max() < n - 8]
                    right = " + ".join(terms[:3] if n == 100 else terms) or "1"
                    yield Split(f"{name} {n} {seed}", f"Surv(time, cens) ~ {right}", train, test)


def papers_folds(n_folds=5):
    for name in PAPERS_DATA:
        frame = lbsurv.datasets.load(name).sample(frac=1, random_state=0)
        fold = np.arange(len(frame)) % n_folds
        for k in range(n_folds):
            yield Split(name, "Surv(time, cens) ~ 1", frame[fold != k], frame[fold == k])


def beyond_follow_up(cohorts, seed=0):
    """The test frame has later times, with the whole cohort's Kaplan-Meier curve there."""
    from lifelines import KaplanMeierFitter

    for name, cohort in cohorts.items():
        cut, end = cohort["time"][cohort["cens"] == 1].quantile([0.6, 0.95])
        rows = cohort.sample(min(400, len(cohort)), random_state=seed)
        train = rows.assign(
            time=rows["time"].clip(upper=cut), cens=rows["cens"] * (rows["time"] <= cut)
        )
        if train["cens"].sum() >= 20:
            times = np.linspace(cut, end, 41)
            curve = KaplanMeierFitter().fit(cohort["time"], cohort["cens"]).predict(times)
            test = pd.DataFrame({"time": times, "survival": curve.to_numpy()})
            yield Split(name, "Surv(time, cens) ~ 1", train, test)
