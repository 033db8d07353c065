"""Blocks of rows on several cores. NumPy lets go of the interpreter while it computes."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import joblib
import numpy as np

Result = TypeVar("Result")
# Below this many rows, threads spend their time waiting for the interpreter.
_FEWEST_ROWS, _MOST_THREADS = 100_000, 4


def thread_count() -> int:
    """One inside another thread. joblib tells its worker processes their share of the cores by
    OMP_NUM_THREADS, which a user can set too."""
    if threading.current_thread() is not threading.main_thread():
        return 1
    allowed = os.environ.get("OMP_NUM_THREADS", "")
    return max(min(int(allowed) if allowed.isdigit() else joblib.cpu_count(), _MOST_THREADS), 1)


def over_blocks(
    function: Callable[[Any], Result], blocks: Iterable[Any], n_rows: int
) -> list[Result]:
    """The results in order, so that their sum is the same for any number of threads."""
    if n_rows < _FEWEST_ROWS or (count := thread_count()) == 1:
        return [function(block) for block in blocks]
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(np.errstate(**np.geterr())(function), blocks))
