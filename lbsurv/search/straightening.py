"""The maps between the search's coordinates and the coefficients of the bases."""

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
    """Replaces the first coefficient of each `straight` key by the log of its term at `log_time`,
    or of the `published` key by its published value. `means` are those of each key's columns."""

    def __init__(
        self,
        family: Family,
        slices: dict[str, slice],
        means: dict[str, Array],
        straight: list[str],
        published: str | None,
        log_time: float,
    ) -> None:
        self._family, self._slices, self._means = family, slices, means
        self._straight, self._published, self._log_time = straight, published, log_time
        self._parameters = {LOCATION: family.parameter(family.location_parameter), **family.shapes}
        self._key_of = keys_by_name(family)
        self.is_identity = not straight
        self._outputs = np.array([slices[key].start for key in straight], int)
        self._inputs = np.concatenate(
            [
                slices[key].start + np.flatnonzero(means[key])
                for key, parameter in self._parameters.items()
                if not isinstance(parameter, Shape)
            ]
        )
        self._identity = np.eye(max(where.stop for where in slices.values()))[None]

    def _levels(self, coordinates: Mapping[int, Value]) -> dict[str, Value]:
        """Each parameter's predictor at the mean covariates."""
        levels: dict[str, Value] = {}
        for key, where in self._slices.items():
            if not isinstance(self._parameters[key], Shape):
                means = enumerate(self._means[key], where.start)
                levels[key] = sum((coordinates[i] * float(m) for i, m in means if m), 0.0)
        return levels

    def _growth_term(self, parameter: Parameter, straight_levels: Mapping[str, Value]) -> Value:
        key = self._key_of.get(parameter.growth or "") if isinstance(parameter, Weight) else None
        if key is None or key not in self._straight:
            return 0.0
        if isinstance(self._parameters[key], SignedGrowth):
            return log_exprel(np.sinh(straight_levels[key]))
        return np.exp(straight_levels[key])

    def _term(
        self,
        key: str,
        value: Value,
        lead: Value,
        values: Mapping[str, Value],
        levels: Mapping[str, Value],
    ) -> Value:
        """The log of a timed parameter's term at log time `lead`."""
        parameter = self._parameters[key]
        assert isinstance(parameter, Timed)
        if isinstance(parameter, SignedGrowth):
            return scaled_arcsinh(value, lead)
        power = self._family.power_of(parameter, values)
        if isinstance(parameter, Weight):
            return value + lead * power + self._growth_term(parameter, levels)
        return (lead - value if isinstance(parameter, Scale) else lead + value) * power

    def _unstraighten(self, coordinates: list[Value], log_time: Value) -> list[Value]:
        family = self._family
        levels = self._levels(dict(zip(self._inputs, coordinates, strict=True)))
        values = family.standard_values(
            {k: v for k, v in levels.items() if k == SIGMA or k not in self._straight}
        )
        stretch = np.exp(levels[SIGMA]) if family.outer_sigma else 1.0
        if (key := self._published) is not None:
            is_signed = isinstance(self._parameters[key], SignedGrowth)
            linked = np.arcsinh(levels[key]) if is_signed else levels[key]
            levels[key] = self._term(key, linked, log_time, values, levels)

        def reduced(key: str) -> tuple[Value, Value]:
            parameter = self._parameters[key]
            assert isinstance(parameter, Timed)
            return levels[key] - self._growth_term(parameter, levels), family.power_of(
                parameter, values
            )

        # `lead` is the standard log time at the anchor.
        if LOCATION not in self._straight:
            lead = (log_time - levels[LOCATION]) / stretch
        elif family.twin:
            twin = self._key_of[family.twin]
            lead = (levels[LOCATION] + levels[twin]) * (0.5 if twin in self._straight else 1.0)
        else:
            term, power = reduced(LOCATION)
            lead = term / power
        outputs = []
        for key in self._straight:
            if key == LOCATION:
                outputs.append(log_time - lead * stretch)
                continue
            term, power = reduced(key)
            if isinstance(self._parameters[key], SignedGrowth):
                outputs.append(scaled_arcsinh(term, -lead))
            elif isinstance(self._parameters[key], Weight):
                outputs.append(term - lead * power)
            else:
                sign = -1.0 if isinstance(self._parameters[key], Scale) else 1.0
                outputs.append((term / power - lead) * sign)
        return outputs

    @np.errstate(all="ignore")
    def to_linear(self, points: Array) -> Array:
        linear = points.copy()
        if self._straight:
            outputs = self._unstraighten([points[:, i] for i in self._inputs], self._log_time)
            linear[:, self._outputs] = np.column_stack(outputs)
        return linear

    @np.errstate(all="ignore")
    def from_linear(self, linear: Array) -> Array:
        points, family = linear.copy(), self._family
        if not self._straight:
            return points
        levels = self._levels(dict(enumerate(linear.T)))
        values = family.standard_values(levels)
        stretch = np.exp(levels[SIGMA]) if family.outer_sigma else 1.0
        lead = (self._log_time - levels[LOCATION]) / stretch
        for key in sorted(
            self._straight, key=lambda k: not isinstance(self._parameters[k], Growth)
        ):
            levels[key] = self._term(key, values[self._parameters[key].name], lead, values, levels)
            points[:, self._slices[key].start] = levels[key]
        if self._published is not None:
            shapes = self._levels(dict(enumerate(linear.T)))
            published = family.to_published(
                shapes.pop(LOCATION), dict.fromkeys(family.shapes, 0.0) | shapes
            )
            points[:, self._slices[self._published].start] = published[
                self._parameters[self._published].name
            ]
        return points

    @cached_property
    def _map(self) -> TracedMap:
        means = tuple((key, tuple(m[m != 0])) for key, m in self._means.items())
        key = self._family.declarations, means, tuple(self._straight), self._published
        sizes = len(self._inputs), len(self._outputs)
        return TracedMap(self._unstraighten, *sizes, self._log_time, key)

    @np.errstate(all="ignore")
    def expand(self, points: Array) -> tuple[Array, Array, Array]:
        """`to_linear`, its Jacobian, and second derivatives to hand to `pull_back`."""
        linear, jacobian = points.copy(), self._identity.repeat(len(points), 0)
        if not self._straight:
            return linear, jacobian, np.zeros((len(points), 0, *[len(self._inputs)] * 2))
        linear[:, self._outputs], slopes, second_derivatives = self._map(
            points.take(self._inputs, 1)
        )
        jacobian[:, self._outputs[:, None], self._inputs] = slopes
        return linear, jacobian, second_derivatives

    @np.errstate(all="ignore")
    def pull_back(
        self, gradient: Array, hessian: Array, jacobian: Array, second_derivatives: Array
    ) -> tuple[Array, Array]:
        """Derivatives by the coefficients as derivatives by the search's coordinates."""
        hessian = jacobian.transpose(0, 2, 1) @ hessian @ jacobian
        curving = np.einsum("bo,boij->bij", gradient.take(self._outputs, 1), second_derivatives)
        hessian[:, self._inputs[:, None], self._inputs] += curving
        return (gradient[:, None, :] @ jacobian)[:, 0], hessian


class Mixing:
    """The linear map of a spline, with the methods of a `Straightening`."""

    is_identity = False

    def __init__(self, matrix: Array) -> None:
        self._matrix = matrix

    @np.errstate(all="ignore")
    def to_linear(self, points: Array) -> Array:
        return points @ self._matrix.T

    def from_linear(self, linear: Array) -> Array:
        return np.linalg.solve(self._matrix, linear.T).T

    def expand(self, points: Array) -> tuple[Array, Array, Array]:
        return self.to_linear(points), self._matrix[None], np.zeros(0)

    @np.errstate(all="ignore")
    def pull_back(
        self, gradient: Array, hessian: Array, jacobian: Array, second_derivatives: Array
    ) -> tuple[Array, Array]:
        return gradient @ self._matrix, self._matrix.T @ hessian @ self._matrix
