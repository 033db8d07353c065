"""The maps between the search's coordinates and the coefficients of the bases, with derivatives.

`coordinates` says what straightening is, and why. Standard time is time on the scale of the
family's formula, where the location is 0.
"""

from collections.abc import Mapping

import numpy as np

from lbsurv.caching import cached_property
from lbsurv.design.covariates import LOCATION
from lbsurv.families.family import SIGMA, Family
from lbsurv.families.parameters import Growth, Parameter, Scale, Shape, SignedGrowth, Timed, Weight
from lbsurv.model.problem import keys_by_name
from lbsurv.numerics.autodiff import Array, Value
from lbsurv.numerics.logspace import log_exprel, scaled_arcsinh
from lbsurv.numerics.maps import TracedMap


class Straightening:
    """The reparametrisation of a family that is not a spline.

    It replaces the first coefficient of each `straightened` key by the log of its term at
    `log_time`, or of the `published` key by its published value. `means` are those of each key's
    columns.
    """

    def __init__(
        self,
        family: Family,
        slices: dict[str, slice],
        means: dict[str, Array],
        straightened: list[str],
        published: str | None,
        log_time: float,
    ) -> None:
        self._family = family
        self._slices = slices
        self._means = means
        self._straightened = straightened
        self._published = published
        self._log_time = log_time
        self._parameters = {LOCATION: family.parameter(family.location_parameter), **family.shapes}
        self._key_of = keys_by_name(family)
        self.is_identity = not straightened
        # The coordinates that the map changes, and those on which the changes depend.
        self._outputs = np.array([slices[key].start for key in straightened], int)
        self._inputs = np.concatenate(
            [
                slices[key].start + np.flatnonzero(means[key])
                for key, parameter in self._parameters.items()
                if not isinstance(parameter, Shape)
            ]
        )
        self._identity = np.eye(max(where.stop for where in slices.values()))[None]

    def _levels(self, coordinates: Mapping[int, Value]) -> dict[str, Value]:
        """Return each parameter's predictor at the mean covariates, but for the unitless shapes."""
        levels: dict[str, Value] = {}
        for key, where in self._slices.items():
            if not isinstance(self._parameters[key], Shape):
                means = enumerate(self._means[key], start=where.start)
                levels[key] = sum((coordinates[i] * float(mean) for i, mean in means if mean), 0.0)
        return levels

    def _outer_sigma(self, levels: Mapping[str, Value]) -> Value:
        """Return the factor from standard log time to log time."""
        return np.exp(levels[SIGMA]) if self._family.outer_sigma else 1.0

    def _log_growth_factor(self, parameter: Parameter, levels: Mapping[str, Value]) -> Value:
        """Return what a straightened growth rate adds to the log of this parameter's term."""
        if not (isinstance(parameter, Weight) and parameter.growth):
            return 0.0
        key = self._key_of.get(parameter.growth)
        if key is None or key not in self._straightened:
            return 0.0
        if isinstance(self._parameters[key], SignedGrowth):
            return log_exprel(np.sinh(levels[key]))
        return np.exp(levels[key])

    def _log_term(
        self,
        key: str,
        value: Value,
        log_t: Value,
        values: Mapping[str, Value],
        levels: Mapping[str, Value],
    ) -> Value:
        """Return the log of a timed parameter's term at `log_t`.

        `value` is the parameter on its link scale, and `values` has the family's powers by name.
        """
        parameter = self._parameters[key]
        assert isinstance(parameter, Timed)
        if isinstance(parameter, SignedGrowth):
            return scaled_arcsinh(value, log_t)
        power = self._family.power_of(parameter, values)
        if isinstance(parameter, Weight):
            return value + log_t * power + self._log_growth_factor(parameter, levels)
        if isinstance(parameter, Scale):
            return (log_t - value) * power
        return (log_t + value) * power

    def _term_and_power(
        self, key: str, values: Mapping[str, Value], levels: Mapping[str, Value]
    ) -> tuple[Value, Value]:
        """Return the log of a straightened term without its growth factor, and its power of t."""
        parameter = self._parameters[key]
        assert isinstance(parameter, Timed)
        log_term = levels[key] - self._log_growth_factor(parameter, levels)
        return log_term, self._family.power_of(parameter, values)

    def _solve_term(
        self, key: str, log_t: Value, values: Mapping[str, Value], levels: Mapping[str, Value]
    ) -> Value:
        """Return the parameter whose term at `log_t` is `levels[key]`; this inverts `_log_term`."""
        parameter = self._parameters[key]
        log_term, power = self._term_and_power(key, values, levels)
        if isinstance(parameter, SignedGrowth):
            return scaled_arcsinh(log_term, -log_t)
        if isinstance(parameter, Weight):
            return log_term - log_t * power
        sign = -1.0 if isinstance(parameter, Scale) else 1.0
        return (log_term / power - log_t) * sign

    def _unstraighten(self, coordinates: list[Value], log_time: Value) -> list[Value]:
        """Return the first coefficient of each straightened key, from the input coordinates."""
        family = self._family
        levels = self._levels(dict(zip(self._inputs, coordinates, strict=True)))
        values = family.standard_values(
            {k: level for k, level in levels.items() if k == SIGMA or k not in self._straightened}
        )
        sigma = self._outer_sigma(levels)
        if self._published is not None:
            key = self._published
            is_signed = isinstance(self._parameters[key], SignedGrowth)
            linked = np.arcsinh(levels[key]) if is_signed else levels[key]
            levels[key] = self._log_term(key, linked, log_time, values, levels)

        if LOCATION not in self._straightened:
            standard_log_time = (log_time - levels[LOCATION]) / sigma
        elif family.twin:
            twin = self._key_of[family.twin]
            share = 0.5 if twin in self._straightened else 1.0
            standard_log_time = (levels[LOCATION] + levels[twin]) * share
        else:
            log_term, power = self._term_and_power(LOCATION, values, levels)
            standard_log_time = log_term / power

        outputs = []
        for key in self._straightened:
            if key == LOCATION:
                outputs.append(log_time - standard_log_time * sigma)
            else:
                outputs.append(self._solve_term(key, standard_log_time, values, levels))
        return outputs

    @np.errstate(all="ignore")
    def to_linear(self, points: Array) -> Array:
        """Return the coefficients of the bases at these points, both (batch, k)."""
        linear = points.copy()
        if self._straightened:
            outputs = self._unstraighten([points[:, i] for i in self._inputs], self._log_time)
            linear[:, self._outputs] = np.column_stack(outputs)
        return linear

    @np.errstate(all="ignore")
    def from_linear(self, linear: Array) -> Array:
        """Return the points that have these coefficients of the bases, both (batch, k)."""
        points = linear.copy()
        if not self._straightened:
            return points
        levels = self._levels(dict(enumerate(linear.T)))
        values = self._family.standard_values(levels)
        standard_log_time = (self._log_time - levels[LOCATION]) / self._outer_sigma(levels)
        # The term of a weight includes that of its growth rate.
        growths_first = sorted(
            self._straightened, key=lambda key: not isinstance(self._parameters[key], Growth)
        )
        for key in growths_first:
            value = values[self._parameters[key].name]
            levels[key] = self._log_term(key, value, standard_log_time, values, levels)
            points[:, self._slices[key].start] = levels[key]
        if self._published is not None:
            published = self._published_values(linear)
            name = self._parameters[self._published].name
            points[:, self._slices[self._published].start] = published[name]
        return points

    def _published_values(self, linear: Array) -> dict[str, Value]:
        """Return the published parameters at the mean covariates, with 0 for unitless shapes."""
        levels = self._levels(dict(enumerate(linear.T)))
        location = levels.pop(LOCATION)
        return self._family.to_published(location, dict.fromkeys(self._family.shapes, 0.0) | levels)

    @cached_property
    def _traced(self) -> TracedMap:
        """`_unstraighten` with its first and second derivatives."""
        means = tuple((key, tuple(m[m != 0])) for key, m in self._means.items())
        cache_key = self._family.declarations, means, tuple(self._straightened), self._published
        return TracedMap(
            self._unstraighten, len(self._inputs), len(self._outputs), self._log_time, cache_key
        )

    @np.errstate(all="ignore")
    def with_derivatives(self, points: Array) -> tuple[Array, Array, Array]:
        """Return `to_linear`, its Jacobian (batch, k, k), and second derivatives for `pull_back`.

        Those are (batch, outputs, inputs, inputs).
        """
        linear = points.copy()
        jacobian = self._identity.repeat(len(points), axis=0)
        if not self._straightened:
            n_inputs = len(self._inputs)
            return linear, jacobian, np.zeros((len(points), 0, n_inputs, n_inputs))
        outputs, slopes, second_derivatives = self._traced(points.take(self._inputs, axis=1))
        linear[:, self._outputs] = outputs
        jacobian[:, self._outputs[:, None], self._inputs] = slopes
        return linear, jacobian, second_derivatives

    @np.errstate(all="ignore")
    def pull_back(
        self, gradient: Array, hessian: Array, jacobian: Array, second_derivatives: Array
    ) -> tuple[Array, Array]:
        """Apply the chain rule: restate a gradient and Hessian by the coefficients as those by the
        search's coordinates."""
        hessian = jacobian.transpose(0, 2, 1) @ hessian @ jacobian
        output_gradient = gradient.take(self._outputs, axis=1)
        map_curvature = np.einsum("bo,boij->bij", output_gradient, second_derivatives)
        hessian[:, self._inputs[:, None], self._inputs] += map_curvature
        return (gradient[:, None, :] @ jacobian)[:, 0], hessian


class LinearMap:
    """The reparametrisation of a spline, which is linear, with the methods of a `Straightening`."""

    is_identity = False

    def __init__(self, matrix: Array) -> None:
        self._matrix = matrix

    @np.errstate(all="ignore")
    def to_linear(self, points: Array) -> Array:
        return points @ self._matrix.T

    def from_linear(self, linear: Array) -> Array:
        return np.linalg.solve(self._matrix, linear.T).T

    def with_derivatives(self, points: Array) -> tuple[Array, Array, Array]:
        return self.to_linear(points), self._matrix[None], np.zeros(0)

    @np.errstate(all="ignore")
    def pull_back(
        self, gradient: Array, hessian: Array, jacobian: Array, second_derivatives: Array
    ) -> tuple[Array, Array]:
        return gradient @ self._matrix, self._matrix.T @ hessian @ self._matrix
