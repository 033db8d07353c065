"""Our fits against the best known ones, with those that we beat confirmed in mpmath.

python benchmarks/best_fits.py [--hiv PATH]
"""

import argparse
import sys
import warnings
from pathlib import Path

import mpmath as mp
import pandas as pd

import lbsurv
from lbsurv.model.reported import Reported

TESTS = Path(__file__).parent.parent / "tests"


def in_mpmath(res, frame):
    """-2 log L from the textbook formula of the family, or of the parent that nests it."""
    from textbook import SURVIVAL, log_probability

    # From the logs, since a published weight can be too small for a float.
    family, report = res.family, Reported(res._fit.problem, published=True)
    params = dict(
        zip(report.names, map(mp.exp, report.linked(res._fit.estimate.theta)[0]), strict=True)
    )
    if family not in SURVIVAL:
        nests = {name: lbsurv.families.catalogue.ENTRIES[name].nests for name in SURVIVAL}
        family = next(name for name in nests if res.family in nests[name])
        params |= nests[family][res.family].values
    shifts = frame["drug"] * res.params["drug"] if "drug" in res.params else 0 * frame["time"]
    rows = zip(frame["time"], frame["cens"], shifts, strict=True)
    with mp.workdps(60):
        return -2 * float(
            sum(log_probability(family, params, t, t if d else mp.inf, shift=s) for t, d, s in rows)
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hiv", help="the path of hiv.csv")
    hiv = parser.parse_args().hiv
    sys.path.append(str(TESTS))
    warnings.simplefilter("ignore", lbsurv.FitWarning)
    best = pd.read_csv(TESTS / "reference" / "best_fits.csv").dropna(subset="best_regular")
    found = []
    for row in best[(best["dataset"] != "hiv") | bool(hiv)].itertuples():
        frame = pd.read_csv(hiv) if row.dataset == "hiv" else lbsurv.datasets.load(row.dataset)
        if "drug" in row.formula:
            res = lbsurv.fit(row.formula, frame, row.family)
        else:
            frame = frame.assign(cens=1)
            res = lbsurv.fit_distribution(frame["time"], family=row.family)
        gap = -2 * res.llf - row.best_regular
        check = in_mpmath(res, frame) if gap < -0.05 else None
        found.append(
            (
                row.dataset,
                row.family,
                row.strict,
                row.best_regular,
                -2 * res.llf,
                check,
                res.status,
                gap,
            )
        )
    table = pd.DataFrame(
        found, columns=["data", "family", "strict", "best", "ours", "mpmath", "status", "gap"]
    )
    reached, regular = table["gap"] <= 0.05, table["status"].isin(["interior", "boundary"])
    print(
        f"{reached.sum()} of {len(table)} reached, {(reached & regular).sum()} with a regular fit"
    )
    print(table[(table["gap"].abs() > 0.05) | ~regular].round(3).to_string(index=False))


if __name__ == "__main__":
    main()
