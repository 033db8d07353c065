"""From terms to a matrix, the same way for fitting and predicting.

formulaic codes the factors and multiplies them out. It gets their computed values under private
names, and never sees a user's text or frame.
"""

import itertools
import math
import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.parser import types

from lbsurv.caching import cached_property
from lbsurv.design import columns
from lbsurv.design.covariates import INTERCEPT, Prior
from lbsurv.design.evaluation import Evaluator, States
from lbsurv.design.factors import ComputedFactor, value_of, with_float_labels
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.design.parts import Factor, Part, learn_part, read_covariate
from lbsurv.design.weights import Weights
from lbsurv.errors import InputError, listed, pass_on_interruption, shortened
from lbsurv.formula import budget
from lbsurv.formula.caps import MOST_CELLS, MOST_COLUMNS, check_design_size
from lbsurv.formula.expressions import Expression
from lbsurv.formula.operators import Term, factors_of
from lbsurv.formula.scope import Scope
from lbsurv.formula.stresses import eyring_offset
from lbsurv.formula.terms import Terms, is_offset
from lbsurv.formula.transforms import width_of
from lbsurv.notes import Note
from lbsurv.numerics.autodiff import Array
from lbsurv.row_errors import refuse

# Noncharacters, which Unicode keeps for internal use, set the private names apart from labels.
_ALIAS, _ALIASES = "\ufdd0{}\ufdd1", re.compile("\ufdd0([0-9]+)\ufdd1")


def _check_size(terms: Terms, values: dict[Expression, ComputedFactor], n_rows: int) -> None:
    """A term spans the products of its numeric factors with any subset of its categorical ones."""
    fits, what = len(terms.terms) <= min(MOST_COLUMNS, MOST_CELLS / max(n_rows, 1)), "design"
    if fits and all(value.is_one_column for value in values.values()):
        budget.spend(sum(map(len, terms.terms)) * n_rows * budget.COMPUTED_CELL, what)
        budget.spend_on_columns(n_rows, len(terms.terms), budget.STORED_CELL, what)
        return
    spanned: dict[frozenset[Expression], float] = {}
    total = 0.0
    for term in terms.terms:
        factors, name = factors_of(term), shortened(term_name(term))
        categorical = [f for f in factors if values[f].labels is not None]
        numeric = [f for f in factors if values[f].labels is None]
        width = math.prod(
            float(max(values[f].n_levels, width_of(values[f].numbers), 1)) for f in numeric
        )
        check_design_size(
            n_rows, width * math.prod(float(values[f].n_levels) for f in categorical), name
        )
        # formulaic simplifies the subsets that are new in about the cube of their number.
        before, n_spanned = total, len(spanned)
        for size in range(len(categorical) + 1):
            for subset in itertools.combinations(categorical, size):
                if (key := frozenset([*numeric, *subset])) not in spanned:
                    spanned[key] = width * math.prod(values[f].n_levels - 1 for f in subset)
                    total += spanned[key]
        check_design_size(n_rows, total, name)
        steps = 2 ** len(categorical) * 10 + (len(spanned) - n_spanned) ** 3 / 40
        name_length = sum(len(f.text) + values[f].longest_label for f in factors)
        cells = (total - before) * (name_length + n_rows * len(term))
        budget.spend(steps * budget.PYTHON_STEP + cells * budget.COMPUTED_CELL, what)
    budget.spend_on_columns(n_rows, total, budget.STORED_CELL, what)


def term_name(term: Term) -> str:
    names = [
        f if isinstance(f, str) else f"`{f.text}`" if f.is_column and ":" in f.text else f.text
        for f in term
    ]
    return INTERCEPT if term == ("1",) else ":".join(names)


