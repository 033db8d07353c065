"""What a report asks of the result that it is about."""

from typing import Protocol

from lbsurv.prediction.predictors import ModelPredictor
from lbsurv.reporting.checks import Verdict
from lbsurv.reporting.formats import FitSummary


class Reportable(Protocol):
    """A fit or an average, as users hold it."""

    @property
    def _predictor(self) -> ModelPredictor: ...

    def summary(self) -> FitSummary: ...

    def _call(self) -> str:
        """The call that made it, as Python text."""

    def _check_of_maximum(self) -> Verdict:
        """Whether its maxima can be trusted."""
