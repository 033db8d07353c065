"""The part of a result that statsmodels defines: each inherited method is right or switched off."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import GenericLikelihoodModelResults, LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults
from statsmodels.stats.multitest import multipletests

from lbsurv.argument_types import Hypotheses, Labels, Numbers
from lbsurv.arguments import REFITS, aligned, by_parameter
from lbsurv.caching import cached_property
from lbsurv.errors import InputError, check_choice, check_fraction, unknown
from lbsurv.fitting.fit import Fit, information_criteria
from lbsurv.inference import wald
from lbsurv.inference.bootstrap import bootstrap_draws
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.predictors import FitPredictor
from lbsurv.results.hypotheses import (
    AveragedContrasts,
    are_averaged,
    joint_contrast,
    parsed_hypotheses,
)
from lbsurv.results.statsmodels_model import LifetimeModel, check_options, switched_off

SWITCHED_OFF_PROPERTIES = ("covjac", "bsejac", "covjhj", "bsejhj")
# Singular values of a correlation matrix below this count as 0.
_RANK_TOLERANCE = 1e-14


def newdata_from_options(newdata: Any, exog: Any, options: dict[str, object]) -> Any:
    """Return the new data, which statsmodels calls `exog`, after checking its other options.

    Those can skip the formula or average the rows, so only their defaults are accepted.
    """
    if exog is not None and newdata is not None:
        raise InputError("Give the new data once: as newdata or as exog.")
    defaults = {"transform": True, "average": False, "row_labels": None, "agg_weights": None}
    changed = [name for name in options if name in defaults and options[name] is not defaults[name]]
    instead = "Pass a frame of the formula's columns; for an average use standardize."
    check_options("predict", options, defaults, changed, instead)
    return newdata if exog is None else exog


class StatsmodelsFront(GenericLikelihoodModelResults):
    """The estimates, intervals and Wald tests of a fit, under statsmodels' names."""

    scale = 1.0
    use_t = False

    def __init__(self, predictor: FitPredictor) -> None:
        self._predictor = predictor
        self._fit = predictor.model
        self._intervals = predictor.intervals
        self._covariance = predictor.intervals.covariance

    @classmethod
    def _of(cls, fit: Fit) -> Self:
        return cls(FitPredictor(fit))

    def __reduce__(self) -> tuple[Any, tuple[Fit]]:
        return self._of, (self._fit,)

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, self._fit.reported.names)

    def _criterion(self, name: str) -> float:
        return information_criteria(self.llf, self._fit.n_parameters, self.nobs)[name]

    @cached_property
    def model(self) -> LifetimeModel:
        """A statsmodels `GenericLikelihoodModel`, in the coordinates of `params`.

        It has `loglike`, `loglikeobs`, `score`, `score_obs`, `hessian`, `information` and `fit`.
        Derivatives by a weight of exactly 0 are NaN. `fit(start_params, method="bfgs")` runs one of
        statsmodels' optimisers, and returns a result like this one.
        """
        return LifetimeModel(self._fit, self._of)

    @property
    def params(self) -> pd.Series:
        """The estimated coefficients and the family's parameters, by name.

        Each is on its natural scale, so `sigma` is not its log. After `fit_distribution` they are
        the published parameters.
        """
        return self._series(self._fit.reported.params(self._fit.estimate.theta))

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`.

        They are NaN for a parameter that is fixed or on a boundary, and for a fit without a proper
        maximum.
        """
        return self._series(self._covariance.errors(self._fit.reported))

    @property
    def tvalues(self) -> pd.Series:
        """The z statistics: the normal quantile at which each default interval reaches 0.

        For a Wald interval that is `params / bse`. A family's parameters are not tested against 0,
        and have NaN.
        """
        return self._series(self._intervals.z_values.copy())

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of `tvalues`, from the normal distribution."""
        return self._series(self._intervals.p_values)

    @property
    def cov_type(self) -> str:
        """The kind of covariance that was used: "nonrobust", "robust", "cluster" or "auto".

        It is "auto" where the default averages a flexible family's slopes over models. The plain
        sandwich, "HC0", is reported as "robust", or with groups as "cluster".
        """
        if self._fit.is_adjusted and self._covariance.average:
            return self._fit.requested_cov_type
        return self._fit.cov_type

    @property
    def llf(self) -> float:
        """The log-likelihood of T at the estimates, without any penalty.

        Sampling weights enter it scaled to a mean of 1.
        """
        return self._fit.llf

    @property
    def nobs(self) -> int:
        """The number of rows used, or of subjects with `id=`, or of units if weights are counts."""
        return self._fit.nobs

    @property
    def aic(self) -> float:
        """Akaike's information criterion, -2 llf + 2 k, where k is `df_modelwc`."""
        return self._criterion("aic")

    @property
    def aicc(self) -> float:
        """AIC with the small-sample correction 2 k (k + 1) / (n - k - 1), where n is `nobs`."""
        return self._criterion("aicc")

    @property
    def bic(self) -> float:
        """Schwarz's Bayesian information criterion, -2 llf + k log n, where n is `nobs`."""
        return self._criterion("bic")

    @property
    def hqic(self) -> float:
        """Hannan and Quinn's information criterion, -2 llf + 2 k log log n, where n is `nobs`."""
        return self._criterion("hqic")

    @property
    def df_model(self) -> float:
        """The number of free parameters, less 1 if there is an intercept."""
        return self.model.df_model

    @property
    def df_resid(self) -> float:
        """`nobs` less the number of free parameters."""
        return self.model.df_resid

    @property
    def df_modelwc(self) -> float:
        """The number of free parameters, which is the k of all the information criteria.

        A parameter on a boundary counts, and a penalised one counts with its effective degrees of
        freedom.
        """
        return self._fit.n_parameters

    @property
    def k_constant(self) -> int:
        """1 if the model has an intercept, and otherwise 0."""
        return self.model.k_constant

    @property
    def endog(self) -> Array:
        """The time of each fitted row."""
        return self.model.endog

    @property
    def exog(self) -> Array:
        """The design matrix of the main formula."""
        return self.model.exog

    @property
    def hessv(self) -> Array:
        """The Hessian of the log-likelihood at the estimates."""
        return self.model.hessian(self.params)

    @property
    def score_obsv(self) -> Array:
        """Each row's score at the estimates."""
        return self.model.score_obs(self.params)

    @property
    def normalized_cov_params(self) -> Array:
        """The covariance of `params`, as an array."""
        return self.cov_params().to_numpy()

    @overload
    def cov_params(self) -> pd.DataFrame: ...

    @overload
    def cov_params(
        self,
        r_matrix: Numbers | None = None,
        column: ArrayLike | None = None,
        scale: float | None = None,
        cov_p: Numbers | None = None,
        other: Numbers | None = None,
    ) -> pd.DataFrame | Array | float: ...

    def cov_params(
        self,
        r_matrix: Numbers | None = None,
        column: ArrayLike | None = None,
        scale: float | None = None,
        cov_p: Numbers | None = None,
        other: Numbers | None = None,
    ) -> pd.DataFrame | Array | float:
        """Return the covariance of `params`, or of linear combinations of them.

        Parameters
        ----------
        r_matrix : array, optional
            A matrix R with a column for each parameter. The result is then R V R', where V is the
            covariance. A Series or frame is aligned with `params` by its labels.
        column : str, int or list, optional
            Without `r_matrix`, the parameters to keep, by name or by position.
        scale : float, optional
            A factor for the fit's covariance.
        cov_p : array, optional
            A covariance to use in place of the fit's.
        other : array, optional
            A second matrix Q like `r_matrix`. The result is then R V Q'.

        Returns
        -------
        DataFrame, ndarray or float
            A labelled frame; an array for `r_matrix`; or the variance of a single `column`. An
            entry is NaN if it involves a parameter that has no standard error.
        """
        names = self._fit.reported.names
        r_matrix, cov_p = self._in_order(r_matrix, cov_p)
        other = by_parameter("other", other, names)
        if cov_p is None:
            matrix = self._covariance.matrix(self._fit.reported) * (scale or 1.0)
        else:
            matrix = np.asarray(cov_p)
        if r_matrix is None:
            frame = pd.DataFrame(matrix, names, names)
            if column is None:
                return frame
            chosen = [names[place] for place in self._places(column)]
            if np.ndim(column) == 0:
                return frame.loc[chosen[0], chosen[0]]
            return frame.loc[chosen, chosen]
        left = np.asarray(r_matrix, float)
        right = left if other is None else np.asarray(other, float)
        # A parameter with no error spoils only the combinations that use it.
        spoiled = np.abs(left) @ np.isnan(matrix) @ np.abs(right).T > 0
        return np.where(spoiled, np.nan, left @ np.nan_to_num(matrix) @ right.T)

    def _in_order(self, r_matrix: Any, cov_p: Any) -> tuple[Any, Any]:
        """Return hypotheses and a covariance, with labelled ones in the order of `params`."""
        names = self._fit.reported.names
        if isinstance(r_matrix, tuple) and isinstance(r_matrix[0], pd.Series | pd.DataFrame):
            matrix, values = r_matrix
            if isinstance(matrix, pd.DataFrame):
                values = aligned("The hypotheses' values", values, matrix.index, or_in_order=True)
            r_matrix = by_parameter("r_matrix", matrix, names), np.asarray(values)
        r_matrix = by_parameter("r_matrix", r_matrix, names)
        cov_p = by_parameter("cov_p", cov_p, names, square=True)
        return r_matrix, cov_p

    def _places(self, chosen: Any) -> list[int]:
        """Return the positions of parameters given by name or by position, or of all for None."""
        names = self._fit.reported.names
        if chosen is None:
            return list(range(len(names)))
        items = [chosen] if np.ndim(chosen) == 0 else list(chosen)
        for item in items:
            if item not in names and item not in range(len(names)):
                raise unknown("parameter", item, names)
        return [names.index(item) if isinstance(item, str) else int(item) for item in items]

    def conf_int(
        self,
        alpha: float = 0.05,
        method: str = "auto",
        *,
        cols: Labels | None = None,
        resample: str = "cases",
        n_boot: int = 999,
        seed: int = 0,
        n_jobs: int | None = None,
    ) -> pd.DataFrame:
        """Return confidence intervals for the parameters.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the confidence level 1 - alpha.
        method : {"auto", "wald", "profile", "bootstrap"}, default "auto"
            How the limits are found.

            - "auto": as the summary shows them. They are model-averaged for the slopes of a
              flexible family; from the profile for its own parameters, unless those are well
              determined, and for the other coefficients of a boundary fit; and otherwise Wald.
            - "wald": the estimate plus and minus a multiple of its standard error, on the log scale
              for a positive parameter.
            - "profile": the values that a likelihood-ratio test does not reject. An end that never
              closes is infinite, or 0 for a positive parameter.
            - "bootstrap": percentiles over refitted resamples.
        cols : str, int or list, optional
            The parameters, by name or by position. The default is all.
        resample : {"cases", "parametric"}, default "cases"
            For the bootstrap, whether to resample subjects (or whole clusters), or to simulate from
            the fit.
        n_boot : int, default 999
            The number of resamples.
        seed : int, default 0
            The seed of those resamples.
        n_jobs : int, optional
            The number of workers, as in joblib. The result does not depend on it.

        Returns
        -------
        DataFrame
            A row for each parameter, with the lower limit in column 0 and the upper in column 1. A
            degenerate or failed fit has NaN.

        Warns
        -----
        FitWarning
            If a slope's profile or bootstrap interval is much shorter than its default one. Those
            two methods take the family's slopes as it estimates them.

        Examples
        --------
        >>> import lbsurv
        >>> trial = lbsurv.datasets.load("breast_cancer")
        >>> res = lbsurv.fit("Surv(time, cens) ~ drug", trial, "weibull")
        >>> res.conf_int(method="profile", cols="drug").round(2)
                 0    1
        drug  0.12  0.5
        """
        check_fraction("alpha", alpha)
        check_choice("method", method, ("auto", "wald", "profile", "bootstrap"))
        places = self._places(cols)
        intervals = self._intervals
        if method == "wald" or not self._fit.is_regular:
            ends = self._covariance.wald_intervals(alpha)
        elif method == "profile":
            ends = intervals.by_profile(places, alpha)
        elif method == "bootstrap":
            draws = bootstrap_draws(self._fit, resample, n_boot, seed, n_jobs)
            ends = intervals.by_percentiles(draws, alpha)
        else:
            ends = intervals.default(places, alpha)
        if method in ("profile", "bootstrap"):
            intervals.warn_if_too_narrow(ends, places, alpha)
        return pd.DataFrame(ends, self._fit.reported.names).iloc[places]

    def bootstrap(
        self,
        nrep: int = 100,
        *,
        resample: str = "cases",
        seed: int = 0,
        n_jobs: int | None = None,
        **options: object,
    ) -> tuple[pd.Series, pd.Series, pd.DataFrame]:
        """Refit the model to resamples of the data.

        Each refit starts from this fit and its closest rival maxima, and is not a full search.

        Parameters
        ----------
        nrep : int, default 100
            The number of resamples.
        resample : {"cases", "parametric"}, default "cases"
            Whether to resample subjects (or whole clusters), or to simulate from the fit.
        seed : int, default 0
            The seed of the random numbers.
        n_jobs : int, optional
            The number of workers, as in joblib. The result does not depend on it.
        **options
            statsmodels' `disp` and `store` are ignored. Its `method` and `rng` raise
            `NotImplementedError`.

        Returns
        -------
        mean : Series
            The mean of `params` over the resamples.
        std : Series
            Their standard deviation.
        draws : DataFrame
            A row of `params` for each resample that could be refitted.

        Warns
        -----
        FitWarning
            If refits fail.
        """
        instead = "It has one search of its own, and takes seed= for its random numbers."
        check_options(
            "bootstrap",
            options,
            ignored=("disp", "store"),
            refused=("method", "rng"),
            instead=instead,
        )
        reported = self._fit.reported
        REFITS.check_count("nrep", nrep, least=2)
        thetas = bootstrap_draws(self._fit, resample, nrep, seed, n_jobs)
        draws = pd.DataFrame(reported.params(thetas), columns=reported.names)
        return draws.mean(), draws.std(), draws

    def _missing_cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """Return NaN in the shape of `cov_params`, since an irregular fit has no tests."""
        return np.nan * self.cov_params(*args, **kwargs)

    def _for_statsmodels(self) -> LikelihoodModelResults:
        """Return a plain result for statsmodels' tests, which need `params` as a bare array."""
        plain = LikelihoodModelResults(
            self.model, self.params.to_numpy(), self.normalized_cov_params, use_t=False
        )
        plain.df_resid = self.df_resid
        plain.cov_params = self.cov_params if self._fit.is_regular else self._missing_cov_params
        return plain

    def t_test(
        self, r_matrix: Hypotheses, cov_p: Numbers | None = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one at a time by Wald z tests, as in statsmodels.

        Those about a flexible family's slopes are model-averaged, as in the summary, unless `cov_p`
        or `use_t` is given.

        Parameters
        ----------
        r_matrix : str, array or tuple
            The hypotheses: text such as "drug = 0.5, age = 0"; a matrix R with a column for each
            parameter, for R params = 0; or a pair (R, q), for R params = q.
        cov_p : array, optional
            A covariance of `params` to use in place of the fit's.
        use_t : bool, optional
            Whether to use Student's t with `df_resid` degrees of freedom, and not the normal.

        Returns
        -------
        ContrastResults
            statsmodels' result, with `effect`, `sd`, `statistic`, `pvalue`, `conf_int()` and
            `summary_frame()`.

        Examples
        --------
        >>> import lbsurv
        >>> trial = lbsurv.datasets.load("breast_cancer")
        >>> res = lbsurv.fit("Surv(time, cens) ~ drug", trial, "weibull")
        >>> round(float(res.t_test("drug = 0.5").pvalue), 3)
        0.046
        """
        plain = self._for_statsmodels()
        r_matrix, cov_p = self._in_order(r_matrix, cov_p)
        test = plain.t_test(r_matrix, cov_p, use_t)
        if cov_p is None and not use_t and self._covariance.average:
            matrix, null = parsed_hypotheses(plain, r_matrix)
            return AveragedContrasts(test, self._covariance, matrix, null)
        return test

    def wald_test(
        self,
        r_matrix: Hypotheses,
        cov_p: Numbers | None = None,
        invcov: Numbers | None = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear hypotheses jointly by a Wald chi-square test, as in statsmodels.

        The statistic is d' (R V R')^-1 d, where d = R params - q and V is the covariance. A test of
        a flexible family's slopes is model-averaged, unless `cov_p`, `invcov` or `df_constraints`
        is given.

        Parameters
        ----------
        r_matrix : str, array or tuple
            The hypotheses: text such as "drug = 0.5, age = 0"; a matrix R with a column for each
            parameter, for R params = 0; or a pair (R, q), for R params = q.
        cov_p : array, optional
            A covariance of `params` to use in place of the fit's.
        invcov : array, optional
            The inverse of R V R', to use in place of the computed one.
        use_f : bool, optional
            Whether to refer the statistic, over its degrees of freedom, to the F distribution.
        df_constraints : int, optional
            The degrees of freedom. The default is the number of independent hypotheses.
        scalar : bool, default True
            Whether the statistic is a number, and not a 1 by 1 array.

        Returns
        -------
        ContrastResults
            statsmodels' result, with `statistic` and `pvalue`.

        Raises
        ------
        InputError
            If a hypothesis involves a parameter that is fixed or on a boundary. Use `lr_test` then.
        """
        plain = self._for_statsmodels()
        r_matrix, cov_p = self._in_order(r_matrix, cov_p)
        separate = plain.t_test(r_matrix, cov_p)
        n_hypotheses = np.size(separate.sd)
        if not self._fit.is_regular:
            invcov = np.full((n_hypotheses, n_hypotheses), np.nan)
            return plain.wald_test(r_matrix, cov_p, invcov, use_f, n_hypotheses, scalar)
        if np.isnan(separate.sd).any():
            raise InputError(
                "The hypothesis involves a parameter that is fixed or at a limit; use lr_test."
            )
        is_default = cov_p is None and invcov is None and df_constraints is None
        if is_default and self._covariance.average:
            matrix, null = parsed_hypotheses(plain, r_matrix)
            if are_averaged(self._covariance, matrix).all():
                pvalue = wald.averaged_pvalue(self._covariance, matrix, null)
                # Redundant hypotheses have no p-value there, and statsmodels reduces them.
                if not np.isnan(pvalue):
                    df_resid = self.df_resid if use_f else None
                    return joint_contrast(pvalue, len(matrix), df_resid, scalar)
        if invcov is None and n_hypotheses > 1:
            # statsmodels would take constraints on very different scales to be dependent.
            matrix, _ = parsed_hypotheses(plain, r_matrix)
            scales = np.outer(separate.sd, separate.sd)
            correlation = self.cov_params(matrix, cov_p=cov_p) / scales
            invcov = np.linalg.pinv(correlation, _RANK_TOLERANCE, hermitian=True) / scales
            if not df_constraints:
                df_constraints = int(np.linalg.matrix_rank(correlation, _RANK_TOLERANCE))
        return plain.wald_test(r_matrix, cov_p, invcov, use_f, df_constraints, scalar)

    def f_test(
        self, r_matrix: Hypotheses, cov_p: Numbers | None = None, invcov: Numbers | None = None
    ) -> ContrastResults:
        """Test linear hypotheses jointly as `wald_test` does, but by the F distribution.

        Parameters
        ----------
        r_matrix, cov_p, invcov
            As in `wald_test`.

        Returns
        -------
        ContrastResults
            statsmodels' result, with `fvalue`, `pvalue`, `df_num` and `df_denom`.
        """
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        scalar: bool = True,
        *,
        extra_constraints: Sequence[tuple[str, Hypotheses]] | None = None,
        combine_terms: Sequence[str] | None = None,
    ) -> WaldTestResults:
        """Test each term by a Wald chi-square, with a factor's or a spline's columns together.

        Parameters
        ----------
        skip_single : bool, default False
            Whether to leave out the terms that have one column.
        scalar : bool, default True
            statsmodels' argument. It has no effect, since the table always holds numbers.
        extra_constraints : list of (str, hypotheses), optional
            More rows, each with a name and with hypotheses as `wald_test` takes them.
        combine_terms : list of str, optional
            Each adds a joint test of the terms whose names contain it.

        Returns
        -------
        WaldTestResults
            statsmodels' result. Its `table` has `statistic`, `pvalue` and `df_constraint`.
        """
        if isinstance(scalar, list | tuple):
            raise InputError("Pass extra_constraints= by name.")
        if isinstance(combine_terms, str):
            combine_terms = [combine_terms]
        tests = wald.term_tests(self._covariance, skip_single, combine_terms or [])
        for name, hypotheses in extra_constraints or []:
            test = self.wald_test(hypotheses)
            tests.append((name, float(test.statistic), float(test.pvalue), int(test.df_denom)))
        table = pd.DataFrame(tests, columns=["", "statistic", "pvalue", "df_constraint"])
        return WaldTestResults(None, "chi2", None, table=table.set_index("").rename_axis(None))

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | Sequence[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> wald.PairwiseTests:
        """Test all differences between the levels of a factor, with adjusted p-values.

        Parameters
        ----------
        term_name : str
            The factor's term in the main formula, such as "C(site)".
        method : str or list of str, default "hs"
            The correction for multiple tests, as statsmodels' `multipletests` names it. The default
            is Holm-Sidak.
        alpha : float, default 0.05
            The level of the tests. The intervals have the level 1 - alpha, and are not adjusted.
        factor_labels : list of str, optional
            A name to show for each level.

        Returns
        -------
        PairwiseTests
            It has `result_frame`, `contrasts` and `contrast_labels`. The frame has the columns of a
            `t_test`, and for each method two more, such as `pvalue-hs` and `reject-hs`.
        """
        contrasts, labels = wald.pairwise_contrasts(self._fit, term_name, factor_labels)
        tests = self.t_test(contrasts)
        frame = tests.summary_frame(xname=labels, alpha=alpha)
        pvalues = np.ravel(tests.pvalue)
        corrections = [method] if isinstance(method, str) else method
        for correction in corrections:
            with np.errstate(divide="ignore"):  # Sidak's correction takes the log of 1 - p.
                adjusted = multipletests(np.nan_to_num(pvalues, nan=1.0), alpha, correction)[1]
            adjusted = np.where(np.isnan(pvalues), np.nan, adjusted)
            frame[f"pvalue-{correction}"] = adjusted
            frame[f"reject-{correction}"] = adjusted <= alpha
        return wald.PairwiseTests(frame, contrasts, labels)

    covjac = property(switched_off("covjac", "Use cov_params()."))
    bsejac = property(switched_off("bsejac", "Use bse."))
    covjhj = property(switched_off("covjhj", "Fit with cov_type='robust'."))
    bsejhj = property(switched_off("bsejhj", "Fit with cov_type='robust'."))
    get_nlfun = switched_off("get_nlfun", "Use get_prediction.")
    initialize = switched_off("initialize", "Use lbsurv.fit.")
    remove_data = switched_off("remove_data", "Intervals and diagnostics need the data.")
    load = staticmethod(switched_off("load", "Use lbsurv.load(path)."))
