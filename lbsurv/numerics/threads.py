"""Pieces of work on several cores. NumPy and the kernel let other threads run meanwhile."""

import multiprocessing
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar

import joblib
import numpy as np

Result = TypeVar("Result")
# Below this many rows, NumPy's threads spend their time waiting for the interpreter.
_FEWEST_ROWS, _MOST_THREADS = 100_000, 4
_cpu_count = cache(joblib.cpu_count)
_sharing = threading.Lock()


def thread_count() -> int:
    """One inside another thread or a pool's worker. joblib tells its own worker processes their
    share of the cores by OMP_NUM_THREADS, which a user can set too."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or _sharing.locked() or multiprocessing.current_process().daemon:
        return 1
    allowed = os.environ.get("OMP_NUM_THREADS", "")
    return max(min(int(allowed) if allowed.isdigit() else _cpu_count(), _MOST_THREADS), 1)


@cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """By process, since a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(_MOST_THREADS - 1, "lbsurv")


def in_threads(function: Callable[[Any], Result], pieces: Iterable[Any]) -> list[Result]:
    """The results in order, so that their sum is the same for any number of threads."""
    pieces = list(pieces)
    if (count := min(thread_count(), len(pieces))) <= 1:
        return [function(piece) for piece in pieces]
    waiting, results = deque(enumerate(pieces)), {}

    def work() -> None:
        while True:
            try:
                place, piece = waiting.popleft()
            except IndexError:
                return
            results[place] = function(piece)

    with _sharing:
        helping, helpers = np.errstate(**np.geterr())(work), []
        # No thread can start while Python shuts down.
        with suppress(RuntimeError):
            helpers = [_helpers(os.getpid()).submit(helping) for _ in range(count - 1)]
        try:
            work()
        finally:
            waiting.clear()
        # On a busy machine a helper may not have started, and is then not waited for.
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return [results[place] for place in range(len(results))]


def over_blocks(
    function: Callable[[Any], Result], blocks: Iterable[Any], n_rows: int
) -> list[Result]:
    """`in_threads`, if the blocks have enough rows in all."""
    if n_rows < _FEWEST_ROWS:
        return [function(block) for block in blocks]
    return in_threads(function, blocks)
