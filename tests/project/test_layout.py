"""Imports run towards numerics, with no cycle, even inside functions."""

import ast
import graphlib
import subprocess
import sys

from helpers import ROOT

# Each may import only from those before it.
LAYERS = (
    "caching notes peer_arguments errors files policy kernel numerics row_errors arguments "
    "parallel plots datasets families argument_types formula design model search fitting "
    "simulation inference prediction diagnostics storage selection states reliability "
    "reporting results api sklearn"
)
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "lbsurv").rglob("*.py")
}


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                member = f"{node.module}.{alias.name}"
                yield member if member in MODULES else node.module


GRAPH = {name: set(imports_of(path)) & MODULES.keys() for name, path in MODULES.items()}


def test_there_is_no_import_cycle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(MODULES)


def test_imports_run_towards_numerics():
    order = LAYERS.split()
    for module, imported in GRAPH.items():
        for other in imported if module != "lbsurv" else ():
            own, theirs = module.split(".")[1], other.split(".")[1]
            assert order.index(theirs) <= order.index(own), (module, other)
            assert theirs != "plots" or own in ("plots", "reporting", "results", "families"), (
                module,
                other,
            )


def test_importing_and_fitting_load_no_heavy_or_optional_library():
    heavy = {"matplotlib", "lifelines", "sklearn", "jinja2", "openpyxl"}
    code = (
        "import sys, lbsurv; "
        "lbsurv.fit('Surv(time) ~ 1', lbsurv.datasets.load('pumps'), 'weibull').summary(); "
        f"print(sorted({heavy} & set(sys.modules)))"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == "[]"
