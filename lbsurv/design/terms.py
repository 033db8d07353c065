"""The right side of a formula: from terms to a matrix, the same way for fitting and predicting."""

import ast
import math
import re
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning

from lbsurv.design.columns import is_categorical, refuse
from lbsurv.design.covariates import INTERCEPT
from lbsurv.design.expressions import KNOWN_NAMES, Expression, python_name
from lbsurv.errors import InputError, listed
from lbsurv.numerics.autodiff import Array

MOST_COLUMNS = 1_000
MOST_CELLS = 250_000_000
ALL_OTHER_COLUMNS = re.compile(r"(?<![^\s+(~])\.(?![^\s+\-)*:])")


def _first_line(error: Exception) -> str:
    return re.sub(r"\x1b\[[0-9;]*m|[⧛⧚]", "", str(error)).split("\n")[0]


@dataclass(frozen=True)
class Terms:
    """`factors` holds the expressions of each term. `formula` is None for a plain sum of
    columns."""

    text: str
    factors: list[list[Expression]]
    formula: SimpleFormula | None

    @classmethod
    def parse(cls, text: str, other_columns: Collection[str] = ()) -> "Terms":
        if not isinstance(text, str) or not text.strip(" ~"):
            raise InputError(f"The terms {text!r} are not a formula; write '1' for no covariates.")
        text = text.strip().removeprefix("~").strip()
        if other_columns:
            everything = "(" + " + ".join(f"`{name}`" for name in other_columns) + ")"
            text = ALL_OTHER_COLUMNS.sub(lambda _: everything, text)
        names = [name for name in dict.fromkeys(t.strip() for t in text.split("+")) if name != "1"]
        if all(name.isidentifier() for name in names):
            return cls(text, [[Expression.of_column(name)] for name in names], None)
        formula = cls._formulaic(text)
        factors = [
            [
                Expression.of_column(f.expr)
                if f.eval_method.value == "lookup"
                else Expression.parse(f.expr)
                for f in term.factors
                if f.eval_method.value != "literal"
            ]
            for term in formula
        ]
        for term in factors:
            for factor in term:
                uses_offset = ("offset", "function") in factor.names()
                if uses_offset and (len(term) > 1 or factor.called != "offset"):
                    raise InputError(f"offset() must be a term of its own, unlike in {text!r}.")
        return cls(text, factors, formula)

    @staticmethod
    def _formulaic(text: str) -> SimpleFormula:
        try:
            formula = Formula(text)
        except Exception as error:
            raise InputError(
                f"Cannot read the terms {text!r}: {_first_line(error)} A column name with spaces "
                "or signs goes in backticks, as in `age at entry`."
            ) from error
        if not isinstance(formula, SimpleFormula):
            raise InputError(f"The terms {text!r} must be one sum, with no further '~' or '|'.")
        return formula

    @property
    def expressions(self) -> list[Expression]:
        return [factor for term in self.factors for factor in term]


def _labels(
    factor: Expression, frame: pd.DataFrame, context: Mapping[str, Any]
) -> pd.Series | None:
    """The labels in each row if the factor is categorical."""
    tree = factor.tree
    if factor.called == "C" and isinstance(tree, ast.Call) and tree.args:
        return pd.Series(factor.part(tree.args[0]).evaluate(frame, context))
    if factor.called in KNOWN_NAMES and factor.called not in ("I", "Q"):
        return None
    values = factor.evaluate(frame, context)
    kind = getattr(getattr(values, "dtype", None), "kind", "f")
    if kind in "mM":
        raise InputError(
            f"The covariate {factor.text!r} holds dates or durations. Turn it into a number first, "
            "for example with .dt.days or .dt.year."
        )
    return pd.Series(values) if kind in "OUS" and np.ndim(values) == 1 else None


def _numeric_width(factor: Expression) -> int:
    """At least how many columns a spline, a polynomial or a hashed factor has."""
    tree = factor.tree
    if factor.called not in ("bs", "cr", "cc", "cs", "poly", "hashed") or not isinstance(
        tree, ast.Call
    ):
        return 1
    sizes = [
        *tree.args[1:2],
        *(k.value for k in tree.keywords if k.arg in ("df", "degree", "levels")),
    ]
    return max(
        [1, *(n.value for n in sizes if isinstance(n, ast.Constant) and isinstance(n.value, int))]
    )


def _check_size(terms: Terms, levels: Mapping[str, list[Any]], n_rows: int) -> None:
    widths = [
        math.prod(
            max(len(levels[f.text]) - 1, 1) if f.text in levels else _numeric_width(f) for f in term
        )
        for term in terms.factors
    ]
    if sum(widths) > MOST_COLUMNS or sum(widths) * n_rows > MOST_CELLS:
        widest = ":".join(factor.text for factor in terms.factors[int(np.argmax(widths))])
        raise InputError(
            f"The design is too large: {n_rows:,} rows by at least {sum(widths):,} columns, "
            f"{max(widths):,} of them from {widest!r}. The limit is {MOST_COLUMNS:,} columns and "
            f"{MOST_CELLS:,} cells. If that is an ID, remove it from the formula (for clustered "
            "errors pass it as groups=); otherwise merge its levels."
        )


