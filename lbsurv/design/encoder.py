"""From terms to a matrix, the same way for fitting and predicting.

formulaic codes the factors and multiplies them out. It gets their computed values under private
names, and never sees a user's text or frame.
"""

import itertools
import math
import re
from collections.abc import Collection, Sequence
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
from lbsurv.design.temperatures import Ranges, doubts_on_new, temperature_ranges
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
_ALIAS = "\ufdd0{}\ufdd1"
_ALIAS_PATTERN = re.compile("\ufdd0([0-9]+)\ufdd1")


def _check_size(terms: Terms, values: dict[Expression, ComputedFactor], n_rows: int) -> None:
    """Refuse a design that would be too large, and charge the budget, before it is built.

    A term spans the products of its numeric factors with any subset of its categorical ones.
    """
    is_within_caps = len(terms.terms) <= min(MOST_COLUMNS, MOST_CELLS / max(n_rows, 1))
    if is_within_caps and all(value.is_one_column for value in values.values()):
        budget.spend(sum(map(len, terms.terms)) * n_rows * budget.COMPUTED_CELL, "design")
        budget.spend_on_columns(n_rows, len(terms.terms), budget.STORED_CELL, "design")
        return
    spanned: set[frozenset[Expression]] = set()
    n_columns = 0.0
    for term in terms.terms:
        factors = factors_of(term)
        name = shortened(term_name(term))
        categorical = [f for f in factors if values[f].labels is not None]
        numeric = [f for f in factors if values[f].labels is None]
        width = math.prod(
            float(max(values[f].n_levels, width_of(values[f].numbers), 1)) for f in numeric
        )
        n_combinations = math.prod(float(values[f].n_levels) for f in categorical)
        check_design_size(n_rows, width * n_combinations, name)

        n_columns_before = n_columns
        n_new_subsets = 0
        for size in range(len(categorical) + 1):
            for subset in itertools.combinations(categorical, size):
                product = frozenset([*numeric, *subset])
                if product not in spanned:
                    spanned.add(product)
                    n_new_subsets += 1
                    n_columns += width * math.prod(values[f].n_levels - 1 for f in subset)
        check_design_size(n_rows, n_columns, name)

        # formulaic simplifies the subsets that are new in about the cube of their number.
        steps = 2 ** len(categorical) * 10 + n_new_subsets**3 / 40
        name_length = sum(len(f.text) + values[f].longest_label for f in factors)
        cells = (n_columns - n_columns_before) * (name_length + n_rows * len(term))
        budget.spend(steps * budget.PYTHON_STEP + cells * budget.COMPUTED_CELL, "design")
    budget.spend_on_columns(n_rows, n_columns, budget.STORED_CELL, "design")


def _factor_name(factor: Expression | str) -> str:
    """Return a factor's text, in backticks if it is a column that would read as an interaction."""
    if isinstance(factor, str):
        return factor
    if factor.is_column and ":" in factor.text:
        return f"`{factor.text}`"
    return factor.text


def term_name(term: Term) -> str:
    """Return the name by which users know a term, such as "age:sex"."""
    if term == ("1",):
        return INTERCEPT
    return ":".join(map(_factor_name, term))


