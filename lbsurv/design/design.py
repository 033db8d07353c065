"""What was asked for, what was built from the data, and how new rows are encoded likewise."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from lbsurv.caching import cached_property
from lbsurv.design import columns
from lbsurv.design.clusters import sorted_codes
from lbsurv.design.covariates import LOCATION, Covariates
from lbsurv.design.encoder import Encoder
from lbsurv.design.evaluation import Evaluator
from lbsurv.design.frames import as_frame, column_of
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.design.missing import Gaps
from lbsurv.design.other_columns import OtherColumns
from lbsurv.design.response import Response
from lbsurv.design.subjects import Episodes
from lbsurv.design.weights import Declared, Weights
from lbsurv.errors import DataWarning, InputError, warn
from lbsurv.formula.expressions import Expression
from lbsurv.formula.reading import Reading
from lbsurv.formula.scope import Scope, column_for
from lbsurv.formula.terms import Terms
from lbsurv.formula.tokens import split_formula
from lbsurv.notes import Note
from lbsurv.numerics.autodiff import Array

# The cap on the number of ancillary formulas.
_MOST_ANCILLARY = 50
# Columns of a warranty table's rows that no fit uses, but that it keeps for its forecasts.
IN_SERVICE = "periods_in_service"
WARRANTY = "periods_of_warranty"
SERVICE_COLUMNS = (IN_SERVICE, WARRANTY)


@dataclass(frozen=True)
class Specification:
    """What the user asked for. The fields from `weights` to `frailty` name columns.

    `ancillary` includes the formula for a cured share.
    """

    formula: str
    ancillary: dict[str, str]
    weights: str | None = None
    entry: str | None = None
    groups: str | None = None
    id: str | None = None
    background: str | None = None
    right_truncation: str | None = None
    frailty: str | None = None
    # Whether the rows are repeated events on one clock.
    recurrent: bool = False
    # "cumulative" if earlier covariates leave their wear behind.
    exposure: str | None = None
    resolution: float | None = None
    # The columns among which a "." in a formula picks those that have no other use.
    dot: list[str] = field(default_factory=list)
    # The parameters whose values are given, so that their columns need not tell anything apart.
    fixed: frozenset[str] = frozenset()
    reading: Reading = field(default_factory=Reading)
    weights_declared: Declared = "undeclared"
    # Whether this design only screens rows, which later ones will join by their id.
    joins_rows_later: bool = False

    @cached_property
    def response(self) -> Response:
        """The parsed left side of the formula, with any entry= column as one of its parts."""
        response = Response.parse(split_formula(self.formula)[0], self.reading)
        if self.entry is None:
            return response
        if "entry" in response.parts:
            raise InputError("The entry time is given twice: in Surv() and as entry=.")
        return replace(response, parts=response.parts | {"entry": Expression.of_column(self.entry)})

    @property
    def named_columns(self) -> list[str]:
        """The columns that arguments name outside the formulas and the response."""
        names = (self.weights, self.groups, self.id, self.background, self.right_truncation)
        return [name for name in (*names, self.frailty) if name is not None]

    @property
    def subject(self) -> str | None:
        """The column that joins rows in time. Repeated events without one are one system's."""
        if self.id:
            return self.id
        if self.recurrent:
            return self.frailty or self.groups
        return None

    @cached_property
    def sides(self) -> dict[str, Terms]:
        """The parsed right side of each formula, by the key of its parameter."""
        if len(self.ancillary) > _MOST_ANCILLARY or LOCATION in self.ancillary:
            raise InputError("ancillary= takes one formula for each of a family's parameters.")
        taken = {*Scope().uses(self.response.parts.values(), set(self.dot)), *self.named_columns}
        others = [name for name in self.dot if name not in taken]
        texts = {LOCATION: split_formula(self.formula)[1], **self.ancillary}
        return {key: Terms.parse(text, others, self.reading) for key, text in texts.items()}

    @property
    def factors(self) -> list[Expression]:
        """The expressions on the right sides of all formulas."""
        return [factor for terms in self.sides.values() for factor in terms.expressions]

    @property
    def expressions(self) -> list[Expression]:
        """The expressions of the response and of all right sides."""
        return [*self.response.parts.values(), *self.factors]


