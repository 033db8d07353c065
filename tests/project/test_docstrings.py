"""Everything that docs/api.md names documents its arguments, and gives them real types."""

import inspect
import pkgutil
import re
from typing import Any

import pytest
from helpers import ROOT

DIRECTIVE = re.compile(r"^\.\. (\w+):: (\S+)\n((?: +\S.*\n)*)", re.MULTILINE)
# Users call the constructors of these classes, and of no others.
MADE_BY_USERS = ("lbsurv.families.", "lbsurv.sklearn.")
GIVEN_TO_USERS = ("Family", "Distribution")
# A law takes arrays or the numbers that stand in for them under differentiation. Their annotation,
# `Value`, is another name for `Any`.
TYPED_BY_AN_ALIAS_OF_ANY = {"lbsurv.families.Law": {"given"}}


def public_names():
    """Yield the full name of each function, method, property and constructor on the page."""
    module = None
    for directive, name, options in DIRECTIVE.findall((ROOT / "docs" / "api.md").read_text()):
        if directive == "currentmodule":
            module = name
        elif directive in ("automethod", "autoproperty"):
            yield f"{module}.{name}"
        elif directive == "autofunction":
            yield name
        elif directive in ("autoclass", "automodule"):
            if name.startswith(MADE_BY_USERS) and not name.endswith(GIVEN_TO_USERS):
                yield name
            for member in re.findall(r"\w+", options.partition(":members:")[2]):
                yield f"{name}.{member}"


def resolve(name):
    if name.startswith("lbsurv.sklearn."):
        pytest.importorskip("sklearn")
    return pkgutil.resolve_name(name)


def arguments_of(member):
    if not callable(member):
        return []
    arguments = inspect.signature(member).parameters.values()
    return [argument for argument in arguments if argument.name != "self"]


def listed_parameters(docstring):
    """Return the names in the Parameters section, whose entries may each list several."""
    names = set()
    lines = docstring.splitlines()
    section = None
    for line, following in zip(lines, [*lines[1:], ""], strict=True):
        if following.startswith("---"):
            section = line
        elif section == "Parameters" and not line.startswith(" "):
            names.update(re.findall(r"\w+", line.partition(":")[0]))
    return names


def is_any(annotation):
    """Whether it is missing, `Any`, or a union with `Any`. `list[Any]` still says something."""
    if annotation is inspect.Parameter.empty or annotation is Any:
        return True
    text = annotation if isinstance(annotation, str) else str(annotation)
    text = re.sub(r"^typing\.(?:Optional|Union)\[(.*)\]$", r"\1", text)
    while "[" in text:
        text = re.sub(r"\[[^\[\]]*\]", "", text)
    return re.search(r"\bAny\b", text) is not None


NAMES = list(public_names())


def test_the_page_is_read():
    expected = {
        "lbsurv.fit",
        "lbsurv.results.Results.aic",
        "lbsurv.results.pooled.Pooled.sample_params",
        "lbsurv.datasets.load",
        "lbsurv.sklearn.SurvivalRegressor",
    }
    assert expected <= set(NAMES)


@pytest.mark.parametrize("name", NAMES)
def test_each_argument_is_listed_under_parameters(name):
    member = resolve(name)
    docstring = inspect.getdoc(member)
    assert docstring
    arguments = arguments_of(member)
    names = {argument.name for argument in arguments}
    listed = listed_parameters(docstring)
    if arguments and arguments[-1].kind is inspect.Parameter.VAR_KEYWORD and listed - names:
        # The keywords that `**` collects are listed one by one, in place of its own name.
        assert names - {arguments[-1].name} <= listed
    else:
        assert names == listed


@pytest.mark.parametrize("name", NAMES)
def test_no_argument_is_annotated_any(name):
    arguments = arguments_of(resolve(name))
    untyped = {argument.name for argument in arguments if is_any(argument.annotation)}
    assert untyped <= TYPED_BY_AN_ALIAS_OF_ANY.get(name, set())
