"""One covariate of s(), ridge() or auto(): how it is read, its columns, and their priors.

The priors' scales put all covariates of a term on one footing, whatever their units: a standard
deviation of a number counts like half the difference between two levels of a factor.
"""

import re
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from formulaic import FactorValues

from lbsurv.design import columns
from lbsurv.design.covariates import Prior
from lbsurv.design.evaluation import Evaluator, States
from lbsurv.errors import InputError, listed, shortened
from lbsurv.formula import budget
from lbsurv.formula.expressions import Expression
from lbsurv.formula.scope import AUTO, RIDGE, SMOOTH
from lbsurv.formula.terms import PenalisedTerm
from lbsurv.notes import ROWS, Note
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.smoothing import cosine_basis, natural_spline_basis
from lbsurv.row_errors import refuse, rows_text

_KNOTS, _COSINES, _DECAY = 10, 4, 1.3
_MOST_LEVELS = 100
# Less would give a band of no width to effects that the data merely fail to show.
_LEAST_VARIANCE = {RIDGE: 0.5, AUTO: 1.5}
_DOUBT_OF_CURVES = 0.25
# In standard deviations, for auto().
_FARTHEST = 2.5
_NAMED_AS_ID = re.compile(r"(.*[\W_])?(?i:p?id|index|key|no|unnamed: \d+)|.*[a-z]I[dD]")
_MISSING = "missing"


@dataclass(frozen=True)
class Part:
    """`reading` says what was done with the covariate."""

    term: str
    covariate: Expression
    reading: str
    columns: dict[str, Prior | None]

    @property
    def label(self) -> str:
        return self.covariate.text

    @property
    def curve_columns(self) -> list[str]:
        return [name for name in self.columns if re.search(r"\[curve \d+\]$", name)]

    def encode(self, column: pd.Series) -> Array:
        return np.zeros((len(column), 0))


@dataclass(frozen=True)
class LeftOut(Part):
    """`is_loss` unless the column holds nothing to learn from."""

    reason: str
    is_loss: bool

    @classmethod
    def of(cls, term: PenalisedTerm, covariate: Expression, reason: str) -> Self:
        is_loss = reason not in ("constant", "empty")
        return cls(term.text, covariate, f"left out: {reason}", {}, reason, is_loss)


@dataclass(frozen=True)
class Factor(Part):
    """A centred indicator for each of the `levels`, of which None stands for a gap. Any other
    level gets the average effect."""

    levels: list[Any]
    shares: Array
    seen: frozenset[Any]

    def doubt_about(self, column: pd.Series) -> Note | None:
        labels = column.astype(object)
        unseen = ~(columns.is_missing(column) | labels.isin(self.seen).to_numpy())
        if not unseen.any():
            return None
        categories = listed(map(repr, labels[unseen].unique()))
        return Note(
            "unseen_category",
            f"{self.covariate.text!r} has the unseen category {categories} in {ROWS}.",
            "It gets the average effect of the fitted levels.",
            rows=rows_text(column.index, unseen),
        )

    def encode(self, column: pd.Series) -> Array:
        codes, distinct = pd.factorize(column.astype(object).mask(columns.is_missing(column)))
        labels, place = [*distinct, None], {level: j for j, level in enumerate(self.levels)}
        own = np.array([place.get(label, -1) for label in labels])[codes]
        indicators = (own[:, None] == np.arange(len(self.levels))) - self.shares
        return (indicators * (own >= 0)[:, None])[:, -len(self.columns) :]


@dataclass(frozen=True)
class Number(Part):
    """The value within `ends`, its curves and, if the fit had gaps, whether it is missing. These
    are centred on the rows that have a value, so that a gap gets their average effect."""

    ends: tuple[float, float]
    means: Array
    missing_share: float

    def curves(self, values: Array) -> Array:
        return np.zeros((len(values), 0))

    def uncentred(self, values: Array) -> Array:
        return np.column_stack([np.clip(values, *self.ends), self.curves(values)])

    def encode(self, column: pd.Series) -> Array:
        values = _numbers(column, self.covariate.text)
        is_missing, matrix = np.isnan(values), np.zeros((len(values), len(self.columns)))
        matrix[~is_missing, : len(self.means)] = self.uncentred(values[~is_missing]) - self.means
        if self.missing_share:
            matrix[:, -1] = is_missing - self.missing_share
        return matrix