@dataclass(frozen=True)
class Design:
    """The data of a model, checked and encoded.

    `frame` has the columns and rows used, under the user's labels. `lifetimes` and `covariates`
    have an entry for each of its rows or, with an id, for each of the `episodes`.
    """

    specification: Specification
    frame: pd.DataFrame
    scope: Scope
    episodes: Episodes | None
    encoders: dict[str, Encoder]
    lifetimes: Lifetimes
    weights: Weights
    covariates: Covariates
    time_name: str
    notes: list[Note]
    n_dropped: int = 0
    # With background=, the rest of the frame's rows, in which a life table finds their ages.
    other_columns: OtherColumns = field(default_factory=OtherColumns)

    @cached_property
    def fitted_frame(self) -> pd.DataFrame:
        """A row of the frame for each of the lifetimes."""
        return self.frame if self.episodes is None else self.frame.iloc[self.episodes.first]

    @property
    def other_fitted_columns(self) -> OtherColumns:
        """A row of the `other_columns` for each of the lifetimes."""
        if self.episodes is None:
            return self.other_columns
        return self.other_columns.take(self.episodes.first)

    @property
    def subject_index(self) -> pd.Index:
        """A new index with a label for each subject: its id, or else its row's."""
        return (self.frame.index if self.episodes is None else self.episodes.labels).copy()

    @cached_property
    def with_other_formulas(self) -> dict[tuple[tuple[str, str], ...], "Design"]:
        """A cache of the designs with other ancillary formulas, which an average's members
        share."""
        return {}

    @cached_property
    def groups(self) -> Array | None:
        """The number of each lifetime's group for cluster-robust errors, if groups= was given."""
        name = self.specification.groups
        return None if name is None else pd.factorize(self.fitted_frame[name])[0]

    @cached_property
    def clusters(self) -> Array | None:
        """If rows depend on each other, the number of the independent set that each is in."""
        specification = self.specification
        name = specification.frailty
        if not name:
            name = specification.id if specification.recurrent else None
        if specification.groups or name is None:
            return self.groups
        codes = sorted_codes(self.fitted_frame[name])[0]
        # One system's events are all that there is to go by.
        return codes if codes.any() else None

    @cached_property
    def cluster_counts(self) -> Array:
        """How many like clusters each of the `clusters` stands for, if the weights are counts."""
        assert self.clusters is not None
        codes = self.clusters
        units = self.repeating_units
        counts = np.ones(codes.max() + 1)
        if units is not None and units.max() == codes.max():
            counts[codes] = self.lifetimes.weight
        return counts

    @cached_property
    def repeating_units(self) -> Array | None:
        """For repeated events, the number of each row's unit."""
        if not self.specification.recurrent:
            return None
        name = self.specification.subject
        return np.zeros(len(self.frame), int) if name is None else sorted_codes(self.frame[name])[0]

    @cached_property
    def _uses(self) -> dict[str, set[str]]:
        """The columns that are read from new rows, each with its uses in the formulas."""
        factors = [f for encoder in self.encoders.values() for f in encoder.covariates]
        return self.scope.uses(factors, self.frame.columns)

    @property
    def has_penalised_terms(self) -> bool:
        return any(encoder.terms.penalised for encoder in self.encoders.values())

    @cached_property
    def _takes_new_levels(self) -> set[str]:
        """The columns that serve only as penalised factors, and so may have unseen levels."""
        plain = [f for encoder in self.encoders.values() for f in encoder.terms.factors]
        labels = {name for name, uses in self._uses.items() if uses <= {"term", "factor"}}
        return labels - self.scope.uses(plain, self.frame.columns).keys()

    @property
    def covariate_names(self) -> list[str]:
        """The columns that new data must have."""
        return list(self._uses)

    @property
    def is_one_sample(self) -> bool:
        """Whether no formula has a covariate or an offset."""
        return not (self.covariate_names or self.covariates.has_main_effects)

    @cached_property
    def _row_dependent_term(self) -> str | None:
        """The first term whose value in one row depends on the other rows, if there is one."""
        for encoder in self.encoders.values():
            if term := encoder.row_dependent_term(self.fitted_frame, self.scope):
                return term
        return None

    def _order_of_entry(self, table: pd.DataFrame) -> Array:
        """Return the positions of new rows by entry time, or as they stand if they give none."""
        entry = self.specification.response.parts.get("entry")
        if entry is None:
            return np.arange(len(table))
        names = list(self.scope.uses([entry], self.frame.columns))
        if not set(names) <= set(table.columns):
            return np.arange(len(table))
        read = {name: columns.normalise(column_of(table, name), name) for name in names}
        values = Evaluator(columns.frame_of(read, table.index), self.scope)(entry)
        times = columns.as_numbers(values, entry.text, table.index)[0]
        return np.argsort(times, kind="stable")

    def one_row_per_subject(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return each subject's earliest row of new data, or all rows if they have no id column."""
        id_name = self.specification.subject
        if id_name not in table.columns:
            return table
        ids = column_of(table, str(id_name))
        order = self._order_of_entry(table)
        ids = ids.iloc[order]
        is_first = (~ids.duplicated() | ids.isna()).to_numpy()
        return table.iloc[np.sort(order[is_first])]

    def _like_fitted(self, table: pd.DataFrame, name: str) -> pd.Series:
        """Return one column of new data, checked against the fitted one and in its type."""
        fitted = self.frame[name]
        new = column_of(table, column_for(name, table.columns) or name)
        # A label that the fit never saw would pass a comparison as "not equal", even a typo.
        if "compared" in self._uses[name] and fitted.dtype == object:
            known = list(fitted.dropna().unique())
            columns.check_seen(columns.normalise(new, name), known, f"Column {name!r}")
        if columns.is_categorical(fitted) and name in self._takes_new_levels:
            return columns.normalise_labels(new, name)
        return columns.like_fitted(new, fitted, name)

    def encode(self, newdata: Any) -> tuple[Covariates, Array, pd.Index]:
        """Return the covariates of the complete rows of new data, their mask, and the full index.

        If `newdata` is None, the rows are those of the fit.
        """
        if newdata is None:
            rows = slice(None) if self.episodes is None else self.episodes.of_row
            return (
                replace(self.covariates, extra_shapes=None).take(rows),
                np.ones(len(self.frame), bool),
                self.frame.index.copy(),
            )
        table = as_frame(newdata, "newdata")
        if term := self._row_dependent_term:
            raise InputError(
                f"The term {term!r} depends on the other rows, as x - x.mean() does, so it cannot "
                "be applied to new data. Use center(), scale(), pd.cut() or pd.qcut(), which keep "
                "what they learned, or compute the column beforehand."
            )
        frame = columns.frame_of({n: self._like_fitted(table, n) for n in self._uses}, table.index)
        gaps = Gaps(frame, self.scope)
        for encoder in self.encoders.values():
            gaps.add_factors(encoder.terms.required, encoder.states)
        complete = ~gaps.rows
        plain = replace(self.covariates, extra_shapes=None)
        if not complete.any():
            return plain.take(slice(0)), complete, table.index.copy()
        frame = columns.rows_of(frame, complete)
        doubts = []
        for encoder in self.encoders.values():
            doubts += encoder.doubts_about(frame, self.scope)
        for doubt in dict.fromkeys(doubts):
            warn(doubt, DataWarning)
        matrices = {}
        offsets = {}
        for key, encoder in self.encoders.items():
            matrices[key], offsets[key] = encoder.encode(frame, self.scope)
        covariates = replace(plain, matrices=matrices, offset=offsets[LOCATION])
        return covariates, complete, table.index.copy()