@dataclass(frozen=True)
class Encoder:
    """Terms, with what they learned from the data that were fitted."""

    terms: Terms
    levels: dict[str, list[Any]]
    spec: ModelSpec | None = None
    columns: list[str] = field(default_factory=list)
    term_columns: dict[str, list[int]] = field(default_factory=dict)

    @classmethod
    def learn(
        cls, terms: Terms, frame: pd.DataFrame, context: Mapping[str, Any], index: pd.Index
    ) -> tuple["Encoder", Array, Array]:
        """The encoder, the design matrix and the offset."""
        found = {factor.text: _labels(factor, frame, context) for factor in terms.expressions}
        levels = {
            text: list(labels.dropna().unique())
            for text, labels in found.items()
            if labels is not None
        }
        _check_size(terms, levels, len(frame))
        for text, labels in levels.items():
            if len(labels) == 1:
                raise InputError(
                    f"{text!r} has the one level {labels[0]!r} in all rows used; remove it."
                )
        spec = None
        if terms.formula is not None or levels:
            formula = Terms._formulaic(terms.text) if terms.formula is None else terms.formula
            spec = ModelSpec(formula=formula, na_action="ignore", output="numpy")
        return cls(terms, levels, spec)._build(frame, context, index)

    def labels(
        self, factor: str, frame: pd.DataFrame, context: Mapping[str, Any]
    ) -> pd.Series | None:
        return _labels(next(f for f in self.terms.expressions if f.text == factor), frame, context)

    def encode(
        self, frame: pd.DataFrame, context: Mapping[str, Any], index: pd.Index
    ) -> tuple[Array, Array]:
        for factor in self.terms.expressions:
            labels = _labels(factor, frame, context) if factor.text in self.levels else None
            if labels is not None:
                known = self.levels[factor.text]
                unseen = ~labels.astype(object).isin(known).to_numpy()
                what = (
                    f"{factor.text!r} has the unseen category "
                    f"{listed(map(repr, labels[unseen].astype(object).unique()))}"
                )
                refuse(index, unseen, what, f"The fit knows {listed(map(repr, known))}.")
        return self._build(frame, context, index)[1:]

    def _build(
        self, frame: pd.DataFrame, context: Mapping[str, Any], index: pd.Index
    ) -> tuple["Encoder", Array, Array]:
        if self.spec is None:
            names = [INTERCEPT, *(factor.text for factor in self.terms.expressions)]
            matrix = np.ones((len(names), len(index))).T
            for j, factor in enumerate(self.terms.expressions, 1):
                matrix[:, j] = factor.evaluate(frame, context)
            spec, term_of = None, names
        else:
            built = self._materialise(frame, context)
            spec, matrix = built.model_spec, np.asarray(built, float)
            names = list(spec.column_names)
            term_of = [str(term) for term, places in spec.term_indices.items() for _ in places]
            term_of = [INTERCEPT if term == "1" else term for term in term_of]
        if not np.isfinite(matrix.sum()):
            for term, column in zip(term_of, matrix.T, strict=True):
                remedy = "Correct these values, or use a transform that is defined for them."
                refuse(
                    index,
                    ~np.isfinite(column),
                    f"The term {term!r} is infinite or undefined",
                    remedy,
                )
        is_offset = np.array(
            [self.spec is not None and t.startswith("offset(") for t in term_of], bool
        )
        offset = matrix[:, is_offset].sum(1)
        kept = np.flatnonzero(~is_offset)
        term_columns: dict[str, list[int]] = {}
        for place, j in enumerate(kept.tolist()):
            term_columns.setdefault(term_of[j], []).append(place)
        learned = replace(
            self, spec=spec, columns=[names[j] for j in kept], term_columns=term_columns
        )
        return learned, matrix[:, kept] if is_offset.any() else matrix, offset

    def _materialise(self, frame: pd.DataFrame, context: Mapping[str, Any]) -> Any:
        assert self.spec is not None
        for factor in self.terms.expressions:
            tree = factor.tree
            if (
                factor.called == "offset"
                and isinstance(tree, ast.Call)
                and tree.args
                and is_categorical(factor.part(tree.args[0]).evaluate(frame, context))
            ):
                raise InputError(f"{factor.text} must be numeric.")
        folded = {python_name(n): frame[n] for n in frame if python_name(n) not in frame}
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                return self.spec.get_model_matrix(
                    frame.assign(**folded), context={**KNOWN_NAMES, **context}
                )
        except Exception as error:
            raise InputError(
                f"Cannot build the terms {self.terms.text!r}: {_first_line(error)}"
            ) from error