def _check_finite(matrix: Array, term_of_column: Sequence[Term], index: pd.Index) -> None:
    """Refuse the first term that has an infinite or undefined value, naming its rows."""
    if np.isfinite(matrix.sum()):
        return
    for term, column in zip(term_of_column, matrix.T, strict=True):
        what = f"The term {term_name(term)!r} is infinite or undefined"
        remedy = "Correct these values, or use a transform that is defined for them."
        refuse(index, ~np.isfinite(column), what, remedy)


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
    temperatures: Ranges = field(default_factory=dict)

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
        """Learn the terms from the rows to fit. Return the encoder, the matrix and the offset.

        `labelled` are the columns that the model uses as labels.
        """
        evaluator = Evaluator(frame, scope)
        states: dict[Expression, States] = {factor: {} for factor in terms.expressions}
        encoder = cls(terms, states, levels={}, examples={}, notes=[])
        values = {}
        width = 0
        for factor in terms.factors:
            value = value_of(factor, evaluator, states[factor])
            value = with_float_labels(factor, value, evaluator, labelled)
            values[factor] = value
            width += width_of(value.numbers)
            check_design_size(len(frame), width, factor.text)
            encoder._record_levels(factor, value, evaluator)
        _check_size(terms, values, len(frame))
        encoder, matrix, offset = encoder._build(values, evaluator)
        encoder = encoder._learn_parts(evaluator, lifetimes, weights)
        encoder = replace(encoder, temperatures=temperature_ranges(terms, evaluator))
        return encoder, encoder._with_parts(matrix, evaluator), offset

    def _record_levels(
        self, factor: Expression, value: ComputedFactor, evaluator: Evaluator
    ) -> None:
        """Add a factor to `levels` and `examples` if it is categorical, and note unused levels."""
        if value.labels is None:
            return
        categories = value.labels.cat.categories
        budget.spend(len(categories) * budget.PYTHON_STEP, f"term {factor.text!r}")
        if len(categories) == 1:
            raise InputError(
                f"{factor.text!r} has the one level {categories.tolist()[0]!r} in all rows used; "
                "remove it."
            )
        first_rows = np.unique(value.labels.cat.codes, return_index=True)[1]
        self.levels[factor] = value.labels.dtype
        self.examples[factor.text] = dict(zip(categories, first_rows.tolist(), strict=True))
        if value.unused:
            used_columns = evaluator.scope.uses([factor], evaluator.frame.columns)
            name = next(iter(used_columns), factor.text)
            text = f"Levels of {name} with no rows are left out: {listed(value.unused)}."
            self.notes.append(Note("unused_levels", text))

    def _learn_parts(
        self, evaluator: Evaluator, lifetimes: Lifetimes, weights: Weights
    ) -> "Encoder":
        """Return the encoder with the penalised terms' columns after its plain ones."""
        weight = lifetimes.weight
        units = weight
        if weights.divisor is not None:
            units = weights.units(weight)
        elif self.terms.penalised and not weights.are_whole:
            # The parts count rows and events, for which such weights have no scale of their own.
            weight = weight / weight.mean()
            units = weight

        n_rows = len(evaluator.frame)
        names = list(self.columns)
        term_columns = dict(self.term_columns)
        parts = []
        for term in self.terms.penalised:
            start = len(names)
            for covariate in term.covariates:
                column = read_covariate(covariate, evaluator, self.states[covariate])
                n_events = float(weight @ lifetimes.event)
                part = learn_part(term, covariate, column, weight, units, n_events)
                parts.append(part)
                names += part.columns
                check_design_size(n_rows, len(names), shortened(term.text))
            budget.spend_on_columns(n_rows, len(names) - start, budget.STORED_CELL, "design")
            term_columns[term.text] = list(range(start, len(names)))
        return replace(self, columns=names, term_columns=term_columns, parts=parts)

    def _new_value(self, factor: Expression, evaluator: Evaluator) -> ComputedFactor:
        """Return a factor's values on new rows, with any labels coded as in the fit."""
        value = value_of(factor, evaluator, dict(self.states[factor]))
        if (value.labels is None) == (factor in self.levels):
            kind = "labels" if value.labels is None else "numbers"
            raise InputError(f"The term {factor.text!r} must give {kind}, as it did in the fit.")
        if value.labels is None:
            return value
        labels = columns.in_categories(value.labels, self.levels[factor], repr(factor.text))
        return replace(value, labels=labels)

    def encode(self, frame: pd.DataFrame, scope: Scope) -> tuple[Array, Array]:
        """Return the design matrix (rows, columns) and the offset (rows,) of new rows."""
        evaluator = Evaluator(frame, scope)
        values = {factor: self._new_value(factor, evaluator) for factor in self.terms.factors}
        _, matrix, offset = self._build(values, evaluator)
        return self._with_parts(matrix, evaluator), offset

    def _with_parts(self, plain: Array, evaluator: Evaluator) -> Array:
        """Return the matrix of the plain terms with the penalised terms' columns appended."""
        matrices = [part.encode(self.read(part, evaluator)) for part in self.used_parts]
        if not matrices:
            return plain
        return np.vstack([plain.T, *(matrix.T for matrix in matrices)]).T

    def doubts_about(self, frame: pd.DataFrame, scope: Scope) -> list[Note]:
        """Return notes on new rows with an unseen level of a penalised factor, or a far
        temperature."""
        evaluator = Evaluator(frame, scope)
        factors = [part for part in self.parts if isinstance(part, Factor)]
        doubts = [part.doubt_about(self.read(part, evaluator)) for part in factors]
        ranges = temperature_ranges(self.terms, evaluator)
        return [*filter(None, doubts), *doubts_on_new(ranges, self.temperatures)]

    def read(self, part: Part, evaluator: Evaluator) -> pd.Series:
        """Return a part's covariate on the evaluator's rows, with transforms as they were
        learned."""
        return read_covariate(part.covariate, evaluator, dict(self.states[part.covariate]))

    @property
    def used_parts(self) -> list[Part]:
        return [part for part in self.parts if part.columns]

    @property
    def covariates(self) -> list[Expression]:
        """The expressions that are evaluated on new rows."""
        return [*self.terms.factors, *(part.covariate for part in self.used_parts)]

    @cached_property
    def priors(self) -> dict[str, Prior]:
        """The prior of each penalised column, by its name."""
        return {name: prior for part in self.parts for name, prior in part.columns.items() if prior}

    @cached_property
    def is_penalised(self) -> Array:
        return np.array([name in self.priors for name in self.columns], bool)

    @property
    def plain_columns(self) -> list[str]:
        """The columns of the terms other than s(), ridge() and auto(), which come first."""
        return self.columns[: len(self.columns) - sum(len(part.columns) for part in self.parts)]

    def _build(
        self, values: dict[Expression, ComputedFactor], evaluator: Evaluator
    ) -> tuple["Encoder", Array, Array]:
        """Return the encoder with the plain terms' columns named, their matrix, and the offset."""
        terms = self.terms.terms
        index = evaluator.frame.index
        has_no_interaction = all(len(term) == 1 for term in terms)
        if has_no_interaction and all(value.is_one_column for value in values.values()):
            spec = None
            matrix, names = self._numeric_matrix(values, len(index))
            term_of_column = terms
        else:
            spec, matrix, names = self._materialise(values, len(index))
            term_of_column = [
                term
                for term, structure in zip(terms, spec.structure, strict=True)
                for _ in structure.columns
            ]
        _check_finite(matrix, term_of_column, index)

        in_offset = np.array([is_offset(term) for term in term_of_column], bool)
        kept = np.flatnonzero(~in_offset)
        term_columns: dict[str, list[int]] = {}
        for place, j in enumerate(kept.tolist()):
            term_columns.setdefault(term_name(term_of_column[j]), []).append(place)
        learned = replace(
            self, spec=spec, columns=[names[j] for j in kept], term_columns=term_columns
        )

        offset = matrix[:, in_offset].sum(1)
        for call in self.terms.eyring_calls(evaluator.scope):
            value = values[call] if call in values else value_of(call, evaluator, {})
            offset = offset + eyring_offset(value.numbers)
        if in_offset.any():
            matrix = matrix[:, kept]
        return learned, matrix, offset

    def _numeric_matrix(
        self, values: dict[Expression, ComputedFactor], n_rows: int
    ) -> tuple[Array, list[str]]:
        """Return the matrix and names of terms that are each one number, without formulaic."""
        matrix = np.ones((len(self.terms.terms), n_rows)).T
        names = []
        for j, (factor,) in enumerate(self.terms.terms):
            if isinstance(factor, Expression):
                matrix[:, j] = values[factor].numbers
                names.append(factor.text)
            else:
                names.append(INTERCEPT)
        return matrix, names

    @np.errstate(all="ignore")
    def _materialise(
        self, values: dict[Expression, ComputedFactor], n_rows: int
    ) -> tuple[ModelSpec, Array, list[str]]:
        """Have formulaic code and multiply the factors. Return its spec, the matrix and names."""
        factors = self.terms.factors
        aliases = {factor: _ALIAS.format(number) for number, factor in enumerate(factors)}

        def private(factor: Expression | str) -> types.Factor:
            if isinstance(factor, str):
                return types.Factor(factor, eval_method="literal")
            return types.Factor(aliases[factor], eval_method="lookup")

        def without_aliases(text: str) -> str:
            return _ALIAS_PATTERN.sub(lambda match: factors[int(match[1])].text, text)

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
            reason = without_aliases(str(error)).split("\n")[0]
            raise InputError(
                f"Cannot build the terms {shortened(self.terms.text)!r}: {reason}"
            ) from error
        names = [without_aliases(name) for name in built.model_spec.column_names]
        return built.model_spec, matrix, names

    def row_dependent_term(self, frame: pd.DataFrame, scope: Scope) -> str | None:
        """Return a term such as I(x - x.mean()), which would mean something else on new rows.

        A few fitted rows are evaluated again, each without the others. If all keep their values,
        the result is None.
        """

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
            together = value_on(factor, read)
            for row in _rows_to_test(read):
                try:
                    alone = value_on(factor, read.iloc[[row, row]])[0]
                except InputError:
                    return factor.text
                if alone.shape != together[row].shape:
                    return factor.text
                if not np.allclose(alone, together[row], rtol=1e-8, atol=1e-10):
                    return factor.text
        return None


def _comparable(value: ComputedFactor) -> Array:
    """Return a factor's values as numbers: codes (rows,), or a matrix (rows, columns)."""
    if value.labels is not None:
        return value.labels.cat.codes.to_numpy()
    arrays = list(value.numbers.values()) if isinstance(value.numbers, dict) else [value.numbers]
    return np.column_stack(arrays).astype(float)


def _rows_to_test(frame: pd.DataFrame) -> set[int]:
    """Return the positions of the rows that are likeliest to show a dependence on other rows.

    They are the first and the last, and for each column its extremes, its median, its rarest value
    and a missing one.
    """
    rows = {0, len(frame) - 1}
    for name in frame:
        codes = pd.factorize(frame[name], sort=frame[name].dtype != object)[0]
        order = np.argsort(codes, kind="stable")
        # A missing value has the code -1, so it sorts first, and the least value has the code 0.
        first, middle, last = order[[0, len(order) // 2, -1]]
        least = np.argmax(codes == 0)
        rarest = np.argmin(np.bincount(codes + 1)[codes + 1])
        rows |= {int(row) for row in (first, middle, last, least, rarest)}
    return rows
