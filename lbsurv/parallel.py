"""Runs long work in pieces, through joblib, with a progress bar where someone is watching."""

import sys
from collections.abc import Callable, Sequence
from typing import Any, TextIO, TypeVar

import joblib
import numpy as np
from tqdm import tqdm

from lbsurv.errors import InputError, check_count

Result = TypeVar("Result")


def _is_open(stream: TextIO | None) -> bool:
    """A windowed program has no sys.stdout or sys.stderr, and a service may have closed them."""
    return stream is not None and not getattr(stream, "closed", False)


def _usable_jobs(n_jobs: int | None) -> int | None:
    """Check `n_jobs`, and return it, or 1 if joblib could not start its workers."""
    if n_jobs is not None and (not hasattr(n_jobs, "__index__") or n_jobs == 0):
        raise InputError(
            f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}."
        )
    # joblib's default backend flushes both streams, and its workers need a sys.stderr of their own.
    needs_streams = isinstance(joblib.parallel.get_active_backend()[0], joblib.parallel.LokyBackend)
    if needs_streams and not (_is_open(sys.stdout) and _is_open(sys.stderr)):
        return 1
    return n_jobs


def is_sequential(n_jobs: int | None) -> bool:
    """Return whether `n_jobs` comes to a single worker, so that tasks run one after another."""
    return joblib.effective_n_jobs(_usable_jobs(n_jobs)) == 1


def _is_watched() -> bool:
    """Return whether a progress bar would be seen, on a terminal or in a notebook."""
    # tqdm flushes sys.stdout too, if there is one.
    if not _is_open(sys.stderr) or getattr(sys.stdout, "closed", False):
        return False
    return "ipykernel" in sys.modules or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


def run_all(
    function: Callable[..., Result],
    tasks: Sequence[tuple[Any, ...]],
    label: str,
    n_jobs: int | None,
    sizes: Sequence[int] | None = None,
) -> list[Result]:
    """Return `function(*task)` for each task, in order. `sizes` is each one's share of the bar."""
    n_jobs = _usable_jobs(n_jobs)
    if not sizes:
        sizes = [1] * len(tasks)
    # Some backends, such as "multiprocessing", hand their results over only at the end.
    backend = joblib.parallel.get_active_backend()[0]
    return_as = "generator" if backend.supports_return_generator else "list"
    finished = joblib.Parallel(n_jobs, return_as=return_as)(
        joblib.delayed(function)(*task) for task in tasks
    )
    results = []
    with tqdm(total=sum(sizes), desc=label, leave=False, disable=not _is_watched()) as bar:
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
