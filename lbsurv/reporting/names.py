"""What a report calls the columns, their levels, the event and time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from lbsurv.errors import DataWarning, InputError, listed, plain_number, unknown, warn
from lbsurv.fitting.fit import FittedModel


@dataclass(frozen=True)
class Names:
    """The user's words for a report.

    The keys of `labels` are a column's name, or that and one of its levels. `term` is the covariate
    of interest.
    """

    labels: Mapping[Any, Any]
    time_unit: str | None
    term: str | None

    @classmethod
    def checked(cls, fits: Sequence[FittedModel], labels: Any, time_unit: Any, term: Any) -> Self:
        if not isinstance(labels, Mapping | None):
            raise InputError(
                "labels= must be a dict, as in {'drug': 'Therapy', ('drug', 0): 'none'}."
            )
        covariates = list(
            dict.fromkeys(name for fit in fits for name in fit.design.covariate_names)
        )
        if term is not None and term not in covariates:
            raise unknown("covariate for term=", term, covariates)

        def is_known(key: Any, fit: FittedModel) -> bool:
            name, *level = key if isinstance(key, tuple) and key else (key,)
            frame = fit.design.frame
            return name in frame.columns and (not level or frame[name].isin(level).any())

        stray = [key for key in labels or () if not any(is_known(key, fit) for fit in fits)]
        if stray:
            warn(
                f"The fit has no {listed(map(repr, stray))}, so that label is unused.", DataWarning
            )
        if term is None and len(covariates) == 1:
            term = covariates[0]
        return cls(labels or {}, None if time_unit is None else str(time_unit), term)

    def column(self, name: str) -> str:
        return str(self.labels.get(name, name))

    def level(self, name: str, value: Any, in_full: bool = False) -> str:
        plain = plain_number(value, 8) if isinstance(value, float) else value
        if in_full:
            plain = f"{self.column(name)} {plain}"
        return str(self.labels.get((name, value), plain))

    def event(self, fit: FittedModel) -> str:
        part = fit.design.specification.response.parts.get("event")
        used = fit.design.scope.uses([part] if part else [], fit.design.frame.columns)
        return next((self.column(name) for name in used if name in self.labels), "the event")

    def axis(self, time_name: str) -> str:
        name = self.labels.get(time_name, "Time" if self.time_unit else time_name)
        return f"{name} ({self.time_unit})" if self.time_unit else str(name)

    def moment(self, time: float) -> str:
        number = plain_number(time, 6)
        return f"{number} {self.time_unit}" if self.time_unit else f"time {number}"
