"""The code in the manual and the examples runs."""

import doctest
import importlib
import pkgutil
import re
import runpy
import sys

import pytest
from helpers import HIV, ROOT, dataset, needs_lifelines

import lbsurv
from lbsurv.results.average import Average
from lbsurv.results.comparison import Comparison
from lbsurv.results.failure_modes import FailureModes
from lbsurv.results.multistate import MultiState

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"```python\n(.*?)```", re.DOTALL)
pytestmark = [needs_lifelines, pytest.mark.filterwarnings("ignore::lbsurv.FitWarning")]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda page: page.name
)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {}
    exec(compile("\n".join(BLOCK.findall(page.read_text())), page.name, "exec"), scope)
    assert scope.get("res") is None or scope["res"].status != "failed"


def test_the_examples_in_docstrings():
    finder, runner = doctest.DocTestFinder(), doctest.DocTestRunner()
    for info in pkgutil.walk_packages(lbsurv.__path__, "lbsurv."):
        for example in finder.find(importlib.import_module(info.name)):
            runner.run(example)
    assert runner.tries > 20 and runner.failures == 0


def test_prose_keeps_to_one_width():
    for page in PAGES:
        prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL).splitlines()
        assert not [line for line in prose if len(line) > 100 and line[0] not in "|!"], page.name


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_api_page_lists_what_is_public():
    listed = set(re.findall(r"\w+", (ROOT / "docs" / "api.md").read_text()))
    law = lbsurv.distribution("exponential", scale=1)
    classes = (lbsurv.results.Results, Average, Comparison, MultiState, FailureModes)
    members = [
        n
        for c in classes
        for base in c.__mro__
        if "lbsurv" in base.__module__ and "statsmodels" not in base.__module__
        for n in vars(base)
    ]
    assert {
        name
        for name in [*lbsurv.__all__, *dir(law), *lbsurv.reliability.__all__, *members]
        if name[0] != "_"
    } <= listed


@pytest.mark.parametrize(
    ("name", "printed", "figure"),
    [
        ("quickstart", "lifelines_weibull", "diagnostics.png"),
        ("own_family", "Faults found: []", None),
        ("hiv_regression", "279.605", "hiv_figure_6.png"),
        ("paper_bpm", "407.734", "bpm_aarset.png"),
        ("paper_brmw", "416.682", "brmw_aarset.png"),
        ("paper_bemw", "least squares", "bemw_turbocharger.png"),
        ("paper_mofwe", "60.7658", "mofwe_aarset.png"),
        ("paper_biiimw", "148.772; 211.507  215.507", "biiimw_devices.png"),
    ],
)
@pytest.mark.slow
def test_example(name, printed, figure, tmp_path, monkeypatch, capsys):
    if name == "hiv_regression":
        dataset("hiv")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(sys, "argv", [name, str(HIV)])
    # Nothing here reads the studies' figures, so two samples show that they run.
    study = lbsurv.monte_carlo
    monkeypatch.setattr(lbsurv, "monte_carlo", lambda *given, n_rep: study(*given, n_rep=2))
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    output = capsys.readouterr().out
    assert all(text in output for text in printed.split("; "))
    assert figure is None or (tmp_path / figure).stat().st_size > 10_000
