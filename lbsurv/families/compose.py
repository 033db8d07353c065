"""The ways to make a family: from a formula, by a generator, or from two other families."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from lbsurv.errors import InputError, listed
from lbsurv.families.family import SIGMA, Family, Formula
from lbsurv.families.law import Law
from lbsurv.families.parameters import Growth, MixingShare, Parameter, Power, Shape, Timed
from lbsurv.families.wrappers import finite_log_density
from lbsurv.numerics.autodiff import Value, logaddexp
from lbsurv.numerics.logspace import softplus


def _check_declarations(name: str, parameters: Iterable[Parameter]) -> None:
    """Raise an error unless the parameters are declared once each, as are those they refer to."""
    declared: dict[str, Parameter] = {}
    for parameter in parameters:
        if not isinstance(parameter, Parameter):
            raise InputError(f"{name}: declare {parameter!r} by its kind, as in Shape('a').")
        if parameter.name in declared:
            raise InputError(f"{name} declares {parameter.name!r} twice; rename one.")
        declared[parameter.name] = parameter
    for parameter in declared.values():
        for role, kind in (("power", Power), ("growth", Growth), ("twin", Growth)):
            target = getattr(parameter, role, None)
            if isinstance(target, str) and not isinstance(declared.get(target), kind):
                raise InputError(
                    f"{name}: {parameter.name!r} names {target!r} as its {role}, "
                    f"so declare {kind.__name__}({target!r})."
                )


def baseline(
    name: str, function: Callable[..., Law], *parameters: Parameter, location: str | None = None
) -> Family:
    """Make a family from the formula of its law.

    Derivatives, quantiles, the regression form and the search all follow from the formula and the
    kinds of its parameters.

    Parameters
    ----------
    name : str
        The family's name, as summaries show it.
    function : callable
        `function(log_t, *logs of the parameters)` returns a `Law`. Write it with arithmetic and
        NumPy's elementary functions, and without `if`: it is also called with stand-ins for arrays,
        to differentiate and compile it.
    *parameters : Scale, Rate, Weight, Growth, Power or Shape
        The declarations of the parameters, in the order in which `function` takes them.
    location : str, optional
        The parameter that the regression's location replaces. By default it is the first with a
        time unit. If its `power` names a `Power`, sigma is that power's reciprocal.

    Returns
    -------
    Family
        The family, which can be used wherever the name of one can.

    Raises
    ------
    InputError
        If no parameter with a time unit can give the location, if a name is declared twice or is
        referred to but not declared, or if "sigma" names anything but the location's power.

    See Also
    --------
    check : Test the formula and the declarations.
    Generator : Make a transform of any family.

    Examples
    --------
    The inverse Weibull has the cdf exp(-(t / scale)^-shape).

    >>> import numpy as np
    >>> from lbsurv.families import Law, Power, Scale, baseline, check
    >>> def inverse_weibull(log_t, log_shape, log_scale):
    ...     z = np.exp(log_shape) * (log_t - log_scale)
    ...     return Law(log_reversed_cumhazard=-z, log_density=log_shape - z - np.exp(-z))
    >>> family = baseline("iw", inverse_weibull, Power("shape"), Scale("scale", power="shape"))
    >>> check(family)
    []
    """
    _check_declarations(name, parameters)
    timed = {p.name: p for p in parameters if isinstance(p, Timed)}
    first_timed = next(iter(timed), "")
    location_parameter = location or first_timed
    if location_parameter not in timed:
        raise InputError(
            f"{name} needs a Scale, Rate, Growth or Weight to serve as the location of the "
            f"regression; it has {listed(timed) or 'none'}."
        )
    power = timed[location_parameter].power
    sigma_source = power if isinstance(power, str) else None
    if sigma_source != SIGMA and any(p.name == SIGMA and not p.label for p in parameters):
        raise InputError(f"{name}: the name 'sigma' is kept for the location's power; use another.")
    formula = Formula(function, tuple(p.name for p in parameters))
    return Family(name, formula, parameters, location_parameter, sigma_source)


def _without_name_clashes(family: Family, newcomers: Iterable[Parameter]) -> Family:
    """Return the family with a digit added to each name that one of the new parameters has.

    Published names and regression names are treated separately.
    """
    newcomers = list(newcomers)
    new_names = {p.name for p in newcomers}
    new_labels = {p.regression_name for p in newcomers}
    taken = new_names | new_labels
    for parameter in family.parameters:
        taken |= {parameter.name, parameter.regression_name}

    def unused(name: str) -> str:
        candidates = (f"{name}{digit}" for digit in range(1, len(taken) + 2))
        return next(candidate for candidate in candidates if candidate not in taken)

    renames = {p.name: unused(p.name) for p in family.parameters if p.name in new_names}
    family = family.renamed(**renames)
    parameters = tuple(
        replace(p, label=unused(p.regression_name)) if p.regression_name in new_labels else p
        for p in family.parameters
    )
    return replace(family, parameters=parameters)


class Generator:
    """A transform that makes a new family from any other, by adding shape parameters.

    Call it as `generator(base, *names)` to get the new `Family`. `base` is a family, and `names`
    are optional new names for all the generator's shapes. Where names clash, those of the base get
    a digit.

    Parameters
    ----------
    name : str
        The generator's name. The families that it makes are called "name(base)".
    function : callable
        `function(base, *logs of the shapes)` takes the base family's `Law`, and returns the new
        `Law`. It is written as for `baseline`.
    *shapes : Shape
        The declarations of the shapes, in the order in which `function` takes them.

    Raises
    ------
    InputError
        If a parameter is not a `Shape`, or is declared twice.

    See Also
    --------
    baseline : Make a family from a formula.
    check : Test a family that the generator has made.

    Examples
    --------
    This generator multiplies the hazard by c, so that the new survival function is S^c.

    >>> from lbsurv.families import Generator, Law, Shape, get
    >>> def scaled_hazard(base, log_c):
    ...     return Law(log_cumhazard=base.log_cumhazard + log_c, log_hazard=base.log_hazard + log_c)
    >>> lehmann = Generator("lehmann", scaled_hazard, Shape("c", neutral=1))
    >>> lehmann(get("lognormal"))
    Family(lehmann(lognormal): mu, sigma, c)
    """

    def __init__(self, name: str, function: Callable[..., Law], *shapes: Shape) -> None:
        _check_declarations(name, shapes)
        if not all(isinstance(shape, Shape) for shape in shapes):
            raise InputError(f"{name}: a generator sees no times, so each parameter is a Shape.")
        self.name = name
        self._function = function
        self._shapes = shapes

    def __repr__(self) -> str:
        return f"Generator({self.name}: {', '.join(shape.name for shape in self._shapes)})"

    def __call__(self, base: Family, *names: str) -> Family:
        """Apply the generator to a family.

        Parameters
        ----------
        base : Family
            The family to transform.
        *names : str
            New names for all the generator's shapes. By default they keep theirs.

        Returns
        -------
        Family
            A family with the base's parameters, followed by the generator's shapes. Where names
            clash, those of the base get a digit.

        Raises
        ------
        InputError
            If `base` is not a `Family` or is a spline, or if the number of names is wrong.
        """
        if not isinstance(base, Family):
            raise InputError(f"{self.name} takes a family, such as families.get('weibull').")
        if len(names) not in (0, len(self._shapes)):
            raise InputError(f"{self.name} has {len(self._shapes)} shapes, not {len(names)}.")
        renames = {shape.name: name for shape, name in zip(self._shapes, names, strict=False)}
        shapes = [shape.renamed(renames) for shape in self._shapes]
        base = _without_name_clashes(base.as_part("a generator"), shapes)
        return replace(
            base,
            name=f"{self.name}({base.name})",
            formula=Formula(self._function, tuple(shape.name for shape in shapes), (base.formula,)),
            parameters=(*base.parameters, *shapes),
            concave=False,
            concave_given_shape=False,
            equivalent_effect=None,
        )


def competing(first: Law, second: Law) -> Law:
    """Return the law of two independent competing risks, whose hazards add up: S = S1 S2."""
    return Law(
        log_cumhazard=lambda: logaddexp(first.log_cumhazard, second.log_cumhazard),
        log_hazard=lambda: logaddexp(first.log_hazard, second.log_hazard),
    )


def _mixed(first: Law, second: Law, logit_share: Value) -> Law:
    """Return the two-component mixture, S = share S1 + (1 - share) S2."""

    # The weights are the odds and 1. Their sum cancels in the logit, but not in the density.
    def weighted_sum(log_first: Value, log_second: Value) -> Value:
        return logaddexp(log_first + logit_share, log_second)

    def logit() -> Value:
        log_failed = weighted_sum(first.log_cdf, second.log_cdf)
        log_alive = weighted_sum(first.log_sf, second.log_sf)
        return log_failed - log_alive

    def log_density() -> Value:
        log_total = weighted_sum(finite_log_density(first), finite_log_density(second))
        return log_total - softplus(logit_share)

    return Law(logit=logit, log_density=log_density)


def _pair(
    kind: str, function: Callable[..., Law], first: Family, second: Family, *shapes: Shape
) -> Family:
    """Return the family whose law is `function` of the laws of two families, and of `shapes`.

    The first family supplies the location and sigma.
    """
    name = f"{kind}({first.name}, {second.name})"
    first = _without_name_clashes(first.as_part(f"a {kind}"), shapes)
    second = _without_name_clashes(second.as_part(f"a {kind}"), shapes)
    if second.has_added_scale:
        raise InputError(f"{second.name} has no scale of its own; make it the first of the two.")
    second = _without_name_clashes(second, (*first.parameters, *shapes))
    # In a regression, the name sigma is kept for that of the first family.
    second_parameters = tuple(
        replace(p, label=f"{SIGMA}1") if p.name == SIGMA else p for p in second.parameters
    )
    return replace(
        first,
        name=name,
        formula=Formula(function, tuple(p.name for p in shapes), (first.formula, second.formula)),
        parameters=(*first.parameters, *second_parameters, *shapes),
        fixed={**first.fixed, **second.fixed},
        concave=False,
        concave_given_shape=False,
        equivalent_effect=None,
    )


def in_series(first: Family, second: Family) -> Family:
    """Return the family of a series system of two independent parts, S = S1 S2."""
    return _pair("series", competing, first, second)


def in_mixture(first: Family, second: Family) -> Family:
    """Return the family of a mixture of two subpopulations, S = share S1 + (1 - share) S2."""
    return _pair("mixture", _mixed, first, second, MixingShare("share"))
