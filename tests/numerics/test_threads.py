import multiprocessing
import threading
import warnings

import numpy as np
import pytest
from helpers import DRUG, fit, simulate

from lbsurv.numerics.threads import in_threads, thread_count


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")


def meeting():
    """Ends only if two threads are at work together."""
    barrier = threading.Barrier(2, timeout=30)
    return in_threads(lambda piece: (barrier.wait(), piece, thread_count())[1:], range(2))


def test_results_keep_their_order_and_a_piece_starts_no_threads_of_its_own():
    assert meeting() == [(0, 1), (1, 1)]
    assert in_threads(lambda piece: piece**2, range(50)) == [piece**2 for piece in range(50)]


def test_an_error_in_any_thread_is_raised():
    barrier = threading.Barrier(2, timeout=30)

    def fail_in_a_helper(_):
        barrier.wait()
        return 1 / (threading.current_thread() is threading.main_thread())

    with pytest.raises(ZeroDivisionError):
        in_threads(fail_in_a_helper, range(2))
    assert thread_count() == 3


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_child_gets_threads_of_its_own_unless_it_is_one_of_a_pool():
    meeting()
    context = multiprocessing.get_context("fork")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        (child := context.Process(target=meeting)).start()
        with context.Pool(1) as pool:
            assert pool.apply(thread_count) == 1
    child.join()
    assert child.exitcode == 0


def test_a_batch_gives_the_same_numbers_on_any_count_of_threads(monkeypatch):
    frame, found = simulate("bpm", 700), []
    for count in ("3", "1"):
        monkeypatch.setenv("OMP_NUM_THREADS", count)
        res = fit(DRUG + " + x", frame, "bpm")
        found.append(np.r_[res.params, res.envelope(n_sim=39).table["upper"]])
    assert np.array_equal(*found)
