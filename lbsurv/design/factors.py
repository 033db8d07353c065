"""The values of a plain term's factors: numbers, or labels with their coding."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues

from lbsurv.caching import cached_property
from lbsurv.design import columns
from lbsurv.design.evaluation import Evaluator, States
from lbsurv.errors import InputError
from lbsurv.formula.expressions import Expression
from lbsurv.row_errors import refuse


@dataclass(frozen=True)
class ComputedFactor:
    """A factor's values: `numbers`, or else `labels` with the `coding` that C() chose.

    `unused` are the levels of a categorical column that no row has.
    """

    numbers: Any = None
    labels: pd.Series | None = None
    coding: Any = None
    # Levels that C() or hashed() asked for, whether or not they occur.
    declared: float = 0.0
    unused: tuple[Any, ...] = ()

    @property
    def is_one_column(self) -> bool:
        return type(self.numbers) is np.ndarray and self.numbers.ndim == 1

    @property
    def n_levels(self) -> float:
        return max(self.declared, 0 if self.labels is None else len(self.labels.cat.categories))

    @cached_property
    def longest_label(self) -> int:
        return 0 if self.labels is None else max(len(str(c)) for c in self.labels.cat.categories)

    def for_formulaic(self) -> Any:
        """Return the values in the form in which formulaic encodes them."""
        if self.labels is None:
            return self.numbers
        labels = self.labels.reset_index(drop=True)
        return labels if self.coding is None else FactorValues(labels, metadata=self.coding)


def value_of(factor: Expression, evaluator: Evaluator, states: States) -> ComputedFactor:
    """Evaluate a factor, and return its values as numbers or as labels."""
    index = evaluator.frame.index
    name = factor.text
    value = evaluator(factor, states)
    coding = None
    if columns.is_plain_number(value) and value.index is index:
        return ComputedFactor(np.asarray(value.values, float))
    if isinstance(value, FactorValues) and value.__formulaic_metadata__.encoder is not None:
        coding = value.__formulaic_metadata__
        value = value.__wrapped__
        if "hashed" in factor.calls and not coding.spans_intercept:
            declared = evaluator.transforms.declared.get(name, 0.0)
            return ComputedFactor(FactorValues(value, metadata=coding), declared=declared)
    if isinstance(value, dict) or np.ndim(value) == 2:
        return ComputedFactor(value)
    column = columns.as_column(getattr(value, "__wrapped__", value), name, index)
    kind = columns.kind_of(column)
    if coding is None and kind in "mM":
        raise InputError(
            f"The covariate {name!r} holds dates or durations. Turn it into a number first, "
            "for example with .dt.days or .dt.year."
        )
    if coding is None and kind != "O":
        return ComputedFactor(column.astype(float).to_numpy(float))
    if factor.called == "offset":
        raise InputError(f"{name} must be numeric.")
    labels = columns.as_labels(column, name, blanks=not evaluator.scope.version_1)
    remedy = "Give these rows a label, or drop them."
    refuse(index, labels.isna().to_numpy(), f"The term {name!r} is undefined", remedy)
    unused = []
    if columns.is_categorical(column):
        absent = column.cat.categories.difference(labels.cat.categories, sort=False)
        unused = [level for level in absent if str(level).strip()]
    declared = evaluator.transforms.declared.get(name, 0.0)
    return ComputedFactor(labels=labels, coding=coding, declared=declared, unused=tuple(unused))


def with_float_labels(
    factor: Expression, value: ComputedFactor, evaluator: Evaluator, labelled: Collection[str]
) -> ComputedFactor:
    """Return the value with levels that arithmetic made from whole numbers named as floats.

    An example is C(age // 10)[T.4.0]. `labelled` are the columns that the model also uses as
    labels, which do not count.
    """
    if value.labels is None or value.labels.cat.categories.dtype.kind != "i":
        return value
    frame = evaluator.frame
    read = evaluator.scope.uses([factor], frame.columns)
    numbers = [n for n in read if n not in labelled and columns.kind_of(frame[n]) == "i"]
    if not numbers:
        return value
    try:
        in_floats = frame[list(read)].astype(dict.fromkeys(numbers, float))
        other = value_of(factor, Evaluator(in_floats, evaluator.scope), {})
    except InputError:
        return value
    is_same = other.labels is not None and np.array_equal(other.labels, value.labels)
    return other if is_same else value
