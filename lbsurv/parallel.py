"""Runs long work in pieces, through joblib, with a progress bar where someone is watching."""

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


def is_sequential(n_jobs: int | None) -> bool:
    """Return whether `n_jobs` comes to a single worker, so that tasks run one after another."""
    _check_jobs(n_jobs)
    return joblib.effective_n_jobs(n_jobs) == 1


def run_all(
    function: Callable[..., Result],
    tasks: Sequence[tuple[Any, ...]],
    label: str,
    n_jobs: int | None,
    sizes: Sequence[int] | None = None,
) -> list[Result]:
    """Return `function(*task)` for each task, in order. `sizes` is each one's share of the bar."""
    _check_jobs(n_jobs)
    if not sizes:
        sizes = [1] * len(tasks)
    # With None, tqdm hides the bar unless it writes to a terminal, which a notebook is not.
    in_notebook = "ipykernel" in sys.modules
    hide_bar = False if in_notebook else None
    # Some backends, such as "multiprocessing", hand their results over only at the end.
    backend = joblib.parallel.get_active_backend()[0]
    return_as = "generator" if backend.supports_return_generator else "list"
    finished = joblib.Parallel(n_jobs, return_as=return_as)(
        joblib.delayed(function)(*task) for task in tasks
    )
    results = []
    with tqdm(total=sum(sizes), desc=label, leave=False, disable=hide_bar) as bar:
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
    """Split `total` replicates into pieces, and return `function(count, generator)` of each.

    Neither the pieces nor their random streams depend on the number of workers.
    """
    check_count("seed", seed, least=0)
    n_pieces = -(-total // max(most_at_once, 1))  # rounded up
    sizes = [len(piece) for piece in np.array_split(np.arange(total), n_pieces)]
    generators = np.random.default_rng(seed).spawn(len(sizes))
    return run_all(function, list(zip(sizes, generators, strict=True)), label, n_jobs, sizes)
