"""A family: a formula, its declared parameters, and its form as a log-lifetime regression.

The regression is log T = location + sigma Z. One timed parameter gives way to the location, one
power to sigma, and the others are restated in the time unit exp(location). These, on the scale
of their links and by their regression names, are the family's `shapes`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from lbsurv.errors import InputError, listed, unknown
from lbsurv.families.law import Law
from lbsurv.families.parameters import (
    LOG,
    InverseWeight,
    Link,
    Parameter,
    Power,
    Rate,
    Scale,
    ScalingShape,
    Timed,
    Weight,
)
from lbsurv.numerics.autodiff import Value

Shapes = Mapping[str, Value]
SIGMA = "sigma"


@dataclass(frozen=True)
class Formula:
    """function(log_t, *values), or function(*laws of the parts, *values) if there are parts."""

    function: Callable[..., Law]
    arguments: tuple[str, ...]
    parts: tuple[Formula, ...] = ()

    def __call__(self, log_t: Value, values: Shapes) -> Law:
        inputs = [part(log_t, values) for part in self.parts] or [log_t]
        return self.function(*inputs, *(values[name] for name in self.arguments))

    def renamed(self, names: dict[str, str]) -> Formula:
        arguments = tuple(names.get(name, name) for name in self.arguments)
        return Formula(self.function, arguments, tuple(part.renamed(names) for part in self.parts))

    @property
    def core(self) -> Formula:
        """The formula inside all the generators."""
        return self.parts[0].core if len(self.parts) == 1 else self


@dataclass(frozen=True, repr=False, eq=False)
class Family:
    """A lifetime family. Build one with `baseline`, a generator or `series`.

    Its public members are `name`, `parameter_names`, `named` and `fix`.
    """

    name: str
    formula: Formula
    parameters: tuple[Parameter, ...]
    locator: str
    sigma_source: str | None
    fixed: Mapping[str, float] = field(default_factory=dict)
    concave: bool = False
    # A sigma that stretches log time around a formula with no power of its own.
    outer_sigma: bool = False

    def __repr__(self) -> str:
        return f"Family({self.name}: {', '.join(self.parameter_names)})"

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The published parameters."""
        return tuple(p.name for p in self.free if not getattr(p, "added", False))

    def named(self, name: str, order: str | None = None) -> Family:
        """The same family under a name; `order` lists its parameters, separated by spaces."""
        names = order.split() if order else []
        first = [self.parameter(each) for each in names]
        rest = [p for p in self.parameters if p.name not in names]
        return replace(self, name=name, parameters=(*first, *rest))

    def fix(self, **values: float) -> Family:
        """The sub-model in which unit-free parameters take these values, or weights are 0."""
        for name, value in values.items():
            parameter = self.parameter(name)
            parameter.checked_link(value)
            if isinstance(parameter, Timed) and not (value == 0 and self.can_vanish(parameter)):
                raise InputError(
                    f"{name!r} carries a time unit, so a sub-model cannot fix it at {value!r}. "
                    "Fix a shape or a power, or set a weight other than the location to 0."
                )
        settings = ", ".join(f"{name}={value:g}" for name, value in values.items())
        return replace(self, name=f"{self.name}[{settings}]", fixed={**self.fixed, **values})

    def renamed(self, **names: str) -> Family:
        return replace(
            self,
            formula=self.formula.renamed(names),
            parameters=tuple(p.renamed(names) for p in self.parameters),
            locator=names.get(self.locator, self.locator),
            sigma_source=self.sigma_source and names.get(self.sigma_source, self.sigma_source),
            fixed={names.get(name, name): value for name, value in self.fixed.items()},
        )

    def parameter(self, name: str) -> Parameter:
        for parameter in self.parameters:
            if parameter.name == name:
                return parameter
        raise unknown(f"parameter of {self.name}", name, self.parameter_names)

    def can_vanish(self, parameter: Parameter) -> bool:
        """Whether the regression form survives this parameter being exactly 0."""
        return parameter.may_be_zero and parameter.name not in (self.locator, self.twin)

    @cached_property
    def free(self) -> tuple[Parameter, ...]:
        return tuple(p for p in self.parameters if p.name not in self.fixed)

    @cached_property
    def twin(self) -> str | None:
        return getattr(self.parameter(self.locator), "twin", None)

    @cached_property
    def has_added_scale(self) -> bool:
        return getattr(self.parameter(self.locator), "added", False)

    @cached_property
    def shapes(self) -> dict[str, Parameter]:
        """The regression's parameters besides the location, by regression name, sigma first."""
        found: dict[str, Parameter] = {SIGMA: Power(SIGMA)} if self.outer_sigma else {}
        if self.sigma_source is not None and self.sigma_source not in self.fixed:
            found[SIGMA] = self.parameter(self.sigma_source)
        others = (p for p in self.free if p.name not in (self.locator, self.sigma_source))
        return found | {p.regression_name: p for p in others}

    @cached_property
    def generator_shapes(self) -> tuple[str, ...]:
        own, pending = set(), [self.formula]
        while pending:
            formula = pending.pop()
            own |= set(formula.arguments) if formula.parts else set()
            pending += formula.parts
        return tuple(key for key, p in self.shapes.items() if p.name in own)

    @cached_property
    def _constants(self) -> dict[str, float]:
        fixed = {name: self.parameter(name).checked_link(v) for name, v in self.fixed.items()}
        return fixed | {self.locator: 0.0}

    def with_free_sigma(self) -> Family:
        if SIGMA in self.shapes:
            return self
        if self.sigma_source is None:
            return replace(self, outer_sigma=True, concave=False)
        return replace(self, fixed={k: v for k, v in self.fixed.items() if k != self.sigma_source})

    def without_generators(self) -> Family:
        return replace(self, formula=self.formula.core)

    def as_printed(self) -> Family:
        """The form to fit with an added scale held at 1, where a shape has to do its work."""
        if not self.has_added_scale:
            return self
        power = self.sigma_source or 1.0
        parameters = tuple(
            InverseWeight(p.name, power, label=p.name) if isinstance(p, ScalingShape) else p
            for p in self.parameters
        )
        return replace(self, parameters=parameters, concave=False)

    def shape_link(self, name: str, linked: Value) -> Value:
        """A parameter's linked value as a regression shape, or back: sigma inverts its power."""
        source = self.parameter(name)
        inverted = name == self.sigma_source and isinstance(source, Power) and source.sign > 0
        return -linked if inverted else linked

    def standard_values(self, shapes: Shapes) -> dict[str, Value]:
        """The formula's arguments when the location is 0."""
        values: dict[str, Value] = dict(self._constants)
        for key, parameter in self.shapes.items():
            if key in shapes and not (key == SIGMA and self.outer_sigma):
                linked = shapes[key]
                values[parameter.name] = (
                    self.shape_link(parameter.name, linked) if key == SIGMA else linked
                )
        if self.twin in values:
            values[self.locator] = values[self.twin]
        return values

    def law(self, centred_log_t: Value, shapes: Shapes) -> Law:
        """The law at log t - location."""
        values = self.standard_values(shapes)
        if not self.outer_sigma:
            return self.formula(centred_log_t, values)
        log_slope = -shapes[SIGMA]
        return self.formula(centred_log_t * np.exp(log_slope), values)._stretched(log_slope)

    def log_sigma(self, shapes: Shapes) -> Value:
        if SIGMA in shapes or self.sigma_source is None:
            return shapes.get(SIGMA, 0.0)
        return self.shape_link(self.sigma_source, self._constants[self.sigma_source])

    def power_of(self, parameter: Timed, values: Shapes) -> Value:
        """The power of t that goes with a timed parameter."""
        power: Value = parameter.power
        if isinstance(power, str):
            power = np.exp(values[power] * getattr(self.parameter(power), "sign", 1.0))
        return -power if isinstance(parameter, InverseWeight) else power

    def _time_exponent(self, parameter: Parameter, values: Shapes) -> Value:
        """d log(parameter) / d location."""
        if self.has_added_scale and parameter.name != self.locator:
            return 0.0
        if isinstance(parameter, Weight):
            return -self.power_of(parameter, values)
        return 1.0 if isinstance(parameter, Scale) else -1.0 if isinstance(parameter, Rate) else 0.0

    def to_published(self, location: Value, shapes: Shapes) -> dict[str, Value]:
        """The free published parameters, and an added scale, on the scale of their links."""
        values = self.standard_values(shapes)
        published = {
            p.name: values[p.name] + location * self._time_exponent(p, values) for p in self.free
        }
        return published | ({SIGMA: shapes[SIGMA]} if self.outer_sigma else {})

    def link_of(self, published: str) -> Link:
        return LOG if published == SIGMA else self.parameter(published).link

    def from_published(self, published: Mapping[str, float]) -> tuple[float, dict[str, float]]:
        """The location and shapes for published values, which are checked."""
        for name in published:
            if name not in (p.name for p in self.free):
                raise unknown(f"parameter of {self.name}", name, self.parameter_names)
        if absent := [name for name in self.parameter_names if name not in published]:
            raise InputError(
                f"{self.name} needs a value for {listed(absent)}; "
                f"its parameters are {listed(self.parameter_names)}."
            )
        linked = {
            p.name: p.checked_link(published[p.name], self.can_vanish(p))
            for p in self.free
            if p.name in published
        }
        location, shapes = self.to_regression(linked)
        return float(location), {key: float(value) for key, value in shapes.items()}

    def to_regression(self, published: Shapes) -> tuple[Value, dict[str, Value]]:
        """The inverse of `to_published`."""
        values = {**self._constants, **published}
        location = values[self.locator] / self._time_exponent(self.parameter(self.locator), values)
        if self.twin:
            location = (values[self.locator] - values[self.twin]) * 0.5
        return location, {
            key: self.shape_link(p.name, values[p.name] - location * self._time_exponent(p, values))
            for key, p in self.shapes.items()
        }
