"""Following the advice in an error or a warning, by running the code that it shows."""

import re
import warnings

import pytest

import lbsurv


def refusal(function, *args, **options):
    with pytest.raises(lbsurv.InputError) as caught:
        function(*args, **options)
    return str(caught.value)


def warnings_of(function, *args, **options):
    """Return the result, and all that the call warned of as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*args, **options)
    return result, " ".join(str(warning.message) for warning in caught)


def code_after(words, message):
    """Return the code that follows these words, up to the end of its sentence or clause."""
    pattern = rf"{words} (.*?)(?:\.(?: [A-Z]|$)|, (?:which|or|with|to) |; | says so| instead| to )"
    match = re.search(pattern, message)
    assert match, message
    return match[1]


def arguments_in(code):
    """Return the positional and the keyword arguments that some code spells out."""
    return eval(f"(lambda *args, **options: (args, options))({code})", {"lbsurv": lbsurv})


def fit_as_advised(formula, data, **options):
    """Fit a call as it was typed, and after each error as that error says. Return the fit, and the
    number of errors on the way."""
    for n_errors in range(4):
        try:
            return lbsurv.fit(formula, data, **options), n_errors
        except lbsurv.InputError as error:
            message = str(error)
        if absent := re.match(r"fit\(\) has no argument ([^.]*)\.", message):
            names = re.findall(r"(\w+)=", absent[1])
            options = {name: value for name, value in options.items() if name not in names}
        code = code_after("[Ww]rite", message)
        if term := re.match(r"(\w+)\(\) is not a term", message):
            formula = re.sub(rf"{term[1]}\((?:[^()]|\([^()]*\))*\)", lambda _, c=code: c, formula)
        else:
            if "in place of the formula for shape" in message:
                formula = re.sub(r" \+ shape\(\w+\)", "", formula)
                code = code.removesuffix(", in place of the formula for shape")
            args, more = arguments_in(code)
            formula = args[0] if args else formula
            options |= more
    raise AssertionError(f"The advice does not lead to a fit: {message}")
