"""How often the default search matches one with 30 times the effort.

python benchmarks/search.py [--problems 100] [--seed 0] [--model cure] [--sub-models] [family ...]
"""

import argparse
import time

import joblib
import numpy as np
from problems import MAIN_FAMILIES, search_problem

from lbsurv.api.reading import design_for
from lbsurv.families import catalogue
from lbsurv.fitting.choice import find_maximum
from lbsurv.fitting.estimate import FAILED, REGULAR
from lbsurv.fitting.options import Options
from lbsurv.model.build import build_problem

TOLERANCE = 0.05


def posed(family, number, seed, model):
    """A function from a family's name to its problem on one random data set, and a description."""
    formula, frame, options, about = search_problem(family, number, seed, model)
    choices = options.get("effect"), options.get("cure"), options.get("cure_type", "mixture")

    def problem_of(name):
        arguments = Options(name, *choices)
        return build_problem(design_for(formula, frame, arguments), arguments.variant)

    return problem_of, about + "".join(f", {key} {value}" for key, value in options.items())


def compare_efforts(family, number, seed, model, effort):
    problem_of, about = posed(family, number, seed, model)
    problem = problem_of(family)
    started = time.perf_counter()
    default = find_maximum(problem)
    seconds = time.perf_counter() - started
    thorough = find_maximum(problem, seed=1, effort=effort)
    gap = 2 * (thorough.llf_log_time - default.llf_log_time)
    # A wall is no substitute for a regular maximum, however high it is.
    missed = not gap <= TOLERANCE or (thorough.status in REGULAR and default.status not in REGULAR)
    return (
        default.status,
        seconds,
        missed and f"{number} ({about}): {gap:.2f}, {default.status} for {thorough.status}",
    )


def compare_sub_models(family, number, seed, model, _):
    (problem_of, about), started = posed(family, number, seed, model), time.perf_counter()
    fit = find_maximum(problem_of(family))
    seconds, above = time.perf_counter() - started, []
    for name in catalogue.ENTRIES[family].nests if fit.status in REGULAR else ():
        nested = find_maximum(problem_of(name))
        if (
            nested.status in REGULAR
            and (gap := 2 * (nested.llf_log_time - fit.llf_log_time)) > 1e-3
        ):
            above.append(f"{name} by {gap:.2f}")
    return fit.status, seconds, above and f"{number} ({about}): below {', '.join(above)}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=MAIN_FAMILIES)
    parser.add_argument("--problems", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--model", choices=["plain", "hazard", "cure"], default="plain")
    parser.add_argument("--effort", type=float, default=30)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument(
        "--sub-models", action="store_true", help="count fits below a sub-model's own instead"
    )
    options = parser.parse_args()
    trial = joblib.delayed(compare_sub_models if options.sub_models else compare_efforts)
    for family in options.families:
        tasks = (
            trial(family, number, options.seed, options.model, options.effort)
            for number in range(options.problems)
        )
        statuses, seconds, misses = zip(*joblib.Parallel(options.jobs)(tasks), strict=True)
        misses = [miss for miss in misses if miss]
        print(
            f"{family}: {options.problems - len(misses)} of {options.problems} reached; "
            f"{statuses.count(FAILED)} failed, {statuses.count('degenerate')} degenerate; "
            f"median {np.median(seconds):.2f} s",
            *misses,
            sep="\n  ",
            flush=True,
        )


if __name__ == "__main__":
    main()
