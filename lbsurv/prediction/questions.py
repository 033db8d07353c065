"""What a user asks of anything that predicts. A question is plain data, and any fitted model can
turn it into an `Estimand`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from lbsurv.argument_types import Data, Time, Times
from lbsurv.fitting.fit import FittedModel
from lbsurv.prediction import estimands
from lbsurv.prediction.estimands import Estimand
from lbsurv.prediction.populations import population_request, standardised
from lbsurv.prediction.quantities import Quantity
from lbsurv.prediction.rows import Scenario


class Question(Protocol):
    def estimand(self, model: FittedModel) -> Estimand: ...


@dataclass(frozen=True)
class AboutRows:
    """A quantity for each row of `newdata`, or else for each fitted row."""

    quantity: Quantity
    newdata: Data | None
    scenario: Scenario

    def estimand(self, model: FittedModel) -> Estimand:
        return estimands.for_rows(model, self.newdata, self.quantity, self.scenario)


@dataclass(frozen=True)
class AboutPopulation:
    """A quantity for a population, with a `variable` set to each of some `values`."""

    quantity: Quantity
    newdata: Data | None
    scenario: Scenario
    variable: str | None = None
    values: Sequence[Any] | None = None
    contrast: str | None = None
    since: Time | None = None

    def estimand(self, model: FittedModel) -> Estimand:
        request = population_request(model, self.quantity, self.since, self.scenario)
        return standardised(
            model, request, self.newdata, self.scenario, self.variable, self.values, self.contrast
        )


@dataclass(frozen=True)
class HazardRatio:
    newdata: Data | None
    reference: Data | None
    times: Times | None

    def estimand(self, model: FittedModel) -> Estimand:
        return estimands.hazard_ratio(model, self.newdata, self.reference, self.times)
