"""What is to be fitted: a family, lifetimes, and a linear predictor for each parameter."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from lbsurv.caching import cached_property
from lbsurv.design.covariates import INTERCEPT, LOCATION, Covariates, ExtraShapes, Prior
from lbsurv.design.histories import history_of
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.design.weights import Weights
from lbsurv.families.curves import Curves
from lbsurv.families.family import Family
from lbsurv.families.law import Law
from lbsurv.families.parameters import IDENTITY, Link
from lbsurv.families.wrappers import TIME
from lbsurv.model.variants import arranged
from lbsurv.numerics.autodiff import Array, Value

_Item = TypeVar("_Item")


class Origin(IntEnum):
    """Where a row of a problem comes from."""

    DATA = 0
    # A failure of small weight that pulls a fit towards a log-logistic regression.
    SHRINKING = 1
    # Half a failure, for a group that has none.
    HALF_EVENT = 2
    # A unit that pulls a fit to the edge of its confidence region.
    PULL = 3


@dataclass(frozen=True)
class Problem:
    """A family and the data to fit it to, with the layout of its vector of parameters, theta.

    Theta holds the location's coefficients, then each shape's, on link scales. A key is LOCATION or
    the name of a shape. `bounds` are the user's, by parameter name and on link scales; equal ends
    fix a parameter.
    """

    family: Family
    lifetimes: Lifetimes
    covariates: Covariates
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    penalty: float = 0.0
    weights: Weights = field(default_factory=Weights)
    # Each row's subject, in ascending order, if some subject has several rows.
    subject: Array | None = None
    # The means of the main formula's columns and offset, where covariates act from those.
    means: Array | None = None
    # Each row's `Origin`, if some are made up.
    origin: Array | None = None
    # By parameter name. The likelihood loses half of each precision times that parameter squared.
    priors: Mapping[str, Prior] = field(default_factory=dict)
    precisions: Mapping[str, float] = field(default_factory=dict)
    # If the rows are repeated events, the number of each one's unit.
    repeating_unit: Array | None = None

    def arranged(self, covariates: Covariates) -> Covariates:
        """Return a design's covariates for other rows, laid out as this problem's are."""
        laid_out = arranged(covariates, self.family, self.means)
        return replace(
            laid_out,
            matrices={key: laid_out.matrices[key] for key in self.covariates.matrices},
            columns=self.covariates.columns,
        )

    @property
    def main_key(self) -> str:
        """The key of the parameter on which the main formula acts."""
        return self.covariates.offset_key

    def key_of(self, formula: str) -> str:
        """Return the key of the parameter on which the design's formula of this key acts."""
        return self.main_key if formula == LOCATION else formula

    @property
    def offsets_time(self) -> bool:
        """Whether the main formula and its offset act on the location of log time."""
        return self.main_key == LOCATION

    @property
    def is_concave(self) -> bool:
        """Whether the regression's own parameters are good coordinates for the one maximum."""
        return self.family.concave and not self.family.wrappers and self.lifetimes.is_plain

    @property
    def has_one_maximum(self) -> bool:
        """Whether the likelihood has one maximum, as long as no other parameter has covariates."""
        family = self.family
        if family.frailty or self.covariates.extra_shapes:
            return False
        if family.spline:
            if family.wrappers or not self.lifetimes.is_plain:
                return False
            stretches_time = self.offsets_time and bool(self.names_by_key[LOCATION])
            return not stretches_time
        same_models = all(wrapper.kind == family.equivalent_effect for wrapper in family.wrappers)
        return family.concave and same_models and self.lifetimes.is_plain

    @property
    def is_concave_given_shape(self) -> bool:
        """Whether all maxima lie on one curve, which a single shape traces."""
        family = self.family
        data = self.lifetimes
        is_simple = not (family.wrappers or self.bounds or len(self.covariates.matrices) > 1)
        is_likelihood = data.position is None and data.is_plain and not data.late.any()
        return family.concave_given_shape and is_simple and is_likelihood

    @cached_property
    def units(self) -> Array:
        """How many units each row stands for."""
        return self.weights.units(self.lifetimes.weight)

    @property
    def origin_of_row(self) -> Array:
        """Each row's `Origin`, also where all rows are real."""
        return np.full(len(self.lifetimes), Origin.DATA) if self.origin is None else self.origin

    @property
    def weight_per_unit(self) -> float:
        """What a log-likelihood is divided by before it is set against a count of parameters."""
        return self.weights.per_unit(self.lifetimes.weight)

    @cached_property
    def is_first(self) -> Array:
        """A mask of the rows that start a subject's follow-up."""
        if self.subject is None:
            return np.ones(len(self.lifetimes), bool)
        return np.diff(self.subject, prepend=-1) > 0

    @cached_property
    def is_last(self) -> Array:
        """A mask of the rows that end a subject's follow-up."""
        return np.roll(self.is_first, -1)

    @property
    def subject_of_row(self) -> Array:
        """Each row's subject, numbered from 0, also where each subject has one row."""
        return np.cumsum(self.is_first) - 1

    @cached_property
    def n_units(self) -> int:
        """The number of units, with each subject counted at its first row only."""
        return round(self.units[self.is_first].sum())

    @cached_property
    def by_subject(self) -> Lifetimes:
        """Each subject's lifetime, from its first entry."""
        if self.subject is None:
            return self.lifetimes
        entry = self.lifetimes.log_entry[self.is_first]
        return replace(self.lifetimes.take(self.is_last), log_entry=entry)

    def event_quantiles(self, shares: ArrayLike) -> Array:
        """Return weighted quantiles of the failures' log times."""
        data = self.lifetimes
        return self.weights.quantiles(data.log_time[data.event], data.weight[data.event], shares)

    @cached_property
    def names_by_key(self) -> dict[str, list[str]]:
        """The names of each key's entries of theta, as users see them in `params`."""
        columns = self.covariates.columns
        names = {LOCATION: list(columns[LOCATION])}
        for key, parameter in self.family.shapes.items():
            # A shape is qualified by its family if a covariate has the same name.
            label = f"{self.family.name}.{key}" if key in columns[self.main_key] else key
            if key == self.main_key:
                names[key] = [label if name == INTERCEPT else name for name in columns[key]]
            elif key in columns:
                link = parameter.link
                prefix = label if link == IDENTITY else f"{link.name}({label})"
                names[key] = [f"{prefix}:{column}" for column in columns[key]]
            else:
                names[key] = [label]
        return names

    @cached_property
    def names(self) -> list[str]:
        return [name for names in self.names_by_key.values() for name in names]

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where each key's entries stand in theta."""
        return slices_of({key: len(names) for key, names in self.names_by_key.items()})

    @cached_property
    def is_coefficient(self) -> Array:
        """A mask of the entries of theta that multiply a column, and are not constant shapes."""
        keys = [key for key, names in self.names_by_key.items() for _ in names]
        return np.array([key in self.covariates.columns for key in keys], bool)

    @cached_property
    def links(self) -> list[Link]:
        """The link between each entry of `theta` and the value that users see."""
        return [
            IDENTITY if key in self.covariates.columns else self.family.shapes[key].link
            for key, names in self.names_by_key.items()
            for _ in names
        ]

    @cached_property
    def is_fixed(self) -> Array:
        """A mask of the entries of theta whose bounds are equal."""
        ends = [self.bounds.get(name, (0.0, 1.0)) for name in self.names]
        return np.array([low == high for low, high in ends], bool)

    @cached_property
    def is_penalised(self) -> Array:
        """A mask of the entries of theta that have a prior."""
        return np.array([name in self.priors for name in self.names], bool)

    @cached_property
    def precision(self) -> Array:
        """The prior precision of each entry of theta, which is 0 where there is none."""
        return np.array([self.precisions.get(name, 0.0) for name in self.names])

    @property
    def n_free(self) -> int:
        """The number of parameters that are neither fixed nor penalised."""
        return int((~self.is_fixed & ~self.is_penalised).sum())

    @cached_property
    def places(self) -> dict[tuple[str, str], int]:
        """Where in theta each key's coefficient of each column is. A constant is an intercept."""
        columns = self.covariates.columns
        pairs = [(key, name) for key in self.slices for name in columns.get(key, [INTERCEPT])]
        return {pair: place for place, pair in enumerate(pairs)}

    def with_columns(
        self, changed: Mapping[str, tuple[Array, list[str]]], family: Family | None = None
    ) -> Self:
        """Return the problem with another matrix and its columns' names for some keys.

        Bounds and priors follow the columns that stay, whose parameters may get other names.
        """
        matrices = dict(self.covariates.matrices)
        columns = dict(self.covariates.columns)
        for key, (matrix, names) in changed.items():
            matrices[key] = matrix
            columns[key] = names
        covariates = replace(self.covariates, matrices=matrices, columns=columns)
        history = history_of(covariates)
        if LOCATION in changed and history:
            past, steps = history
            # The last step takes the rows without one. Steps that no row has stay unused.
            main = np.zeros((len(past.before) + 1, 1 + len(columns[LOCATION])))
            main[steps] = np.c_[covariates.offset, matrices[LOCATION]]
            past = past.with_matrix(main[:-1, 1:], offset=main[:-1, 0])
            covariates = replace(covariates, extra_shapes=ExtraShapes(steps, past))
        new = replace(self, covariates=covariates, family=family or self.family)
        kept = [pair for pair in self.places if pair in new.places]
        renamed = {self.names[self.places[pair]]: new.names[new.places[pair]] for pair in kept}

        def moved(values: Mapping[str, _Item]) -> dict[str, _Item]:
            return {renamed[name]: value for name, value in values.items() if name in renamed}

        return replace(
            new,
            bounds=moved(self.bounds),
            priors=moved(self.priors),
            precisions=moved(self.precisions),
        )

    @property
    def has_frailty(self) -> bool:
        return self.family.frailty is not None

    @property
    def has_dependent_rows(self) -> bool:
        """Whether rows come in clusters with a frailty, or are repeated events."""
        return self.lifetimes.cluster is not None or self.repeating_unit is not None

    @cached_property
    def without_frailty(self) -> Self:
        return self.with_columns({}, self.family.without_frailty()) if self.family.frailty else self

    def theta_from(self, other: "Problem", theta: Array) -> Array:
        """Return the other problem's theta (..., k) as this one's, with 0 for columns it lacks."""
        shared = [pair for pair in other.places if pair in self.places]
        targets = [self.places[pair] for pair in shared]
        sources = [other.places[pair] for pair in shared]
        converted = np.zeros((*theta.shape[:-1], len(self.names)))
        converted[..., targets] = theta[..., sources]
        return converted

    def predictors(
        self, theta: Array, covariates: Covariates | None = None
    ) -> tuple[Array, dict[str, Value]]:
        """Return the location and the shapes on their link scales, for theta (..., k).

        The location is (..., rows). A shape is (..., rows), or (..., 1) if all rows share it.
        """
        covariates = self.covariates if covariates is None else covariates
        values = {}
        for key, where in self.slices.items():
            if key in covariates.matrices:
                values[key] = theta[..., where] @ covariates.matrices[key].T
            else:
                values[key] = theta[..., where]
        values[self.main_key] = values[self.main_key] + covariates.offset
        if extra_shapes := covariates.extra_shapes:
            values |= extra_shapes.shapes(self, theta, extra_shapes.values)
        return values.pop(LOCATION), values

    def law_at(self, theta: Array, covariates: Covariates) -> Callable[[Array, Array], Law]:
        """Return a function that gives the law at log times, for some rows of `covariates`."""
        location, shapes = self.predictors(theta, covariates)

        def at(log_t: Array, rows: Array) -> Law:
            row_shapes = {
                key: value[rows] if len(value) > 1 else value for key, value in shapes.items()
            }
            return self.family.law(log_t - location[rows], row_shapes)

        return at

    def truncated_curves(self, theta: Array, rows: Array | slice) -> tuple[Array, Curves]:
        """Return the location and the law of these rows, conditional on any right truncation."""
        location, shapes = self.predictors(theta, self.covariates.take(rows))
        curves = Curves(self.family.law, shapes)
        log_truncation = self.lifetimes.log_right_truncation
        if log_truncation is not None:
            curves = curves.below(log_truncation[rows] - location)
        return location, curves

    def linear_predictor(self, theta: Array, covariates: Covariates | None = None) -> Array:
        """Return the main formula's linear predictor (..., rows), on the scale of its effect."""
        location, shapes = self.predictors(theta, covariates)
        if self.offsets_time:
            return location if self.family.effect == TIME else np.zeros(location.shape)
        return shapes[self.main_key]

    def take(self, rows: Array, weight: Array | None = None) -> Self:
        """Return the problem of these rows, each as a subject of its own."""
        return replace(
            self,
            lifetimes=self.lifetimes.take(rows, weight),
            covariates=self.covariates.take(rows),
            subject=None,
            origin=None if self.origin is None else self.origin[rows],
            repeating_unit=None if self.repeating_unit is None else self.repeating_unit[rows],
        )


def keys_by_name(family: Family) -> dict[str, str]:
    """Return the regression's key for each published name, the location's first."""
    return {family.location_parameter: LOCATION} | {p.name: key for key, p in family.shapes.items()}


def slices_of(widths: Mapping[str, int]) -> dict[str, slice]:
    """Return consecutive slices of these widths, starting at 0."""
    ends = np.cumsum(list(widths.values()))
    return {
        key: slice(int(end) - widths[key], int(end)) for key, end in zip(widths, ends, strict=True)
    }
