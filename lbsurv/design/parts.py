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

# The cap on the knots of s().
_KNOTS = 10
# The cap on the cosines that auto() gives a number, and how fast their sizes fall with frequency.
_COSINES = 4
_DECAY = 1.3
# The cap on a factor's levels in auto(). Rarer ones get the average effect.
_MOST_LEVELS = 100
# Less would give a band of no width to effects that the data merely fail to show.
_LEAST_VARIANCE = {RIDGE: 0.5, AUTO: 1.5}
# The `Prior.doubt` of auto()'s cosines, which leans towards straight lines.
_DOUBT_OF_CURVES = 0.25
# auto() winsorises a number at this many standard deviations from its mean.
_FARTHEST = 2.5
_NAMED_AS_ID = re.compile(r"(.*[\W_])?(?i:p?id|index|key|no|unnamed: \d+)|.*[a-z]I[dD]")
_MISSING = "missing"


@dataclass(frozen=True)
class Part:
    """One covariate of a penalised term, with what was learned from the fitted rows.

    `reading` tells the user what was done with it. `columns` has the prior of each of its columns,
    by name, or None for one that is not penalised.
    """

    term: str
    covariate: Expression
    reading: str
    columns: dict[str, Prior | None]

    @property
    def label(self) -> str:
        return self.covariate.text

    @property
    def curve_columns(self) -> list[str]:
        """The names of the columns that let the effect depart from a straight line."""
        return [name for name in self.columns if re.search(r"\[curve \d+\]$", name)]

    def encode(self, column: pd.Series) -> Array:
        """Return the part's columns of the design (rows, columns) for the covariate's values."""
        return np.zeros((len(column), 0))


@dataclass(frozen=True)
class LeftOut(Part):
    """A covariate that gets no columns. `is_loss` is true unless it holds nothing to learn from."""

    reason: str
    is_loss: bool

    @classmethod
    def of(cls, term: PenalisedTerm, covariate: Expression, reason: str) -> Self:
        is_loss = reason not in ("constant", "empty")
        return cls(term.text, covariate, f"left out: {reason}", {}, reason, is_loss)


@dataclass(frozen=True)
class Factor(Part):
    """A categorical covariate, with a centred indicator for each of the `levels`.

    The level None stands for a missing value, and `shares` are the levels' shares of the fitted
    rows. Any other level gets the average effect.
    """

    levels: list[Any]
    shares: Array
    seen: frozenset[Any]

    def doubt_about(self, column: pd.Series) -> Note | None:
        """Return a note if new rows have a level that the fit has not seen."""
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
        # A missing value has the code -1, which picks the last label.
        labels = [*distinct, None]
        place = {level: j for j, level in enumerate(self.levels)}
        level_of_row = np.array([place.get(label, -1) for label in labels])[codes]
        indicators = (level_of_row[:, None] == np.arange(len(self.levels))) - self.shares
        has_level = level_of_row >= 0
        # Of two levels, only the second has a column.
        return (indicators * has_level[:, None])[:, -len(self.columns) :]


@dataclass(frozen=True)
class Number(Part):
    """A numeric covariate: its value clipped to `ends`, its curves, and whether it is missing.

    The last column is there only if fitted values were missing. The others are centred on the rows
    that have a value, so that a missing one gets their average effect.
    """

    ends: tuple[float, float]
    means: Array
    missing_share: float

    def curves(self, values: Array) -> Array:
        """Return the nonlinear basis functions at these values (rows, curves)."""
        return np.zeros((len(values), 0))

    def uncentred(self, values: Array) -> Array:
        """Return the clipped values and their curves (rows, 1 + curves), before centring."""
        return np.column_stack([np.clip(values, *self.ends), self.curves(values)])

    def encode(self, column: pd.Series) -> Array:
        values = _numbers(column, self.covariate.text)
        is_missing = np.isnan(values)
        matrix = np.zeros((len(values), len(self.columns)))
        matrix[~is_missing, : len(self.means)] = self.uncentred(values[~is_missing]) - self.means
        if self.missing_share:
            matrix[:, -1] = is_missing - self.missing_share
        return matrix


@dataclass(frozen=True)
class Ranked(Number):
    """A number whose curves are `count` cosines of its rank, which no skew or outlier distorts."""

    distinct: Array
    ranks: Array
    count: int

    def curves(self, values: Array) -> Array:
        return cosine_basis(np.interp(values, self.distinct, self.ranks), self.count, _DECAY)


