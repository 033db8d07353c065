import gc
import os

# Set before NumPy and matplotlib load. The tests run in parallel, so threads only compete.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "agg"

import matplotlib.pyplot as plt
import pytest


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def pytest_collection_modifyitems(items):
    """The manual's long examples go first, so that no worker is left to run them alone."""
    items.sort(key=lambda item: item.path.name != "test_manual.py")


def pytest_collection_finish():
    """The libraries are loaded by now, and each full collection would walk them all again."""
    gc.freeze()
    gc.set_threshold(20_000)
