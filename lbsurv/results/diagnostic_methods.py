"""The checks that a fit and an average both offer."""

from __future__ import annotations

from typing import Any

import pandas as pd

from lbsurv.diagnostics.concordance import concordance, longevity
from lbsurv.diagnostics.envelope import envelope
from lbsurv.diagnostics.extrapolation import extrapolate
from lbsurv.diagnostics.goodness import GoodnessOfFit, goodness_of_fit
from lbsurv.diagnostics.residuals import observed_residuals
from lbsurv.diagnostics.scores import score
from lbsurv.fitting.fit import FittedModel
from lbsurv.inference.linearity import linearity_tests
from lbsurv.inference.terms import term_edf
from lbsurv.results.diagnostics import Envelope


class DiagnosticMethods:
    """The residuals, scores and tests of fit that a fit and an average share."""

    _fit: FittedModel

    @property
    def n_events(self) -> int:
        """The number of failures, counting frequency weights."""
        return self._fit.n_events

    @property
    def n_dropped(self) -> int:
        """Rows left out for missing values, a weight of 0, or no time at risk."""
        return self._fit.design.n_dropped

    @property
    def edf(self) -> pd.Series:
        """Each term's effective degrees of freedom. Without a penalty, that is its columns."""
        return term_edf(self._fit)

    def test_linearity(self) -> pd.DataFrame:
        """For each continuous covariate, a test of a straight line against a smooth curve. An
        average is tested in its heaviest member."""
        return linearity_tests(self._fit)

    def residuals(self, kind: str = "deviance", *, seed: int = 0) -> pd.Series:
        """ "martingale", "deviance", "cox_snell", "quantile" or "standardized", for the rows used.

        With `id=` there is one for each subject, under its id. Quantile residuals of censored rows
        are drawn at random, from `seed`.
        """
        values = observed_residuals(self._fit, kind, seed)
        return pd.Series(values, self._fit.design.subject_index, name=kind)

    def envelope(
        self,
        kind: str = "deviance",
        n_sim: int = 199,
        level: float = 0.95,
        refit: bool = True,
        seed: int = 0,
        *,
        n_jobs: int | None = None,
    ) -> Envelope:
        """Sorted residuals against those of `n_sim` samples simulated from the fit and refitted."""
        values = envelope(self._fit, kind, n_sim, level, refit, seed, n_jobs)
        return Envelope(**vars(values))

    def goodness_of_fit(
        self, n_boot: int = 199, *, seed: int = 0, n_jobs: int | None = None
    ) -> GoodnessOfFit:
        """Information criteria and distances between cdfs; `n_boot=0` skips the bootstrap."""
        return goodness_of_fit(self._fit, n_boot, seed, n_jobs)

    def concordance(self) -> float:
        """Harrell's C for the predicted order of the rows that were fitted."""
        return concordance(self._fit.problem.lifetimes, longevity(self._fit))

    def score(self, newdata: Any = None) -> pd.Series:
        """How well the rows of `newdata`, which has the outcomes too, are predicted.

        `log_score` is the mean log-likelihood of a subject, and higher is better. `brier` is the
        squared error of survival, averaged up to the 90% quantile of the times, and lower is
        better. `concordance` is Harrell's C. A score that the data do not define is NaN.
        """
        return score(self._fit, newdata)

    def extrapolation(self, horizon: Any = None, newdata: Any = None) -> pd.DataFrame:
        """A frame of `rmst_in_follow_up`, and of `rmst` and `survival` at `horizon`.

        They are averaged over the fitted subjects or `newdata`. The default horizon is three times
        the follow-up.
        """
        return extrapolate(self._fit.to_compare, horizon, newdata).table
