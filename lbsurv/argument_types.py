"""Names for the kinds of value that the public functions accept.

They serve readers and type checkers only. The values themselves are checked where they are read.
"""

import datetime
import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Protocol, SupportsFloat, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lbsurv.families.family import Family


class _HasColumns(Protocol):
    """A frame of a library that narwhals reads, such as polars or Arrow."""

    @property
    def columns(self) -> Any: ...


class _ConvertsToPandas(Protocol):
    """A frame of any other library, which can turn itself into a pandas one."""

    def to_pandas(self) -> Any: ...


# A table: a frame, or a dict of columns. A Series, or a dict of single values, is one row.
Data: TypeAlias = pd.DataFrame | pd.Series | Mapping[Any, Any] | _HasColumns | _ConvertsToPandas

# One number, or an array of them in which None is a missing one.
Numbers: TypeAlias = SupportsFloat | Sequence[SupportsFloat | None] | ArrayLike
# One time: a number in the unit of the data, or a duration, which is counted in days.
Time: TypeAlias = SupportsFloat | datetime.timedelta | np.timedelta64
# One time, or an array of them.
Times: TypeAlias = Time | Sequence[Time | None] | ArrayLike
# The name of a column, or a value for each row. Some arguments also take one value for all rows.
Column: TypeAlias = str | Sequence[Any] | ArrayLike | Time
# One label or several, such as the levels of a covariate, states or causes.
Labels: TypeAlias = Hashable | Iterable[Hashable]

# A family, or its name in the catalogue.
FamilyLike: TypeAlias = str | Family
# A family, or a dict of arguments such as {"family": "weibull", "cure": True}.
Model: TypeAlias = FamilyLike | Mapping[str, Any]
# One model, a list of them, or a dict of them by name, by cause or by transition.
Models: TypeAlias = Model | Iterable[Model] | Mapping[Any, Model]

# A formula's right side, a value, or a lower and an upper bound, for some parameters by name.
Formulas: TypeAlias = Mapping[str, str] | pd.Series
NamedValues: TypeAlias = Mapping[str, float] | pd.Series
Bounds: TypeAlias = Mapping[str, Sequence[float | None]] | pd.Series
# Values of parameters: by name, or one for each in the order of `params`.
ParameterValues: TypeAlias = NamedValues | Numbers
# The frame that `sample_params` returns, some of its rows, or one draw.
Draws: TypeAlias = pd.DataFrame | pd.Series | Mapping[Any, Any] | Numbers
# Linear hypotheses: text such as "drug = 0", a matrix R for R b = 0, or (R, q) for R b = q.
Hypotheses: TypeAlias = str | Sequence[str] | Numbers | tuple[Numbers, Numbers]

FilePath: TypeAlias = str | os.PathLike[str]
