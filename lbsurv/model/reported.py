"""The parameters that users see: the regression's own, or a paper's."""

from dataclasses import dataclass

import numpy as np

from lbsurv.caching import cached_property
from lbsurv.design.covariates import INTERCEPT, LOCATION
from lbsurv.families.parameters import LOG_ZERO, Link
from lbsurv.model.problem import Problem, keys_by_name
from lbsurv.notes import Note
from lbsurv.numerics.autodiff import Array, Value
from lbsurv.numerics.maps import differentiate_map


@dataclass(frozen=True)
class Reported:
    """The map from theta to the `params` that users see, and back.

    If they are `published`, they are the family's as its paper writes them, at covariates of 0.
    """

    problem: Problem
    published: bool = False

    @cached_property
    def _keys(self) -> dict[str, str]:
        """The regression's key for each published name."""
        family = self.problem.family
        keys = keys_by_name(family)
        names = list(family.to_published(0.0, dict.fromkeys(family.shapes, 0.0)))
        intercept_is_zero = self.problem.bounds.get(INTERCEPT) == (0.0, 0.0)
        if family.spline or (family.has_added_scale and intercept_is_zero):
            names.remove(family.location_parameter)
        return {name: keys[name] for name in names}

    @cached_property
    def names(self) -> list[str]:
        return list(self._keys) if self.published else self.problem.names

    @cached_property
    def links(self) -> list[Link]:
        if self.published:
            return [self.problem.family.link_of(name) for name in self.names]
        return self.problem.links

    @cached_property
    def is_coefficient(self) -> Array:
        return np.zeros(len(self.names), bool) if self.published else self.problem.is_coefficient

    def source(self, name: str) -> str:
        """Return the name of the entry of theta that a reported parameter mainly stands for."""
        return self.problem.names_by_key[self._keys[name]][0] if self.published else name

    @cached_property
    def source_places(self) -> list[int]:
        """The place in theta of each reported parameter's `source`."""
        return [self.problem.names.index(self.source(name)) for name in self.names]

    @property
    def is_fixed(self) -> Array:
        return self.problem.is_fixed[self.source_places]

    def key(self, name: str) -> str:
        """Return the regression's key for a published name."""
        return self._keys[name]

    def _publish(self, theta: list[Value]) -> list[Value]:
        """Return the published parameters on their link scales, from the entries of theta."""
        problem = self.problem
        intercepts = {}
        for key, where in problem.slices.items():
            columns = problem.covariates.columns.get(key, [INTERCEPT])
            if INTERCEPT in columns:
                intercepts[key] = theta[where.start + columns.index(INTERCEPT)]
            else:
                # This is a zero with the shape and type of an entry of theta.
                intercepts[key] = 0.0 * theta[0]
        values = problem.family.to_published(intercepts.pop(LOCATION), intercepts)
        return [values[name] for name in self.names]

    def _unpublish(self, linked: list[Value]) -> list[Value]:
        """Return the location and the shapes, from published parameters on their link scales."""
        location, shapes = self.problem.family.to_regression(
            dict(zip(self.names, linked, strict=True))
        )
        return [location, *shapes.values()]

    @np.errstate(all="ignore")
    def linked(self, theta: Array) -> tuple[Array, Array]:
        """Return the reported parameters on link scales (..., m), and their Jacobian by theta."""
        if not self.published:
            return theta, np.eye(theta.shape[-1])
        values, jacobian, _ = differentiate_map(
            self._publish, np.atleast_2d(theta), len(self.names)
        )
        return (values, jacobian) if theta.ndim > 1 else (values[0], jacobian[0])

    def natural(self, linked: Array) -> Array:
        """Return parameters (..., m) on their natural scales, from their link scales."""
        return np.stack([link.invert(linked[..., i]) for i, link in enumerate(self.links)], -1)

    def params(self, theta: Array) -> Array:
        """Return the reported parameters (..., m) on their natural scales, for theta (..., k)."""
        return self.natural(self.linked(theta)[0])

    def out_of_range(self, theta: Array) -> list[Note]:
        """Return a note for each positive parameter that a float would show as 0 or inf."""
        return [
            Note(
                "extreme_parameter",
                f"{name} is exp({value:.10g}), too extreme to show; predictions use its log.",
            )
            for name, link, value in zip(self.names, self.links, self.linked(theta)[0], strict=True)
            if link.low == 0 and 700 < abs(value) < -LOG_ZERO / 2
        ]

    def to_links(self, params: Array) -> Array:
        return np.array([link.apply(value) for link, value in zip(self.links, params, strict=True)])

    @np.errstate(all="ignore")
    def theta(self, params: Array) -> Array:
        """Return the theta for params (m,), or a column for each draw of params (m, draws)."""
        linked = self.to_links(params)
        if not self.published:
            return linked
        return np.array(np.broadcast_arrays(*self._unpublish(list(linked))))

    def link_slopes(self, linked: Array) -> Array:
        """Return the first two derivatives (2, m) of the natural values by the linked ones."""
        return np.array([link.slopes(v) for link, v in zip(self.links, linked, strict=True)]).T

    @np.errstate(all="ignore")
    def pull_back(self, params: Array, score: Array, hessian: Array | None = None) -> Array:
        """Turn a score (..., k) by theta into one by `params`, by the chain rule.

        If a Hessian is given, return the Hessian by `params` instead. Derivatives by a weight of
        exactly 0 cannot be had from the log scale, and are NaN.
        """
        linked = self.to_links(params)
        if self.published:
            _, (jacobian,), (second_derivatives,) = differentiate_map(
                self._unpublish, linked[None], score.shape[-1]
            )
            if hessian is not None:
                curvature_of_map = np.tensordot(score, second_derivatives, 1)
                hessian = jacobian.T @ hessian @ jacobian + curvature_of_map
            score = score @ jacobian
        slope, second_derivative = self.link_slopes(linked)
        if hessian is None:
            return score / slope
        return (hessian - np.diag(score * second_derivative / slope)) / np.outer(slope, slope)