@dataclass(frozen=True)
class Smooth(Number):
    """A number whose curves are natural cubic splines, less their linear `slopes` in the data.

    Beyond the data only the line goes on.
    """

    knots: Array
    slopes: Array

    @property
    def label(self) -> str:
        return self.term

    def curves(self, values: Array) -> Array:
        low = self.knots[0]
        width = np.ptp(self.knots)
        scaled = np.clip((values - low) / width, 0, 1)
        basis = natural_spline_basis((self.knots - low) / width)
        return basis(scaled) - scaled[:, None] * self.slopes


def read_covariate(covariate: Expression, evaluator: Evaluator, states: States) -> pd.Series:
    """Evaluate a penalised term's covariate as one column, of labels if it is wrapped in C()."""
    value = evaluator(covariate, states)
    name = covariate.text
    is_factor = isinstance(value, FactorValues) and covariate.called == "C"
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, dict) or np.ndim(value) > 1 or covariate.called == "hashed":
        raise InputError(f"{name!r} gives several columns. Put the covariate itself in the term.")
    column = columns.as_column(value, name, evaluator.frame.index)
    return columns.as_labels(column, name) if is_factor else column


def _numbers(column: pd.Series, name: str) -> Array:
    """Return a covariate as floats, refusing extreme ones. Dates and durations count in days."""
    if columns.kind_of(column) == "M":
        column = column - pd.Timestamp(0, tz=column.dt.tz)
    values = columns.as_numbers(column, name, column.index)[0]
    what = f"The covariate {name!r} is infinite or too extreme"
    remedy = "Correct these values, or make them gaps."
    refuse(column.index, np.abs(values) > 1e100, what, remedy)
    return values


def _prior(term: PenalisedTerm, name: str, scale: float) -> Prior:
    """Return the prior of a column of the named covariate, in the term's block."""
    owner = name if term.kind == AUTO else None
    return Prior(scale, block=term.text, owner=owner, least=_LEAST_VARIANCE[term.kind])


def _factor(term: PenalisedTerm, covariate: Expression, column: pd.Series, weight: Array) -> Part:
    """Learn a categorical covariate of ridge() or auto(), or say why it is left out."""
    name = covariate.text
    labels = columns.as_labels(column, name)
    # None stands for a missing value, and comes first in `counts` too.
    seen = [None, *labels.cat.categories]
    budget.spend(len(seen) * budget.PYTHON_STEP, f"term {name!r}")
    counts = np.bincount(labels.cat.codes.to_numpy(int) + 1, weight, len(seen))
    kept = counts > 0
    if term.kind == AUTO:
        label_counts = counts[1:]
        if label_counts[label_counts < 2].sum() > label_counts.sum() / 2:
            return LeftOut.of(term, covariate, "an identifier or free text")
        largest_dropped = np.sort(np.r_[counts, np.zeros(_MOST_LEVELS)])[-_MOST_LEVELS - 1]
        kept = counts > largest_dropped
    if kept.sum() < 2:
        reason = "constant" if (counts > 0).sum() < 2 else "too many levels"
        return LeftOut.of(term, covariate, reason)
    levels = [level for level, is_kept in zip(seen, kept, strict=True) if is_kept]

    reading = f"factor of {len(seen) - 1} levels"
    if counts[0]:
        reading += ", and gaps"
    if n_rare := int((~kept[1:]).sum()):
        reading += f"; the {n_rare} rarest get the average"

    missing = _MISSING if _MISSING not in levels else f"({_MISSING})"
    names = [f"{name}[{missing if level is None else level}]" for level in levels]
    priors: dict[str, Prior | None]
    if len(levels) == 2:
        # With two levels, one difference has the same prior as an effect for each.
        priors = {names[1]: _prior(term, name, 2.0)}
    else:
        priors = dict.fromkeys(names, _prior(term, name, np.sqrt(2)))
    shares = counts[kept] / counts[kept].sum()
    return Factor(term.text, covariate, reading, priors, levels, shares, frozenset(seen))


def smooth_part(term: str, covariate: Expression, values: Array, weight: Array) -> Smooth | None:
    """Learn a penalised natural cubic spline, with knots at quantiles of the distinct values.

    Its linear column is not penalised. Return None if there are too few distinct values for a
    curve.
    """
    distinct = np.unique(values)
    knots = np.quantile(distinct, np.linspace(0, 1, min(_KNOTS, len(distinct))))
    if len(knots) < 3:
        return None
    scaled = (values - knots[0]) / np.ptp(knots)
    splines = natural_spline_basis((knots - knots[0]) / np.ptp(knots))(scaled)
    centred = scaled - np.average(scaled, weights=weight)
    slopes = (weight * centred) @ splines / (weight @ centred**2)
    means = np.average(np.c_[values, splines - scaled[:, None] * slopes], 0, weight)
    priors: dict[str, Prior | None] = {term: None}
    priors |= {f"{term}[curve {j + 1}]": Prior(1.0, term) for j in range(len(slopes))}
    return Smooth(
        term,
        covariate,
        reading="smooth",
        columns=priors,
        ends=(-np.inf, np.inf),
        means=means,
        missing_share=0.0,
        knots=knots,
        slopes=slopes,
    )


