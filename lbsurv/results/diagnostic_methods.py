"""The checks that a fit and an average both offer."""

from __future__ import annotations

import pandas as pd

from lbsurv.argument_types import Data, Time
from lbsurv.diagnostics.concordance import concordance, predicted_life_order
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
        """The number of failures. If the weights are counts, a row counts as that many."""
        return self._fit.n_events

    @property
    def n_dropped(self) -> int:
        """The number of rows left out for missing values, a weight of 0, or no time at risk."""
        return self._fit.design.n_dropped

    @property
    def edf(self) -> pd.Series:
        """Each term's effective degrees of freedom; without a penalty, its number of columns."""
        return term_edf(self._fit)

    def test_linearity(self) -> pd.DataFrame:
        """Test each continuous covariate's straight line against a smooth curve.

        These are score tests. A term that may curve already is tested for its curved part. An
        average is tested in its heaviest member.

        Returns
        -------
        DataFrame
            A row for each such term, with `statistic`, `df` and `pvalue`. A small p-value suggests
            writing `s(x)` in the formula.

        Raises
        ------
        InputError
            If the fit is degenerate or failed.
        """
        return linearity_tests(self._fit)

    def residuals(self, kind: str = "deviance", *, seed: int = 0) -> pd.Series:
        """Return the residuals of the rows that were fitted.

        Parameters
        ----------
        kind : str, default "deviance"
            With d for the event indicator, and H for the fitted cumulative hazard from entry to the
            observed time:

            - "cox_snell": H; for a failure within an interval, its expectation there.
            - "martingale": m = d - H.
            - "deviance": sign(m) sqrt(-2 (m + d log H)).
            - "quantile": the normal quantile of 1 - exp(-H), drawn at random for a censored row.
            - "standardized": (log t - location) / sigma.
        seed : int, default 0
            The seed for the quantile residuals.

        Returns
        -------
        Series
            A value for each row used, under its label. With `id=` there is one for each subject,
            under its id.

        See Also
        --------
        envelope : Judge the residuals against simulated ones.

        Examples
        --------
        >>> import lbsurv
        >>> trial = lbsurv.datasets.load("breast_cancer")
        >>> res = lbsurv.fit("Surv(time, cens) ~ drug", trial, "weibull")
        >>> res.residuals("martingale").head(3).round(2).tolist()
        [0.13, 0.32, 0.82]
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
        """Set the sorted residuals against those of samples simulated from the fit.

        Each sample is censored as the data were. The p-value ranks the data's distance from the
        model among those of the samples, and is the same for every `kind`.

        Parameters
        ----------
        kind : str, default "deviance"
            The kind of residual, as in `residuals`.
        n_sim : int, default 199
            The number of simulated samples.
        level : float, default 0.95
            The pointwise level of the band.
        refit : bool, default True
            Whether to refit each sample. That is slower, but allows for the parameters having been
            estimated.
        seed : int, default 0
            The seed of the random numbers.
        n_jobs : int, optional
            The number of workers, as in joblib. The result does not depend on it.

        Returns
        -------
        Envelope
            It has `pvalue`, `plot()`, and a `table` of `theoretical`, `observed`, `lower`, `median`
            and `upper`.
        """
        values = envelope(self._fit, kind, n_sim, level, refit, seed, n_jobs)
        return Envelope(**vars(values))

    def goodness_of_fit(
        self, n_boot: int = 199, *, seed: int = 0, n_jobs: int | None = None
    ) -> GoodnessOfFit:
        """Measure the distance between the fitted and the observed distribution.

        The Kolmogorov-Smirnov, Cramer-von Mises and Anderson-Darling statistics compare the fitted
        probabilities with the uniform distribution, through their Kaplan-Meier curve under
        censoring. Complete data also get Chen and Balakrishnan's W* and A*, in the rows `w_star`
        and `a_star`.

        Parameters
        ----------
        n_boot : int, default 199
            The number of parametric bootstrap samples for the p-values. 0 skips the bootstrap.
        seed : int, default 0
            The seed of the random numbers.
        n_jobs : int, optional
            The number of workers, as in joblib. The result does not depend on it.

        Returns
        -------
        GoodnessOfFit
            Its `table` has `statistic`, `p_plain` and `p_bootstrap`, and its `criteria` are the
            information criteria. `p_plain` takes the parameters as known, so it is too large, and
            it exists only for complete data.

        Raises
        ------
        InputError
            If the data are left- or interval-censored.
        """
        return goodness_of_fit(self._fit, n_boot, seed, n_jobs)

    def concordance(self) -> float:
        """Return Harrell's C for the rows that were fitted.

        Returns
        -------
        float
            Among the pairs whose order of failure is known, the share that the model puts in that
            order. Chance gives 0.5.

        See Also
        --------
        score : The same measure, and others, for new rows.
        """
        return concordance(self._fit.problem.lifetimes, predicted_life_order(self._fit))

    def score(self, newdata: Data | None = None) -> pd.Series:
        """Measure how well the model predicts some rows.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            The rows, with their outcomes as well as their covariates. By default they are the
            fitted rows, which flatters the model.

        Returns
        -------
        Series
            Three scores, with NaN for one that the data do not define:

            - `log_score`: the mean log-likelihood of a subject. Higher is better.
            - `brier`: the squared error of predicted survival, averaged up to the 90% quantile of
              the times. Lower is better.
            - `concordance`: Harrell's C.

        Examples
        --------
        >>> import lbsurv
        >>> trial = lbsurv.datasets.load("breast_cancer")
        >>> res = lbsurv.fit("Surv(time, cens) ~ drug + log(pnodes)", trial[::2], "weibull")
        >>> res.score(trial[1::2]).round(2).to_dict()
        {'log_score': -3.65, 'brier': 0.16, 'concordance': 0.65}
        """
        return score(self._fit, newdata)

    def extrapolation(
        self, horizon: Time | None = None, newdata: Data | None = None
    ) -> pd.DataFrame:
        """Return the restricted mean and survival beyond the end of follow-up.

        Parameters
        ----------
        horizon : float or duration, optional
            The time to extrapolate to. The default is three times the follow-up.
        newdata : DataFrame or dict, optional
            The population to average over. By default it is the fitted subjects.

        Returns
        -------
        DataFrame
            A row for the model, and for an average one more for each member that has some weight.
            The columns are `rmst_in_follow_up`, and `rmst` and `survival` at the horizon.
        """
        return extrapolate(self._fit.to_compare, horizon, newdata).table
