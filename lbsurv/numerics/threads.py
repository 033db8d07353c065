"""Shares out work among threads. NumPy and the kernel release Python's lock as they compute."""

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
_FEWEST_ROWS = 100_000
_MOST_THREADS = 4
_cpu_count = cache(joblib.cpu_count)
# Held while work is shared out, so that the main thread does not share out its own part again.
_sharing = threading.Lock()


def thread_count() -> int:
    """Return how many threads may be used here: just one inside another thread or a pool's worker.

    joblib tells its own worker processes their share of the cores by OMP_NUM_THREADS, which a user
    can set too.
    """
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or _sharing.locked() or multiprocessing.current_process().daemon:
        return 1
    setting = os.environ.get("OMP_NUM_THREADS", "")
    available = int(setting) if setting.isdigit() else _cpu_count()
    return max(min(available, _MOST_THREADS), 1)


@cache
def _thread_pool(process: int) -> ThreadPoolExecutor:
    """Return this process's pool. A forked child needs a new one, as it inherits no threads."""
    return ThreadPoolExecutor(_MOST_THREADS - 1, "lbsurv")


def in_threads(function: Callable[[Any], Result], pieces: Iterable[Any]) -> list[Result]:
    """Apply the function to each piece, in the calling thread and in some of the pool's.

    The results are in the pieces' order, so that their sum is the same for any number of threads.
    """
    pieces = list(pieces)
    n_threads = min(thread_count(), len(pieces))
    if n_threads <= 1:
        return [function(piece) for piece in pieces]
    waiting = deque(enumerate(pieces))
    results: dict[int, Result] = {}

    def work() -> None:
        while True:
            try:
                place, piece = waiting.popleft()
            except IndexError:
                return
            results[place] = function(piece)

    with _sharing:
        # A thread does not inherit NumPy's handling of floating-point errors.
        work_with_errstate = np.errstate(**np.geterr())(work)
        futures = []
        # No thread can start while Python shuts down.
        with suppress(RuntimeError):
            pool = _thread_pool(os.getpid())
            futures = [pool.submit(work_with_errstate) for _ in range(n_threads - 1)]
        try:
            work()
        finally:
            waiting.clear()
        # On a busy machine a thread may not have started, and is then not waited for.
        for future in futures:
            if not future.cancel():
                future.result()
    return [results[place] for place in range(len(results))]


def over_blocks(
    function: Callable[[Any], Result], blocks: Iterable[Any], n_rows: int
) -> list[Result]:
    """Apply the function to each block, in threads if the blocks have enough rows in all."""
    if n_rows < _FEWEST_ROWS:
        return [function(block) for block in blocks]
    return in_threads(function, blocks)
