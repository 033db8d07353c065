"""What the five paper examples share: printing a paper's values beside ours, and saving figures.

The parameters of the curves that show a family's shapes are our choice. For any table that is
printed from a `summary()`, `.as_latex()` gives the LaTeX.
"""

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


def application(title, data, labels, printed, families=None):
    """Compare the families of `printed`, whose rows hold the paper's values of `labels`.

    `families` has those that are not in the catalogue under their names in `printed`.
    """
    models = {name: name for name in printed} | (families or {})
    ranking = lbsurv.compare("Surv(time) ~ 1", data, models, published=True, cov_type="nonrobust")
    print(f"\n{ranking.summary(title=title, families=list(printed))}")
    theirs = pd.DataFrame(printed, labels).T
    ours = ranking.table.loc[list(printed)]
    both = pd.concat({"printed": theirs, "ours": ours[labels]}, axis=1).swaplevel(axis=1)
    show(f"{title}: beside the paper's", both[labels].assign(status=ours["status"]))
    return ranking


def estimates(title, res, printed, errors=None):
    table = pd.DataFrame({"printed": printed, "ours": res.params})
    if errors:
        table["printed_se"] = errors
    show(title, table.assign(our_se=res.bse))


def panels(rows, columns):
    """The axes of a new figure, row by row."""
    size = (5.6 * columns, 4 * rows)
    return plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[1].ravel()


def save(axes, title, path):
    figure = axes[0].figure
    figure.suptitle(title)
    figure.savefig(path, dpi=100)
    plt.close(figure)
    print(f"\nWrote {path}")


def shapes(family, settings, which, ax, times=None):
    """One curve of the family for each setting of its parameters."""
    names = lbsurv.families.get(family).parameter_names
    for values in settings:
        law = lbsurv.distribution(family, **dict(zip(names, values, strict=True)))
        law.plot(which, ax, times=times, label=", ".join(map(str, values)))
    ax.get_legend().set_title(", ".join(names), prop={"size": "small"})


def study(family, params, sizes, printed=None):
    """A small run. `printed` maps a column to the paper's values, by size and then parameter."""
    table = lbsurv.monte_carlo(family, params, sizes, n_rep=8)
    print(f"\n{table.summary(title='Simulation')}")
    for column, values in (printed or {}).items():
        beside(f"Simulation: {column}", pd.Series(values, table.index), table[column])
