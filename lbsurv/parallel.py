"""Long work in pieces, through joblib, with a progress bar where someone is watching."""

import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import joblib
import numpy as np
from tqdm import tqdm

from lbsurv.errors import InputError, check_count

Result = TypeVar("Result")


def _check_jobs(n_jobs: int | None) -> None:
    if n_jobs is not None and (not hasattr(n_jobs, "__index__") or n_jobs == 0):
        raise InputError(
            f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}."
        )


def runs_in_turn(n_jobs: int | None) -> bool:
    _check_jobs(n_jobs)
    return joblib.effective_n_jobs(n_jobs) == 1


def run_all(
    function: Callable[..., Result],
    tasks: Sequence[tuple[Any, ...]],
    label: str,
    n_jobs: int | None,
    sizes: Sequence[int] | None = None,
) -> list[Result]:
    """`function(*task)` for each task, in order. `sizes` is each one's share of the bar."""
    _check_jobs(n_jobs)
    sizes = sizes or [1] * len(tasks)
    in_notebook = "ipykernel" in sys.modules
    # Some backends, such as "multiprocessing", hand their results over only at the end.
    streams = joblib.parallel.get_active_backend()[0].supports_return_generator
    finished = joblib.Parallel(n_jobs, return_as="generator" if streams else "list")(
        joblib.delayed(function)(*task) for task in tasks
    )
    results = []
    with tqdm(
        total=sum(sizes), desc=label, leave=False, disable=False if in_notebook else None
    ) as bar:
        for result, size in zip(finished, sizes, strict=True):
            results.append(result)
            bar.update(size)
    return results


def run_seeded(
    function: Callable[[int, np.random.Generator], Result],
    total: int,
    most_at_once: int,
    seed: int,
    label: str,
    n_jobs: int | None,
) -> list[Result]:
    """`function(count, generator)` over pieces that do not depend on the number of workers."""
    check_count("seed", seed, least=0)
    sizes = [
        len(piece) for piece in np.array_split(np.arange(total), -(-total // max(most_at_once, 1)))
    ]
    generators = np.random.default_rng(seed).spawn(len(sizes))
    return run_all(function, list(zip(sizes, generators, strict=True)), label, n_jobs, sizes)
