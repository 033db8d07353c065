"""A simulated trial with progression and death, and its exact curves."""

import numpy as np
import pandas as pd

COLUMNS = {"progression": ("pfs", "progressed"), "death": ("os", "died")}
WELL, ILL, DEAD = STATES = "progression-free", "progressed", "dead"
PAIRS = (WELL, ILL), (WELL, DEAD), (ILL, DEAD)


def trial(n=200, seed=0):
    rng, drug = np.random.default_rng(seed), np.arange(n) % 2
    age, (first, second, third) = rng.normal(60, 8, n), rng.exponential(size=(3, n))
    ill = 3 * (first / np.exp(0.02 * (age - 60) - 0.5 * drug)) ** (1 / 0.7)
    dead = 12 * (second / np.exp(0.05 * (age - 60))) ** (1 / 1.3)
    pfs, end = np.minimum(ill, dead), rng.uniform(3, 7, n)
    os = np.where(ill < dead, ill + 2 * np.exp(0.4 * drug) * third ** (1 / 0.8), dead)
    frame = pd.DataFrame({"drug": drug, "age": age, "pfs": np.minimum(pfs, end)})
    frame = frame.assign(progressed=pfs <= end, os=np.minimum(os, end), died=os <= end)
    return frame.assign(expected=0.01 * np.exp(0.08 * (age + frame["os"] - 60)))


def stays():
    """Five subjects, of whom one returns and one is censored at once."""
    rows = [
        ("a", "well", "ill", 0, 1),
        ("a", "ill", "well", 1, 2),
        ("a", "well", "dead", 2, 6),
        ("b", "well", "ill", 0, 3),
        ("b", "ill", "dead", 3, 4),
        ("c", "well", None, 0, 5),
        ("d", "ill", "dead", 0, 2.5),
        ("e", "well", "ill", 0, 4),
        ("e", "ill", "ill", 4, 7),
    ]
    return pd.DataFrame(rows, columns=["id", "from", "to", "entry", "exit"])