@dataclass(frozen=True)
class Ranked(Number):
    """Cosines of the rank, which no skew or outlier can distort."""

    distinct: Array
    ranks: Array
    count: int

    def curves(self, values: Array) -> Array:
        return cosine_basis(np.interp(values, self.distinct, self.ranks), self.count, _DECAY)


@dataclass(frozen=True)
class Smooth(Number):
    """Natural splines, less their `slopes` in the data. Beyond the data only the line goes on."""

    knots: Array
    slopes: Array

    @property
    def label(self) -> str:
        return self.term

    def curves(self, values: Array) -> Array:
        low, width = self.knots[0], np.ptp(self.knots)
        shares = np.clip((values - low) / width, 0, 1)
        return (
            natural_spline_basis((self.knots - low) / width)(shares) - shares[:, None] * self.slopes
        )


def read_covariate(covariate: Expression, evaluator: Evaluator, states: States) -> pd.Series:
    value, name = evaluator(covariate, states), covariate.text
    is_factor = isinstance(value, FactorValues) and covariate.called == "C"
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, dict) or np.ndim(value) > 1 or covariate.called == "hashed":
        raise InputError(f"{name!r} gives several columns. Put the covariate itself in the term.")
    column = columns.as_column(value, name, evaluator.frame.index)
    return columns.as_labels(column, name) if is_factor else column


def _numbers(column: pd.Series, name: str) -> Array:
    """Dates and durations count in days."""
    if columns.kind_of(column) == "M":
        column = column - pd.Timestamp(0, tz=column.dt.tz)
    values = columns.as_numbers(column, name, column.index)[0]
    what, remedy = f"The covariate {name!r} is infinite", "Correct these values, or make them gaps."
    refuse(column.index, np.abs(values) > 1e100, f"{what} or too extreme", remedy)
    return values


def _prior(term: PenalisedTerm, name: str, scale: float) -> Prior:
    return Prior(scale, term.text, name if term.kind == AUTO else None, _LEAST_VARIANCE[term.kind])


def _factor(term: PenalisedTerm, covariate: Expression, column: pd.Series, weight: Array) -> Part:
    name, labels = covariate.text, columns.as_labels(column, covariate.text)
    found = [None, *labels.cat.categories]
    budget.spend(len(found) * budget.PYTHON_STEP, f"term {name!r}")
    counts = np.bincount(labels.cat.codes.to_numpy(int) + 1, weight, len(found))
    kept, n_levels = counts > 0, len(found) - 1
    if term.kind == AUTO:
        if counts[1:][counts[1:] < 2].sum() > counts[1:].sum() / 2:
            return LeftOut.of(term, covariate, "an identifier or free text")
        kept = counts > np.sort(np.r_[counts, np.zeros(_MOST_LEVELS)])[-_MOST_LEVELS - 1]
    if kept.sum() < 2:
        reason = "constant" if (counts > 0).sum() < 2 else "too many levels"
        return LeftOut.of(term, covariate, reason)
    levels = [level for level, is_kept in zip(found, kept, strict=True) if is_kept]
    reading = f"factor of {n_levels} levels" + ", and gaps" * bool(counts[0])
    if n_rare := int((~kept[1:]).sum()):
        reading += f"; the {n_rare} rarest get the average"
    missing = _MISSING if _MISSING not in levels else f"({_MISSING})"
    names = [f"{name}[{missing if level is None else level}]" for level in levels]
    # With two levels, one difference has the same prior as an effect for each.
    priors = {n: _prior(term, name, np.sqrt(2)) for n in names}
    priors = {names[1]: _prior(term, name, 2.0)} if len(levels) == 2 else priors
    shares = counts[kept] / counts[kept].sum()
    return Factor(term.text, covariate, reading, dict(priors), levels, shares, frozenset(found))


