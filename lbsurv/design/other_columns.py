"""The columns of the fitted rows that the model does not use, but that a life table may."""

from dataclasses import dataclass
from typing import Any, Self

import pandas as pd

from lbsurv.numerics.autodiff import Array


@dataclass(frozen=True)
class OtherColumns:
    """A copy of those columns, such as age, sex and year, or else nothing.

    They may identify patients, and files are shared, so they are neither saved nor pickled.
    """

    table: pd.DataFrame | None = None

    @classmethod
    def of(cls, table: pd.DataFrame, rows: Array | slice = slice(None)) -> Self:
        """Keep some rows of a table, without any column whose name is repeated.

        The used columns are kept too, since an average's members each use only some of them.
        """
        return cls(table.iloc[rows, ~table.columns.duplicated(keep=False)].copy())

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def take(self, rows: Array) -> Self:
        return self if self.table is None else type(self)(self.table.iloc[rows])

    def added_to(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return a frame of the same rows with these columns too, unless it has them already."""
        if self.table is None:
            return frame
        added = self.table.drop(columns=frame.columns, errors="ignore")
        return pd.concat([frame, added.set_axis(frame.index)], axis=1)
