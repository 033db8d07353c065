"""`save` writes only what `load` opens, and no writer replaces a pipe or a device."""

import json
import os
import pickle
import socket
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import DRUG, fit, needs_lifelines, quiet, simulate

import lbsurv
from lbsurv import InputError, families

FRAME = simulate(n=60)
needs_pipes = pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")


@pytest.fixture(scope="module")
def res():
    return fit(DRUG, FRAME, "weibull")


def through_pipe(write, pipe):
    """What a slow reader of the pipe gets from the writer."""
    os.mkfifo(pipe)
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    os.set_blocking(reader, True)
    received = []
    # While this end is open, the reader waits for more.
    with open(reader, "rb") as stream:
        with pipe.open("wb"):
            thread = threading.Thread(target=lambda: received.append(stream.read()))
            thread.start()
            write(pipe)
        thread.join()
    assert pipe.is_fifo()
    return received[0]


@needs_pipes
def test_a_fit_goes_into_a_pipe(res, tmp_path):
    res.save(tmp_path / "fit.json")
    assert through_pipe(res.save, tmp_path / "pipe") == (tmp_path / "fit.json").read_bytes()
    (tmp_path / "link").symlink_to(tmp_path / "pipe")
    with pytest.raises(InputError, match="pipe that nothing reads"):
        res.save(tmp_path / "link")
    assert (tmp_path / "link").is_fifo()


@needs_pipes
@needs_lifelines
def test_a_report_goes_into_a_pipe(res, tmp_path):
    page = through_pipe(lambda path: quiet(res.report, path, n_sim=20), tmp_path / "pipe")
    assert page.rstrip().endswith(b"</html>")


def test_a_device_is_written_to_and_not_replaced(res, tmp_path, monkeypatch):
    (device := tmp_path / "device").touch()
    inode = device.stat().st_ino
    monkeypatch.setattr(Path, "is_char_device", lambda path: path == device)
    res.save(device)
    assert device.stat().st_ino == inode
    assert lbsurv.load(device).params.equals(res.params)


@needs_pipes
def test_a_socket_and_a_folder_are_refused(res, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with socket.socket(socket.AF_UNIX) as server:
        server.bind("socket")
        with pytest.raises(InputError, match="a disk or a socket"):
            res.save("socket")
    assert Path("socket").is_socket()
    with pytest.raises(IsADirectoryError):
        res.save(tmp_path)


def test_save_and_load_share_one_cap_on_size(res, tmp_path, monkeypatch):
    res.save(path := tmp_path / "fit.json")
    earlier = path.read_bytes()
    monkeypatch.setattr("lbsurv.storage.MOST_BYTES", len(earlier) - 1)
    with pytest.raises(InputError, match="is larger than"):
        lbsurv.load(path)
    with pytest.raises(InputError, match=r"Nothing was saved.* pickle"):
        res.save(path)
    assert path.read_bytes() == earlier
    assert pickle.loads(pickle.dumps(res)).params.equals(res.params)


@pytest.mark.parametrize(
    ("start", "size", "message"),
    [(b"{", 2 * 10**9 + 1, "larger than 2 GB"), (b"PK", 2 * 10**9, "no format")],
)
def test_a_huge_file_is_refused_unread(start, size, message, tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.write(start)
        file.truncate(size)
    with pytest.raises(InputError, match=message):
        lbsurv.load(tmp_path / "huge")


def test_a_model_of_much_work_and_few_bytes_opens_untrusted(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"t": rng.integers(1, 9, 3000), "i": rng.integers(0, 9, 3000)})
    even = set(range(0, 60_000, 2))  # noqa: F841
    term = " + ".join(["1 * i.isin(even)"] * 70)
    res = lbsurv.fit(f"Surv(t) ~ I({term})", frame, "exponential")
    res.save(path := tmp_path / "fit.json")
    assert lbsurv.load(path).params.equals(res.params)
    path.write_text(json.dumps(json.loads(path.read_text())))
    with pytest.raises(InputError, match="file's size"):
        lbsurv.load(path)


@pytest.mark.slow
def test_a_model_of_very_many_transitions_opens(tmp_path):
    one = fit("Surv(time) ~ 1", FRAME[:5], "exponential")
    model = lbsurv.multistate({(i, i + 1): one for i in range(1200)}, "reset")
    model.save(tmp_path / "states.json")
    assert list(lbsurv.load(tmp_path / "states.json").fits) == list(model.fits)


def test_a_file_that_needs_trust_is_saved_if_it_then_opens(tmp_path, monkeypatch):
    monkeypatch.setenv("POWER", "2")

    def bent(x):
        return x ** int(os.environ["POWER"])

    res = lbsurv.fit("Surv(time, cens) ~ bent(x)", FRAME, "weibull")
    res.save(tmp_path / "fit.json")
    assert lbsurv.load(tmp_path / "fit.json", trusted=True).params.equals(res.params)
    monkeypatch.setenv("POWER", "3")
    with pytest.raises(InputError, match=r"Nothing was saved.* function in the formula"):
        res.save(tmp_path / "other.json")
    assert not (tmp_path / "other.json").exists()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"effect": "odds", "cure": True},
        {"frailty": "site", "effect": "hazard"},
    ],
)
def test_a_family_of_the_user_s_is_saved(options, tmp_path):
    family = families.exponentiated(families.get("lognormal")).fix(a=2)
    res = fit(DRUG, FRAME, family, **options)
    res.save(tmp_path / "fit.json")
    assert lbsurv.load(tmp_path / "fit.json", family=family).params.equals(res.params)


def test_a_seed_of_any_size_is_kept(tmp_path):
    res = lbsurv.fit("Surv(t) ~ 1", {"t": [1.0, 2.0, 3.5, 4.0, 7.0]}, "weibull", seed=2**70)
    res.save(tmp_path / "fit.json")
    assert lbsurv.load(tmp_path / "fit.json")._fit.seed == 2**70


def test_a_trusted_file_may_pass_the_limit(tmp_path, monkeypatch):
    res = lbsurv.fit("Surv(t) ~ 1", {"t": [1.0, 2.0, 3.5, 4.0, 7.0]}, "weibull")
    res.save(tmp_path / "fit.json")
    monkeypatch.setattr(lbsurv.storage, "MOST_BYTES", 100)
    with pytest.raises(lbsurv.InputError, match="trusted=True"):
        lbsurv.load(tmp_path / "fit.json")
    assert lbsurv.load(tmp_path / "fit.json", trusted=True).params.equals(res.params)


def test_a_name_that_promises_something_else_is_not_passed_over(tmp_path):
    res = lbsurv.fit("Surv(t) ~ 1", {"t": [1.0, 2.0, 3.5, 4.0, 7.0]}, "weibull")
    with pytest.raises(IsADirectoryError):
        res.save(f"{tmp_path}/new/")
    with pytest.warns(lbsurv.DataWarning, match="A report is HTML"):
        res.report(tmp_path / "report.pdf", n_sim=20)
    with pytest.warns(lbsurv.DataWarning, match="age_unit= has no effect"):
        res.predict(None, "survival", 1, age_unit=365)