def smooth_part(term: str, covariate: Expression, values: Array, weight: Array) -> Smooth | None:
    """None if there are too few distinct values for a curve."""
    distinct = np.unique(values)
    knots = np.quantile(distinct, np.linspace(0, 1, min(_KNOTS, len(distinct))))
    if len(knots) < 3:
        return None
    shares = (values - knots[0]) / np.ptp(knots)
    splines = natural_spline_basis((knots - knots[0]) / np.ptp(knots))(shares)
    centred = shares - np.average(shares, weights=weight)
    slopes = (weight * centred) @ splines / (weight @ centred**2)
    means = np.average(np.c_[values, splines - shares[:, None] * slopes], 0, weight)
    priors: dict[str, Prior | None] = {term: None}
    priors |= {f"{term}[curve {j + 1}]": Prior(1.0, term) for j in range(len(slopes))}
    return Smooth(term, covariate, "smooth", priors, (-np.inf, np.inf), means, 0.0, knots, slopes)


def _number(
    term: PenalisedTerm,
    covariate: Expression,
    column: pd.Series,
    weight: Array,
    units: Array,
    n_events: float,
) -> Part:
    name, values = covariate.text, _numbers(column, covariate.text)
    is_missing = np.isnan(values)
    missing_share, values, weight = (
        weight @ is_missing / weight.sum(),
        values[~is_missing],
        weight[~is_missing],
    )
    distinct, codes = np.unique(values, return_inverse=True)
    if len(distinct) < 2 and not (len(distinct) and missing_share):
        return LeftOut.of(term, covariate, "constant" if len(distinct) else "empty")
    is_serial = len(distinct) == units[~is_missing].sum() > 2 and not (distinct % 1).any()
    if term.kind == AUTO and is_serial and _NAMED_AS_ID.fullmatch(name):
        return LeftOut.of(term, covariate, "an identifier")
    counts, ends = np.bincount(codes, weight), (-np.inf, np.inf)
    ranks = (np.cumsum(counts) - counts / 2) / counts.sum()

    def spread_within(ends: tuple[float, float]) -> float:
        return float(np.sqrt(np.cov(np.clip(distinct, *ends), ddof=0, aweights=counts)))

    if term.kind == AUTO:
        ends, mean = (distinct[0], distinct[-1]), np.average(distinct, weights=counts)
        if len(distinct) > 2:
            reach = _FARTHEST * spread_within(ends)
            ends = max(distinct[0], mean - reach), min(distinct[-1], mean + reach)
    # Two values are two levels, so a rare one is shrunk more.
    spread = spread_within(ends) if len(distinct) > 2 else np.ptp(distinct) / 2 or 1.0
    reading = {"M": "date, in days", "m": "duration, in days"}.get(
        columns.kind_of(column), "number"
    )
    priors: dict[str, Prior | None] = {name: _prior(term, name, 1 / spread)}
    part = Number(term.text, covariate, reading, priors, ends, np.zeros(1), missing_share)
    count = min(_COSINES, len(distinct) - 2, int(n_events / len(term.covariates)))
    if term.kind == AUTO and count > 0:
        part = Ranked(**vars(part), distinct=distinct, ranks=ranks, count=count)
    curved = Prior(1.0, f"{term.text} curves", doubt=_DOUBT_OF_CURVES)
    means = np.average(part.uncentred(distinct), 0, counts)
    priors |= {f"{name}[curve {j}]": curved for j in range(1, len(means))}
    if missing_share:
        priors[f"{name}[{_MISSING}]"] = _prior(term, name, 2.0)
    reading += ", curved" * (len(means) > 1) + f"; {missing_share:.1%} missing" * bool(
        missing_share
    )
    return replace(part, reading=reading, means=means)


def learn_part(
    term: PenalisedTerm,
    covariate: Expression,
    column: pd.Series,
    weight: Array,
    units: Array,
    n_events: float,
) -> Part:
    name, is_factor = covariate.text, columns.kind_of(column) == "O"
    budget.spend_on_operations(f"term {name!r}", 20)
    if term.kind != AUTO:
        what, remedy = f"The term {term.text!r} is undefined", f"Correct {name}, or use auto()."
        refuse(column.index, columns.is_missing(column), shortened(what), remedy)
    if term.kind != SMOOTH and is_factor:
        return _factor(term, covariate, column, weight)
    if term.kind != SMOOTH:
        return _number(term, covariate, column, weight, units, n_events)
    part = None if is_factor else smooth_part(term.text, covariate, _numbers(column, name), weight)
    if part is None:
        raise InputError(
            f"{term.text} needs a number with at least three distinct values. Write {name} as a "
            f"plain term, or as {RIDGE}({name}) to shrink its effect."
        )
    return part