@dataclass(frozen=True)
class Encoder:
    """Terms, with what they learned from the data that were fitted.

    `levels` has the labels of each categorical factor, and `examples` a fitted row with each.
    `parts` are the covariates of the penalised terms.
    """

    terms: Terms
    states: dict[Expression, States]
    levels: dict[Expression, pd.CategoricalDtype]
    examples: dict[str, dict[Any, int]]
    notes: list[Note]
    spec: ModelSpec | None = None
    columns: list[str] = field(default_factory=list)
    term_columns: dict[str, list[int]] = field(default_factory=dict)
    parts: list[Part] = field(default_factory=list)

    @classmethod
    def learn(
        cls,
        terms: Terms,
        frame: pd.DataFrame,
        scope: Scope,
        labelled: Collection[str],
        lifetimes: Lifetimes,
        weights: Weights,
    ) -> tuple["Encoder", Array, Array]:
        """The encoder, the design matrix and the offset."""
        evaluator, values = Evaluator(frame, scope), {}
        states: dict[Expression, States] = {factor: {} for factor in terms.expressions}
        levels, examples, notes, width = {}, {}, [], 0
        for factor in terms.factors:
            value = value_of(factor, evaluator, states[factor])
            values[factor] = value = with_float_labels(factor, value, evaluator, labelled)
            width += width_of(value.numbers)
            check_design_size(len(frame), width, factor.text)
            if value.labels is None:
                continue
            found = value.labels.cat.categories
            budget.spend(len(found) * budget.PYTHON_STEP, f"term {factor.text!r}")
            if len(found) == 1:
                raise InputError(
                    f"{factor.text!r} has the one level {found.tolist()[0]!r} in all rows used; "
                    "remove it."
                )
            first = np.unique(value.labels.cat.codes, return_index=True)[1]
            levels[factor] = value.labels.dtype
            examples[factor.text] = dict(zip(found, first.tolist(), strict=True))
            if value.unused:
                name = next(iter(scope.uses([factor], frame.columns)), factor.text)
                text = f"Levels of {name} with no rows are left out: {listed(value.unused)}."
                notes.append(Note("unused_levels", text))
        _check_size(terms, values, len(frame))
        plain, matrix, offset = cls(terms, states, levels, examples, notes)._build(
            values, evaluator
        )
        names, term_columns, parts = list(plain.columns), dict(plain.term_columns), []
        weight = units = lifetimes.weight
        if weights.divisor is not None:
            units = weights.units(weight)
        elif terms.penalised and not weights.are_whole:
            # The parts count rows and events, for which such weights have no scale of their own.
            weight = units = weight / weight.mean()
        for term in terms.penalised:
            start = len(names)
            for covariate in term.covariates:
                column = read_covariate(covariate, evaluator, states[covariate])
                parts.append(
                    learn_part(
                        term, covariate, column, weight, units, float(weight @ lifetimes.event)
                    )
                )
                names += parts[-1].columns
                check_design_size(len(frame), len(names), shortened(term.text))
            budget.spend_on_columns(len(frame), len(names) - start, budget.STORED_CELL, "design")
            term_columns[term.text] = list(range(start, len(names)))
        whole = replace(plain, columns=names, term_columns=term_columns, parts=parts)
        return whole, whole._with_parts(matrix, evaluator), offset

    def _new_value(self, factor: Expression, evaluator: Evaluator) -> ComputedFactor:
        value = value_of(factor, evaluator, dict(self.states[factor]))
        if (value.labels is None) == (factor in self.levels):
            kind = "labels" if value.labels is None else "numbers"
            raise InputError(f"The term {factor.text!r} must give {kind}, as it did in the fit.")
        if value.labels is None:
            return value
        return replace(
            value,
            labels=columns.in_categories(value.labels, self.levels[factor], repr(factor.text)),
        )

    def encode(self, frame: pd.DataFrame, scope: Scope) -> tuple[Array, Array]:
        evaluator = Evaluator(frame, scope)
        values = {factor: self._new_value(factor, evaluator) for factor in self.terms.factors}
        matrix, offset = self._build(values, evaluator)[1:]
        return self._with_parts(matrix, evaluator), offset

    def _with_parts(self, plain: Array, evaluator: Evaluator) -> Array:
        own = [part.encode(self.read(part, evaluator)) for part in self.used_parts]
        return np.vstack([plain.T, *(columns.T for columns in own)]).T if own else plain

    def doubts_about(self, frame: pd.DataFrame, scope: Scope) -> list[Note]:
        """Notes on new rows that are encoded by a guess."""
        evaluator = Evaluator(frame, scope)
        factors = [part for part in self.parts if isinstance(part, Factor)]
        return [
            doubt for part in factors if (doubt := part.doubt_about(self.read(part, evaluator)))
        ]

    def read(self, part: Part, evaluator: Evaluator) -> pd.Series:
        return read_covariate(part.covariate, evaluator, dict(self.states[part.covariate]))

    @property
    def used_parts(self) -> list[Part]:
        return [part for part in self.parts if part.columns]

    @property
    def covariates(self) -> list[Expression]:
        """All that is read from new rows."""
        return [*self.terms.factors, *(part.covariate for part in self.used_parts)]

    @cached_property
    def priors(self) -> dict[str, Prior]:
        """By column, for those that have one."""
        return {name: p for part in self.parts for name, p in part.columns.items() if p}

    @cached_property
    def is_penalised(self) -> Array:
        return np.array([name in self.priors for name in self.columns], bool)

    @property
    def plain_columns(self) -> list[str]:
        """Those of the terms other than s(), ridge() and auto(), which come first."""
        return self.columns[: len(self.columns) - sum(len(part.columns) for part in self.parts)]

    def _build(
        self, values: dict[Expression, ComputedFactor], evaluator: Evaluator
    ) -> tuple["Encoder", Array, Array]:
        terms, spec, index = self.terms.terms, None, evaluator.frame.index
        if all(len(term) == 1 for term in terms) and all(v.is_one_column for v in values.values()):
            matrix, term_of = np.ones((len(terms), len(index))).T, terms
            names = [
                factor.text if isinstance(factor, Expression) else INTERCEPT for (factor,) in terms
            ]
            for j, (factor,) in enumerate(terms):
                if isinstance(factor, Expression):
                    matrix[:, j] = values[factor].numbers
        else:
            spec, matrix, names = self._materialise(values, len(index))
            term_of = [
                t for t, part in zip(terms, spec.structure, strict=True) for _ in part.columns
            ]
        if not np.isfinite(matrix.sum()):
            for term, column in zip(term_of, matrix.T, strict=True):
                what = f"The term {term_name(term)!r} is infinite or undefined"
                remedy = "Correct these values, or use a transform that is defined for them."
                refuse(index, ~np.isfinite(column), what, remedy)
        offsets = np.array([is_offset(term) for term in term_of], bool)
        kept = np.flatnonzero(~offsets)
        term_columns: dict[str, list[int]] = {}
        for place, j in enumerate(kept.tolist()):
            term_columns.setdefault(term_name(term_of[j]), []).append(place)
        learned = replace(
            self, spec=spec, columns=[names[j] for j in kept], term_columns=term_columns
        )
        offset = matrix[:, offsets].sum(1)
        for call in self.terms.eyring_calls(evaluator.scope):
            offset = offset + eyring_offset(
                (values.get(call) or value_of(call, evaluator, {})).numbers
            )
        return learned, matrix[:, kept] if offsets.any() else matrix, offset

    @np.errstate(all="ignore")
    def _materialise(
        self, values: dict[Expression, ComputedFactor], n_rows: int
    ) -> tuple[Any, Array, list[str]]:
        factors = self.terms.factors
        aliases = {factor: _ALIAS.format(number) for number, factor in enumerate(factors)}

        def private(factor: Expression | str) -> types.Factor:
            if isinstance(factor, str):
                return types.Factor(factor, eval_method="literal")
            return types.Factor(aliases[factor], eval_method="lookup")

        try:
            spec = self.spec or ModelSpec(
                formula=SimpleFormula([types.Term(map(private, t)) for t in self.terms.terms]),
                na_action="ignore",
                output="numpy",
            )
            built = spec.get_model_matrix(
                pd.DataFrame(index=pd.RangeIndex(n_rows)),
                context={aliases[f]: value.for_formulaic() for f, value in values.items()},
            )
            matrix = np.asarray(built, float)
            if matrix.shape != (n_rows, len(built.model_spec.column_names)):
                raise ValueError(f"each must give one value for each of the {n_rows} rows")
        except Exception as error:
            pass_on_interruption(error)
            reason = _ALIASES.sub(lambda m: factors[int(m[1])].text, str(error)).split("\n")[0]
            raise InputError(
                f"Cannot build the terms {shortened(self.terms.text)!r}: {reason}"
            ) from error
        names = [
            _ALIASES.sub(lambda m: factors[int(m[1])].text, name)
            for name in built.model_spec.column_names
        ]
        return built.model_spec, matrix, names

    def row_dependent_term(self, frame: pd.DataFrame, scope: Scope) -> str | None:
        """A term such as I(x - x.mean()), which would mean something else on new rows."""

        def value_on(factor: Expression, rows: pd.DataFrame) -> Array:
            evaluator = Evaluator(rows, scope)
            if factor in self.terms.factors:
                return _comparable(self._new_value(factor, evaluator))
            part = next(part for part in self.parts if part.covariate == factor)
            return part.encode(self.read(part, evaluator))

        for factor in self.covariates:
            if factor.is_column:
                continue
            read = frame[list(scope.uses([factor], frame.columns))]
            whole = value_on(factor, read)
            for row in _telling_rows(read):
                try:
                    again = value_on(factor, read.iloc[[row, row]])[0]
                except InputError:
                    return factor.text
                if again.shape != whole[row].shape or not np.allclose(
                    again, whole[row], 1e-8, 1e-10
                ):
                    return factor.text
        return None


def _comparable(value: ComputedFactor) -> Array:
    if value.labels is not None:
        return value.labels.cat.codes.to_numpy()
    is_many = isinstance(value.numbers, dict)
    return np.column_stack(list(value.numbers.values()) if is_many else [value.numbers]).astype(
        float
    )


def _telling_rows(frame: pd.DataFrame) -> set[int]:
    """Both ends, and for each column its extremes, its middle, its rarest value and a gap."""
    rows: set[Any] = {0, len(frame) - 1}
    for name in frame:
        codes = pd.factorize(frame[name], sort=frame[name].dtype != object)[0]
        order = np.argsort(codes, kind="stable")
        rows |= {
            *order[[0, len(order) // 2, -1]],
            np.argmax(codes == 0),
            np.argmin(np.bincount(codes + 1)[codes + 1]),
        }
    return {int(row) for row in rows}
