"""Doubts that the temperatures of arrhenius() and eyring() are in degrees Celsius."""

import ast
import re

import numpy as np
from scipy.constants import zero_Celsius

from lbsurv import policy
from lbsurv.design.evaluation import Evaluator
from lbsurv.design.factors import value_of
from lbsurv.formula.expressions import Expression
from lbsurv.formula.stresses import BOLTZMANN
from lbsurv.formula.terms import Terms
from lbsurv.notes import Note

# The lowest and the highest temperature of each call, in degrees Celsius as the call reads them.
Ranges = dict[Expression, tuple[float, float]]
_WORDS = {
    "celsius": {"c", "degc", "celsius", "centigrade"},
    "kelvin": {"k", "degk", "kelvin", "kelvins"},
    "fahrenheit": {"f", "degf", "fahrenheit"},
}


def temperature_ranges(terms: Terms, evaluator: Evaluator) -> Ranges:
    """Return the range of temperatures in each call of arrhenius() or eyring() on some rows."""
    ranges = {}
    for name in sorted({"arrhenius", "eyring"} - evaluator.scope.functions.keys()):
        for expression in terms.required:
            for call in expression.calls_of(name) if name in expression.calls else ():
                if any(reference.local for reference in expression.references):
                    continue  # It cannot be computed apart from its lambda.
                term = np.asarray(value_of(call, evaluator, {}).numbers, float)
                celsius = 1 / (BOLTZMANN * term[np.isfinite(term)]) - zero_Celsius
                if len(celsius):
                    ranges[call] = float(celsius.min()), float(celsius.max())
    return ranges


def _temperature_in(call: Expression) -> Expression:
    assert isinstance(call.tree, ast.Call)
    return call.part([*call.tree.args, *(option.value for option in call.tree.keywords)][0])


def _unit_in_name(temperature: Expression) -> str | None:
    """Return the unit that a column's name states, as 'temp_K' and 'TempF' do."""
    if not temperature.is_column:
        is_converted = re.search(r"- 273|- 32\b", temperature.source)
        return "celsius" if is_converted else None
    words = {word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", temperature.text)}
    return next((unit for unit in _WORDS if words & _WORDS[unit]), None)


def doubts_on_fitted(ranges: Ranges) -> list[Note]:
    """Return a note for each temperature that its name or its size puts in another unit."""
    notes = []
    for call, (lowest, highest) in ranges.items():
        temperature = _temperature_in(call)
        unit = _unit_in_name(temperature)
        problem = f"{call.text} reads {lowest:.5g} to {highest:.5g} as degrees Celsius."
        if "- 273" in temperature.source and highest + zero_Celsius < policy.LEAST_LIKELY_KELVIN:
            remedy = "If the column is in Celsius already, subtract nothing."
            notes.append(Note("temperature_unit", problem, remedy=remedy))
        if unit == "celsius" or (unit is None and lowest < policy.LEAST_LIKELY_KELVIN):
            continue
        if unit == "fahrenheit":
            remedy = (
                f"If it is in Fahrenheit, write {call.called}(({temperature.code} - 32) / 1.8)."
            )
        else:
            remedy = f"If it is in kelvin, write {call.called}({temperature.code} - 273.15)."
        remedy += " If it is in Celsius, a column named like temp_celsius says so."
        notes.append(Note("temperature_unit", problem, remedy=remedy))
    return notes


def doubts_on_new(ranges: Ranges, fitted: Ranges) -> list[Note]:
    """Return a note for new temperatures that lie as far from the fitted as a change of unit."""
    notes = []
    for call in (call for call in fitted if call in ranges):
        lowest, highest = ranges[call]
        low, high = fitted[call]
        is_hot = highest > max(high + policy.FAR_TEMPERATURE, policy.LEAST_LIKELY_KELVIN)
        is_cold = lowest < min(low, 0.0) - policy.FAR_TEMPERATURE
        if is_hot or is_cold:
            problem = (
                f"{call.text} is asked about {highest if is_hot else lowest:.5g} degrees Celsius, "
                f"and was fitted to {low:.5g} to {high:.5g}."
            )
            remedy = "Give new temperatures in the unit of the fitted ones."
            notes.append(Note("temperature_unit", problem, remedy=remedy))
    return notes