def _clipped_spread(distinct: Array, counts: Array, ends: tuple[float, float]) -> float:
    """Return the standard deviation of values with these counts, once clipped to the ends."""
    return float(np.sqrt(np.cov(np.clip(distinct, *ends), ddof=0, aweights=counts)))


def _winsorising_ends(distinct: Array, counts: Array) -> tuple[float, float]:
    """Return the range to which auto() clips a number, from its sorted values and their counts."""
    low, high = distinct[0], distinct[-1]
    if len(distinct) <= 2:
        return low, high
    mean = np.average(distinct, weights=counts)
    reach = _FARTHEST * _clipped_spread(distinct, counts, (low, high))
    return max(low, mean - reach), min(high, mean + reach)


def _number(
    term: PenalisedTerm,
    covariate: Expression,
    column: pd.Series,
    weight: Array,
    units: Array,
    n_events: float,
) -> Part:
    """Learn a numeric covariate of ridge() or auto(), or say why it is left out."""
    name = covariate.text
    values = _numbers(column, name)
    is_missing = np.isnan(values)
    missing_share = weight @ is_missing / weight.sum()
    distinct, codes = np.unique(values[~is_missing], return_inverse=True)
    if len(distinct) == 0:
        return LeftOut.of(term, covariate, "empty")
    if len(distinct) == 1 and not missing_share:
        return LeftOut.of(term, covariate, "constant")
    is_serial = len(distinct) == units[~is_missing].sum() > 2 and not (distinct % 1).any()
    if term.kind == AUTO and is_serial and _NAMED_AS_ID.fullmatch(name):
        return LeftOut.of(term, covariate, "an identifier")

    counts = np.bincount(codes, weight[~is_missing])
    ends = _winsorising_ends(distinct, counts) if term.kind == AUTO else (-np.inf, np.inf)
    if len(distinct) > 2:
        spread = _clipped_spread(distinct, counts, ends)
    else:
        # Two values are two levels, so a rare one is shrunk more.
        spread = np.ptp(distinct) / 2
        if spread == 0:
            spread = 1.0

    readings = {"M": "date, in days", "m": "duration, in days"}
    reading = readings.get(columns.kind_of(column), "number")
    priors: dict[str, Prior | None] = {name: _prior(term, name, 1 / spread)}
    part = Number(term.text, covariate, reading, priors, ends, np.zeros(1), missing_share)
    n_cosines = min(_COSINES, len(distinct) - 2, int(n_events / len(term.covariates)))
    if term.kind == AUTO and n_cosines > 0:
        ranks = (np.cumsum(counts) - counts / 2) / counts.sum()
        part = Ranked(**vars(part), distinct=distinct, ranks=ranks, count=n_cosines)
        reading += ", curved"
    means = np.average(part.uncentred(distinct), 0, counts)
    curve_prior = Prior(1.0, f"{term.text} curves", doubt=_DOUBT_OF_CURVES)
    priors |= {f"{name}[curve {j}]": curve_prior for j in range(1, len(means))}
    if missing_share:
        priors[f"{name}[{_MISSING}]"] = _prior(term, name, 2.0)
        reading += f"; {missing_share:.1%} missing"
    return replace(part, reading=reading, columns=priors, means=means)


def learn_part(
    term: PenalisedTerm,
    covariate: Expression,
    column: pd.Series,
    weight: Array,
    units: Array,
    n_events: float,
) -> Part:
    """Learn how to encode one covariate of a penalised term from its fitted values.

    `units` is the number of units that each row stands for, and `n_events` the weighted number of
    failures.
    """
    name = covariate.text
    is_factor = columns.kind_of(column) == "O"
    budget.spend_on_operations(f"term {name!r}", 20)
    if term.kind != AUTO:
        what = f"The term {term.text!r} is undefined"
        remedy = f"Correct {name}, or use auto()."
        refuse(column.index, columns.is_missing(column), shortened(what), remedy)
    if term.kind != SMOOTH and is_factor:
        return _factor(term, covariate, column, weight)
    if term.kind != SMOOTH:
        return _number(term, covariate, column, weight, units, n_events)
    part = None if is_factor else smooth_part(term.text, covariate, _numbers(column, name), weight)
    if part is None:
        raise InputError(
            f"{term.text} needs a number with at least three distinct values. Write "
            f"{covariate.code} as a plain term, or as {RIDGE}({covariate.code}) to shrink it."
        )
    return part
