"""A family: a formula, its declared parameters, and its form as a log-lifetime regression.

The regression is log T = location + sigma Z. One timed parameter gives way to the location, one
power to sigma, and the others are restated in the time unit exp(location). These, on the scale
of their links and by their regression names, are the family's `shapes`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from lbsurv.caching import cached_property
from lbsurv.errors import InputError, listed, unknown
from lbsurv.families.exposure import CARRIED, START, exposure_at
from lbsurv.families.frailty import GIVEN, MEAN_HAZARD, VARIANCE, VARIANCE_PARAMETER, Frailty
from lbsurv.families.law import Law
from lbsurv.families.parameters import (
    ARCSINH,
    IDENTITY,
    LOG,
    LOG_ZERO,
    InverseWeight,
    Link,
    Parameter,
    Power,
    Rate,
    Scale,
    ScalingShape,
    SignedGrowth,
    Threshold,
    Timed,
    Weight,
)
from lbsurv.families.spline_law import Spline
from lbsurv.families.wrappers import CURE, CURES, EFFECT, MIXTURE, TIME, Wrapper
from lbsurv.numerics.autodiff import Array, Value
from lbsurv.numerics.logspace import scaled_arcsinh
from lbsurv.numerics.tiles import side_by_side

Shapes = Mapping[str, Value]
SIGMA = "sigma"
# One law of a mixture: its log weight, location, family and shapes.
Part = tuple[Value, Value, "Family", Shapes]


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
    def functions(self) -> list[Callable[..., Law]]:
        return [self.function, *(function for part in self.parts for function in part.functions)]

    @property
    def core(self) -> Formula:
        """The formula inside all the generators."""
        return self.parts[0].core if len(self.parts) == 1 else self


@dataclass(frozen=True, repr=False, eq=False)
class Family:
    """A lifetime family. Build one with `baseline`, a generator, `series` or `mixture`.

    Its public members are `name`, `parameter_names`, `named` and `fix`.
    """

    name: str
    formula: Formula
    parameters: tuple[Parameter, ...]
    locator: str
    sigma_source: str | None
    fixed: Mapping[str, float] = field(default_factory=dict)
    concave: bool = False
    # Concave once its one shape is held.
    concave_given_shape: bool = False
    # A sigma that stretches log time around a formula with no power of its own.
    outer_sigma: bool = False
    # What covariates multiply, and the generators around the whole family that a fit adds.
    effect: str = TIME
    wrappers: tuple[Wrapper, ...] = ()
    # The effect that gives the same models as multiplying time, as hazards do for the Weibull.
    own_effect: str | None = None
    spline: Spline | None = None
    # For a family whose survival can level off: the part of it that falls to 0.
    proper: Family | None = None
    # It acts after the effect and before a cure, as one more covariate would.
    frailty: Frailty | None = None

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
        proper = self.proper and self.proper.named(name, order)
        return replace(self, name=name, parameters=(*first, *rest), proper=proper)

    def as_part(self, of_what: str) -> Family:
        """The form to build another family from."""
        if self.spline:
            raise InputError(
                f"A spline cannot go into {of_what}, because its knots come from the data. Give it "
                "more knots, or pass fixed= to the fit."
            )
        return self.proper or self

    def fix(self, **values: float) -> Family:
        """The sub-model in which unit-free parameters take these values, or weights are 0."""
        if (part := self.as_part("a sub-model")) is not self:
            return part.fix(**values)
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
        for parameter in (*self.parameters, *self.added):
            if parameter.name == name:
                return parameter
        raise unknown(f"parameter of {self.name}", name, self.parameter_names)

    def can_vanish(self, parameter: Parameter) -> bool:
        """Whether the regression form survives this parameter being exactly 0."""
        return parameter.may_be_zero and parameter.name not in (self.locator, self.twin)

    @cached_property
    def free(self) -> tuple[Parameter, ...]:
        return tuple(p for p in self.parameters if p.name not in self.fixed)

    @property
    def added(self) -> list[Parameter]:
        """The parameters that a fit's effect, cure and frailty bring."""
        return [w.parameter for w in self.wrappers] + [VARIANCE_PARAMETER] * bool(self.frailty)

    @cached_property
    def declarations(self) -> str:
        """Everything but the formula that decides how the regression's parameters enter it."""
        roles = self.locator, self.sigma_source, self.outer_sigma, sorted(self.fixed.items())
        return repr((self.parameters, self.added, roles))

    @cached_property
    def twin(self) -> str | None:
        return getattr(self.parameter(self.locator), "twin", None)

    @cached_property
    def has_added_scale(self) -> bool:
        return getattr(self.parameter(self.locator), "added", False)

    @cached_property
    def shapes(self) -> dict[str, Parameter]:
        """The regression's parameters besides the location, by regression name."""
        found: dict[str, Parameter] = {SIGMA: Power(SIGMA)} if self.outer_sigma else {}
        if self.sigma_source is not None and self.sigma_source not in self.fixed:
            found[SIGMA] = self.parameter(self.sigma_source)
        others = (p for p in self.free if p.name not in (self.locator, self.sigma_source))
        added = {parameter.name: parameter for parameter in self.added}
        # The effect's coefficients follow the intercept, as those of the location would.
        first = {EFFECT: added[EFFECT]} if EFFECT in added else {}
        return first | found | {p.regression_name: p for p in others} | added

    @cached_property
    def thresholds(self) -> list[str]:
        return [key for key, parameter in self.shapes.items() if isinstance(parameter, Threshold)]

    @property
    def cure_type(self) -> str | None:
        return next((w.kind for w in self.wrappers if w.parameter.name == CURE), None)

    def without_cure(self) -> Family:
        return replace(self, wrappers=tuple(w for w in self.wrappers if w.parameter.name != CURE))

    def without_frailty(self) -> Family:
        return replace(self, frailty=None) if self.frailty else self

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
        if self.spline:
            raise InputError("A spline has no sigma; its slope in log time is gamma1.")
        if self.sigma_source is None:
            return replace(self, outer_sigma=True, concave=False)
        return replace(self, fixed={k: v for k, v in self.fixed.items() if k != self.sigma_source})

    def without_generators(self) -> Family:
        return replace(self, formula=self.formula.core, wrappers=(), frailty=None)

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

    def _uncured(self, centred_log_t: Value, shapes: Shapes) -> Law:
        values = self.standard_values(shapes)
        if self.outer_sigma:
            log_slope = -shapes[SIGMA]
            law = self.formula(centred_log_t * np.exp(log_slope), values)._stretched(log_slope)
        else:
            law = self.formula(centred_log_t, values)
        for wrapper in self.wrappers[: len(self.wrappers) - bool(self.cure_type)]:
            law = wrapper.function(law, shapes[wrapper.parameter.name])
        return law

    def law(self, centred_log_t: Value, shapes: Shapes) -> Law:
        """The law at log t - location: given the frailty if that is among the shapes, and otherwise
        of the population."""
        if CARRIED in shapes:
            exposure, log_slope = exposure_at(centred_log_t, shapes[START], shapes[CARRIED])
            own = {key: value for key, value in shapes.items() if key != CARRIED}
            return self.law(exposure, own)._stretched(log_slope)
        frailty, cure_type = self.frailty, self.cure_type
        if not frailty:
            law = self._uncured(centred_log_t, shapes)
        elif GIVEN in shapes:
            law = frailty.applied(self._uncured, centred_log_t, shapes)
        elif cure_type == MIXTURE and MEAN_HAZARD not in shapes:
            # Survival is linear in that of the uncured, whose mean may have a closed form.
            uncured = partial(frailty.applied, self._uncured)
            law = frailty.population(uncured, centred_log_t, shapes, True)
        else:
            return frailty.population(self.law, centred_log_t, shapes, not cure_type)
        return CURES[cure_type].function(law, shapes[CURE]) if cure_type else law

    def kinks(self, shapes: Shapes) -> Array:
        """The values of log t - location, (rows or 1, any), at which the law is not smooth."""
        starts = (np.reshape(shapes[key], (-1, 1)) for key in self.thresholds)
        starts = (np.where(start > LOG_ZERO / 2, start, np.nan) for start in starts)
        return side_by_side(np.array([self.spline.knots if self.spline else ()]), *starts)

    def parts(self, shapes: Shapes) -> list[Part]:
        """Those of an average."""
        return []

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

    @np.errstate(all="ignore")
    def to_published(self, location: Value, shapes: Shapes) -> dict[str, Value]:
        """The free published parameters, and an added scale, on the scale of their links."""
        values = self.standard_values(shapes)
        published = {
            p.name: np.sinh(scaled_arcsinh(values[p.name], -location))
            if isinstance(p, SignedGrowth)
            else values[p.name] + location * self._time_exponent(p, values)
            for p in self.free
        }
        added = [SIGMA] * self.outer_sigma + [CURE] * bool(self.cure_type)
        added += [VARIANCE] * bool(self.frailty)
        return published | {key: shapes[key] for key in added}

    def link_of(self, published: str) -> Link:
        link = LOG if published == SIGMA else self.parameter(published).link
        # In the data's own unit of time, an arcsinh would have no meaning.
        return IDENTITY if link == ARCSINH else link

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
        linked |= {
            name: float(published[name]) for name in linked if self.link_of(name) == IDENTITY
        }
        location, shapes = self.to_regression(linked)
        return float(location), {key: float(value) for key, value in shapes.items()}

    @np.errstate(all="ignore")
    def to_regression(self, published: Shapes) -> tuple[Value, dict[str, Value]]:
        """The inverse of `to_published`."""
        values = {**self._constants, **published}
        location = values[self.locator] / self._time_exponent(self.parameter(self.locator), values)
        if self.twin:
            location = (values[self.locator] - values[self.twin]) * 0.5
        return location, {
            key: scaled_arcsinh(np.arcsinh(values[p.name]), location)
            if isinstance(p, SignedGrowth)
            else self.shape_link(p.name, values[p.name] - location * self._time_exponent(p, values))
            for key, p in self.shapes.items()
        }
