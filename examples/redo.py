"""What the five paper examples share: printing a paper's values beside ours."""

import warnings

import matplotlib.pyplot as plt
import pandas as pd

import lbsurv

warnings.simplefilter("ignore", lbsurv.FitWarning)  # the tables give each status


def show(title, table):
    print(f"\n{title}\n{table.to_string(float_format='{:.6g}'.format, na_rep='')}")


def beside(title, printed, ours):
    """Two labelled sets of numbers, as columns."""
    show(title, pd.DataFrame({"printed": pd.Series(printed), "ours": pd.Series(ours)}))


def application(title, time, labels, printed, **options):
    """Fit each family of `printed`, whose rows hold the paper's values of `labels`."""
    fits, rows = {}, {}
    for family, values in printed.items():
        fits[family] = res = lbsurv.fit_distribution(time, family=family, **options)
        found = res.goodness_of_fit(n_boot=0)
        ours = {
            **found.criteria,
            **found.table["statistic"],
            "ks_p": found.table.loc["ks", "p_plain"],
        }
        row = {}
        for label, value in zip(labels, values, strict=True):
            row |= {(label, "printed"): value, (label, "ours"): ours[label]}
        rows[family] = row | {("status", ""): res.status}
    show(
        title,
        pd.DataFrame(rows.values(), list(rows)).pipe(
            lambda t: t.set_axis(pd.MultiIndex.from_tuples(t.columns), axis=1)
        ),
    )
    return fits


def estimates(title, res, printed, errors=None):
    table = pd.DataFrame({"printed": printed, "ours": res.params})
    show(
        title,
        table.assign(printed_se=errors, our_se=res.bse) if errors else table.assign(our_se=res.bse),
    )


def draw(res, path):
    figure, axes = plt.subplots(2, 3, figsize=(13, 7), layout="constrained")
    for name, ax in zip(
        ["ttt", "density", "survival", "hazard", "pp", "qq"], axes.ravel(), strict=True
    ):
        getattr(res, f"plot_{name}")(ax=ax)
    figure.savefig(path, dpi=110)
    print(f"\nWrote {path}")


def study(family, params, sizes, printed=None):
    """A small run. `printed` maps a column to the paper's values, by size and then parameter."""
    table = lbsurv.monte_carlo(family, params, sizes, n_rep=8)
    table = table[
        ["true", "median", "bias", "rmse", "coverage", "interior", "boundary", "degenerate"]
    ]
    show(
        f"Simulation, 8 samples a size: {family}",
        table.assign(**{f"printed_{k}": v for k, v in (printed or {}).items()}),
    )
