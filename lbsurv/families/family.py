"""A family: a formula, its declared parameters, and its form as a log-lifetime regression.

The regression is the accelerated failure time model log T = location + sigma Z. The location
replaces one parameter that has a time unit, sigma replaces one power of t, and the other parameters
are restated in the time unit exp(location). Sigma and those others, on the scale of their links and
by their regression names, are the family's `shapes`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from inspect import isfunction

import numpy as np

from lbsurv.caching import cached_property
from lbsurv.errors import InputError, listed, unknown
from lbsurv.families.exposure import CARRIED, START, exposure_at
from lbsurv.families.frailty import (
    KNOWN_FRAILTY,
    MEAN_HAZARD,
    VARIANCE,
    VARIANCE_PARAMETER,
    Frailty,
)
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

# The regression's parameters besides the location, by name and on the scale of their links.
Shapes = Mapping[str, Value]
SIGMA = "sigma"
# One law of a mixture: its log weight, location, family and shapes.
Part = tuple[Value, Value, "Family", Shapes]


@dataclass(frozen=True)
class Formula:
    """A tree of functions that computes a family's law.

    A baseline has no `parts`, and is called as function(log_t, *values). Any other is called as
    function(*laws of the parts, *values). `arguments` names the parameters behind the values.
    """

    function: Callable[..., Law]
    arguments: tuple[str, ...]
    parts: tuple[Formula, ...] = ()

    def __call__(self, log_t: Value, values: Shapes) -> Law:
        arguments = (values[name] for name in self.arguments)
        if not self.parts:
            return self.function(log_t, *arguments)
        laws = [part(log_t, values) for part in self.parts]
        return self.function(*laws, *arguments)

    def renamed(self, names: dict[str, str]) -> Formula:
        """Return the formula with its parameters, and those of its parts, mapped by `names`."""
        arguments = tuple(names.get(name, name) for name in self.arguments)
        return Formula(self.function, arguments, tuple(part.renamed(names) for part in self.parts))

    @property
    def functions(self) -> list[Callable[..., Law]]:
        """All the functions in the tree, the outermost first."""
        return [self.function, *(function for part in self.parts for function in part.functions)]

    @property
    def core(self) -> Formula:
        """The formula inside all the generators."""
        return self.parts[0].core if len(self.parts) == 1 else self


def is_built_in(function: object) -> bool:
    """Return whether this is a function of lbsurv itself that closes over no variables."""
    if not isfunction(function) or function.__closure__:
        return False
    return str(function.__globals__.get("__name__")).startswith("lbsurv.")


@dataclass(frozen=True, repr=False, eq=False)
class Family:
    """A parametric family of lifetime distributions.

    Take one from the catalogue with `get`, or build one with `baseline`, `spline`, a generator,
    `series` or `mixture`. It can be used wherever the name of a family can, and never changes.
    Its public members are `name`, `parameter_names`, `named` and `fix`.

    Attributes
    ----------
    name : str
        The family's name, as summaries show it.

    Examples
    --------
    >>> from lbsurv import families
    >>> families.exponentiated(families.get("lognormal"))
    Family(exponentiated(lognormal): mu, sigma, a)
    """

    name: str
    formula: Formula
    parameters: tuple[Parameter, ...]
    # The parameter that the regression's location replaces.
    location_parameter: str
    # The power of t that the regression's sigma replaces, if there is one.
    sigma_source: str | None
    # The published values of the parameters that a sub-model holds fixed.
    fixed: Mapping[str, float] = field(default_factory=dict)
    # Whether the log-likelihood is concave in (coefficients, 1) / sigma.
    concave: bool = False
    # Whether it is concave once the family's one shape is held fixed.
    concave_given_shape: bool = False
    # Whether a sigma stretches log time around a formula that has no power of its own.
    outer_sigma: bool = False
    # What covariates multiply.
    effect: str = TIME
    # The generators that a fit puts around the whole family: an effect first, and a cure last.
    wrappers: tuple[Wrapper, ...] = ()
    # The effect that gives the same models as multiplying time, as hazards do for the Weibull.
    equivalent_effect: str | None = None
    spline: Spline | None = None
    # For a family whose survival can level off: its sub-family whose survival falls to 0.
    proper: Family | None = None
    # A frailty acts after the effect and before a cure, as one more covariate would.
    frailty: Frailty | None = None

    def __repr__(self) -> str:
        return f"Family({self.name}: {', '.join(self.parameter_names)})"

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The names of the published parameters that are not fixed, as a tuple of str.

        These are the keywords that `lbsurv.distribution` takes.
        """
        return tuple(p.name for p in self.free if not getattr(p, "added", False))

    def named(self, name: str, order: str | None = None) -> Family:
        """Return the same family under another name.

        Parameters
        ----------
        name : str
            The new name.
        order : str, optional
            Names of parameters, separated by spaces, to list first and in this order. The others
            follow as they were.

        Returns
        -------
        Family
            The renamed family.

        Raises
        ------
        InputError
            If `order` has a name that is not one of the parameters.

        Examples
        --------
        >>> from lbsurv import families
        >>> families.kumaraswamy(families.get("pm")).named("kpm", order="a b")
        Family(kpm: a, b, beta, gamma)
        """
        names = order.split() if order else []
        first = [self.parameter(parameter_name) for parameter_name in names]
        rest = [p for p in self.parameters if p.name not in names]
        proper = self.proper.named(name, order) if self.proper else None
        return replace(self, name=name, parameters=(*first, *rest), proper=proper)

    def as_part(self, of_what: str) -> Family:
        """Return the form from which to build another family: one whose survival falls to 0.

        `of_what` names what is being built, for the error that a spline raises.
        """
        if self.spline:
            raise InputError(
                f"A spline cannot go into {of_what}, because its knots come from the data. Give it "
                "more knots, or pass fixed= to the fit."
            )
        return self.proper if self.proper else self

    def fix(self, **values: float) -> Family:
        """Return the sub-model in which some parameters are held at fixed values.

        Parameters
        ----------
        **values : float
            Values by published name. A shape or a power may take any value in its range. Of the
            parameters with a time unit, a weight or a growth rate may be fixed at 0, unless it
            gives the location.

        Returns
        -------
        Family
            The sub-model, whose name shows the values.

        Raises
        ------
        InputError
            If a name is unknown, if a parameter cannot be fixed at its value, or if the family is
            a spline.

        Examples
        --------
        >>> from lbsurv import families
        >>> families.get("bpm").fix(b=1)
        Family(bpm[b=1]: beta, gamma, a)
        """
        proper = self.as_part("a sub-model")
        if proper is not self:
            return proper.fix(**values)
        for name, value in values.items():
            parameter = self.parameter(name)
            parameter.checked_link(value)
            removes_a_term = value == 0 and self.can_vanish(parameter)
            if isinstance(parameter, Timed) and not removes_a_term:
                raise InputError(
                    f"{name!r} carries a time unit, so a sub-model cannot fix it at {value!r}. "
                    "Fix a shape or a power, or set a weight other than the location to 0."
                )
        settings = ", ".join(f"{name}={value:g}" for name, value in values.items())
        return replace(self, name=f"{self.name}[{settings}]", fixed={**self.fixed, **values})

    def renamed(self, **names: str) -> Family:
        """Return the family with some parameters renamed, each written as old="new"."""
        sigma_source = self.sigma_source
        if sigma_source:
            sigma_source = names.get(sigma_source, sigma_source)
        return replace(
            self,
            formula=self.formula.renamed(names),
            parameters=tuple(p.renamed(names) for p in self.parameters),
            location_parameter=names.get(self.location_parameter, self.location_parameter),
            sigma_source=sigma_source,
            fixed={names.get(name, name): value for name, value in self.fixed.items()},
        )

    def parameter(self, name: str) -> Parameter:
        """Return the declaration of the parameter that has this published name."""
        for parameter in (*self.parameters, *self.added):
            if parameter.name == name:
                return parameter
        raise unknown(f"parameter of {self.name}", name, self.parameter_names)

    def can_vanish(self, parameter: Parameter) -> bool:
        """Return whether the regression form still exists when this parameter is exactly 0."""
        return parameter.may_be_zero and parameter.name not in (self.location_parameter, self.twin)

    @cached_property
    def free(self) -> tuple[Parameter, ...]:
        """The declared parameters that are not held fixed."""
        return tuple(p for p in self.parameters if p.name not in self.fixed)

    @property
    def added(self) -> list[Parameter]:
        """The parameters that a fit's effect, cure and frailty bring."""
        parameters = [wrapper.parameter for wrapper in self.wrappers]
        if self.frailty:
            parameters.append(VARIANCE_PARAMETER)
        return parameters

    @cached_property
    def declarations(self) -> str:
        """A cache key for all but the formula that decides how the parameters enter the law."""
        roles = (
            self.location_parameter,
            self.sigma_source,
            self.outer_sigma,
            sorted(self.fixed.items()),
        )
        return repr((self.parameters, self.added, roles))

    @cached_property
    def twin(self) -> str | None:
        """The name of the growth rate that gives the location together with the scale, if any."""
        return getattr(self.parameter(self.location_parameter), "twin", None)

    @cached_property
    def has_added_scale(self) -> bool:
        """Whether the location comes from a scale that the published family lacks."""
        return getattr(self.parameter(self.location_parameter), "added", False)

    @cached_property
    def shapes(self) -> dict[str, Parameter]:
        """The regression's parameters besides the location, by regression name."""
        added = {parameter.name: parameter for parameter in self.added}
        shapes: dict[str, Parameter] = {}
        # The effect's coefficients follow the intercept, as those of the location would.
        if EFFECT in added:
            shapes[EFFECT] = added[EFFECT]
        if self.outer_sigma:
            shapes[SIGMA] = Power(SIGMA)
        if self.sigma_source is not None and self.sigma_source not in self.fixed:
            shapes[SIGMA] = self.parameter(self.sigma_source)
        for parameter in self.free:
            if parameter.name not in (self.location_parameter, self.sigma_source):
                shapes[parameter.regression_name] = parameter
        return shapes | added

    @cached_property
    def thresholds(self) -> list[str]:
        """The regression names of the threshold parameters."""
        return [key for key, parameter in self.shapes.items() if isinstance(parameter, Threshold)]

    @property
    def cure_type(self) -> str | None:
        """The kind of cure model, "mixture" or "nonmixture", or None if there is no cure."""
        for wrapper in self.wrappers:
            if wrapper.parameter.name == CURE:
                return wrapper.kind
        return None

    def without_cure(self) -> Family:
        return replace(self, wrappers=tuple(w for w in self.wrappers if w.parameter.name != CURE))

    def without_frailty(self) -> Family:
        return replace(self, frailty=None) if self.frailty else self

    @cached_property
    def generator_shapes(self) -> tuple[str, ...]:
        """The regression names of the shapes that belong to a generator or a mixture."""
        names: set[str] = set()
        pending = [self.formula]
        while pending:
            formula = pending.pop()
            if formula.parts:
                names.update(formula.arguments)
                pending.extend(formula.parts)
        return tuple(key for key, parameter in self.shapes.items() if parameter.name in names)

    @cached_property
    def _constants(self) -> dict[str, float]:
        """The formula's arguments that never vary: the fixed ones, and a location of 0."""
        fixed = {name: self.parameter(name).checked_link(v) for name, v in self.fixed.items()}
        return fixed | {self.location_parameter: 0.0}

    def with_free_sigma(self) -> Family:
        """Return the family with a sigma to estimate, freeing or adding one if need be."""
        if SIGMA in self.shapes:
            return self
        if self.spline:
            raise InputError("A spline has no sigma; its slope in log time is gamma1.")
        if self.sigma_source is None:
            return replace(self, outer_sigma=True, concave=False)
        return replace(self, fixed={k: v for k, v in self.fixed.items() if k != self.sigma_source})

    def without_generators(self) -> Family:
        """Return the family with only its innermost formula, and no wrapper or frailty."""
        return replace(self, formula=self.formula.core, wrappers=(), frailty=None)

    def as_published(self) -> Family:
        """Return the form to fit when an added scale is held at 1, as in the published family.

        A shape then has to do the scale's work, so it is declared as a weight.
        """
        if not self.has_added_scale:
            return self
        power = self.sigma_source if self.sigma_source else 1.0
        parameters = tuple(
            InverseWeight(p.name, p.unit or power, label=p.name)
            if isinstance(p, ScalingShape)
            else p
            for p in self.parameters
        )
        return replace(self, parameters=parameters, concave=False)

    def shape_link(self, name: str, linked: Value) -> Value:
        """Convert a parameter's linked value to its regression shape, or back.

        Only the power behind sigma changes: sigma is its reciprocal, so its log changes sign.
        """
        source = self.parameter(name)
        inverted = name == self.sigma_source and isinstance(source, Power) and source.sign > 0
        return -linked if inverted else linked

    def standard_values(self, shapes: Shapes) -> dict[str, Value]:
        """Return the formula's arguments, by published name, when the location is 0."""
        values: dict[str, Value] = dict(self._constants)
        for key, parameter in self.shapes.items():
            if key not in shapes:
                continue
            if key != SIGMA:
                values[parameter.name] = shapes[key]
            elif not self.outer_sigma:
                values[parameter.name] = self.shape_link(parameter.name, shapes[key])
        if self.twin in values:
            values[self.location_parameter] = values[self.twin]
        return values

    def _uncured(self, centred_log_t: Value, shapes: Shapes) -> Law:
        """Return the law with its hazard ratio or odds ratio, before any frailty or cure."""
        values = self.standard_values(shapes)
        if self.outer_sigma:
            log_slope = -shapes[SIGMA]
            law = self.formula(centred_log_t * np.exp(log_slope), values)._stretched(log_slope)
        else:
            law = self.formula(centred_log_t, values)
        # A cure is the last of the wrappers.
        effects = self.wrappers[:-1] if self.cure_type else self.wrappers
        for wrapper in effects:
            law = wrapper.function(law, shapes[wrapper.parameter.name])
        return law

    def law(self, centred_log_t: Value, shapes: Shapes) -> Law:
        """Return the law at log t - location.

        With a frailty, this is the conditional law if the frailty's value is among the shapes, and
        otherwise the marginal law, that of the population.
        """
        if CARRIED in shapes:
            exposure, log_slope = exposure_at(centred_log_t, shapes[START], shapes[CARRIED])
            other_shapes = {key: value for key, value in shapes.items() if key != CARRIED}
            return self.law(exposure, other_shapes)._stretched(log_slope)
        frailty = self.frailty
        cure_type = self.cure_type
        if not frailty:
            law = self._uncured(centred_log_t, shapes)
        elif KNOWN_FRAILTY in shapes:
            law = frailty.applied(self._uncured, centred_log_t, shapes)
        elif cure_type == MIXTURE and MEAN_HAZARD not in shapes:
            # Survival is linear in that of the uncured, whose mean may have a closed form.
            uncured = partial(frailty.applied, self._uncured)
            law = frailty.population(uncured, centred_log_t, shapes, is_outermost=True)
        else:
            return frailty.population(self.law, centred_log_t, shapes, is_outermost=not cure_type)
        if cure_type:
            return CURES[cure_type].function(law, shapes[CURE])
        return law

    def kinks(self, shapes: Shapes) -> Array:
        """Return the values of log t - location at which the law is not smooth.

        These are knots and thresholds. The array has one row, or one for each row of the shapes.
        """
        knots = self.spline.knots if self.spline else ()
        columns = [np.array([knots])]
        for key in self.thresholds:
            log_threshold = np.reshape(shapes[key], (-1, 1))
            # A threshold of 0 makes no kink.
            columns.append(np.where(log_threshold > LOG_ZERO / 2, log_threshold, np.nan))
        return side_by_side(*columns)

    def parts(self, shapes: Shapes) -> list[Part]:
        """Return the components of a model average. A single family has none."""
        return []

    def log_sigma(self, shapes: Shapes) -> Value:
        """Return log sigma, whether it is free or fixed. It is 0 for a family with no sigma."""
        if SIGMA in shapes or self.sigma_source is None:
            return shapes.get(SIGMA, 0.0)
        return self.shape_link(self.sigma_source, self._constants[self.sigma_source])

    def power_of(self, parameter: Timed, values: Shapes) -> Value:
        """Return the power of t that goes with a parameter that has a time unit."""
        power: Value = parameter.power
        if isinstance(power, str):
            power = np.exp(values[power] * getattr(self.parameter(power), "sign", 1.0))
        return -power if isinstance(parameter, InverseWeight) else power

    def _time_exponent(self, parameter: Parameter, values: Shapes) -> Value:
        """Return the derivative of the parameter's log by the location."""
        if self.has_added_scale and parameter.name != self.location_parameter:
            return 0.0
        if isinstance(parameter, Weight):
            return -self.power_of(parameter, values)
        if isinstance(parameter, Scale):
            return 1.0
        if isinstance(parameter, Rate):
            return -1.0
        return 0.0

    @np.errstate(all="ignore")
    def to_published(self, location: Value, shapes: Shapes) -> dict[str, Value]:
        """Return the free published parameters, on the scales that `link_of` gives.

        They include any added scale, outer sigma, cured share and frailty variance.
        """
        values = self.standard_values(shapes)
        published = {}
        for parameter in self.free:
            value = values[parameter.name]
            if isinstance(parameter, SignedGrowth):
                published[parameter.name] = np.sinh(scaled_arcsinh(value, -location))
            else:
                exponent = self._time_exponent(parameter, values)
                published[parameter.name] = value + location * exponent
        if self.outer_sigma:
            published[SIGMA] = shapes[SIGMA]
        if self.cure_type:
            published[CURE] = shapes[CURE]
        if self.frailty:
            published[VARIANCE] = shapes[VARIANCE]
        return published

    def link_of(self, published: str) -> Link:
        """Return the link on whose scale `to_published` gives the parameter of this name."""
        link = LOG if published == SIGMA else self.parameter(published).link
        # In the data's own unit of time, an arcsinh would have no meaning.
        return IDENTITY if link == ARCSINH else link

    def _check_published_names(self, published: Mapping[str, float]) -> None:
        """Raise an error if a name is not that of a free parameter, or if one is missing."""
        for name in published:
            if name not in (p.name for p in self.free):
                raise unknown(f"parameter of {self.name}", name, self.parameter_names)
        absent = [name for name in self.parameter_names if name not in published]
        if absent:
            raise InputError(
                f"{self.name} needs a value for {listed(absent)}; "
                f"its parameters are {listed(self.parameter_names)}."
            )

    def from_published(self, published: Mapping[str, float]) -> tuple[float, dict[str, float]]:
        """Check the values of the published parameters, and return the location and shapes."""
        self._check_published_names(published)
        linked = {
            p.name: p.checked_link(published[p.name], self.can_vanish(p))
            for p in self.free
            if p.name in published
        }
        # A signed growth is published as itself, and not as its arcsinh.
        for name in linked:
            if self.link_of(name) == IDENTITY:
                linked[name] = float(published[name])
        location, shapes = self.to_regression(linked)
        return float(location), {key: float(value) for key, value in shapes.items()}

    @np.errstate(all="ignore")
    def to_regression(self, published: Shapes) -> tuple[Value, dict[str, Value]]:
        """Return the location and the shapes. This is the inverse of `to_published`."""
        values = {**self._constants, **published}
        location = values[self.location_parameter] / self._time_exponent(
            self.parameter(self.location_parameter), values
        )
        if self.twin:
            location = (values[self.location_parameter] - values[self.twin]) * 0.5
        shapes = {}
        for key, parameter in self.shapes.items():
            value = values[parameter.name]
            if isinstance(parameter, SignedGrowth):
                shapes[key] = scaled_arcsinh(np.arcsinh(value), location)
            else:
                exponent = self._time_exponent(parameter, values)
                shapes[key] = self.shape_link(parameter.name, value - location * exponent)
        return location, shapes
