"""Linear hypotheses as statsmodels reads them, and its test results for model-averaged slopes."""

from typing import Any

import numpy as np
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults

from lbsurv.inference.covariance import Covariance
from lbsurv.inference.wald import chi_square_at
from lbsurv.numerics.autodiff import Array


@np.errstate(all="ignore")
def parsed_hypotheses(plain: LikelihoodModelResults, r_matrix: Any) -> tuple[Array, Array]:
    """Return the matrix and the values of the hypotheses `matrix @ params = values`.

    statsmodels does not hand them out, so they are read off its tests at unit vectors and at 0.
    """
    size = len(plain.params)

    def test_at(params: Array) -> ContrastResults:
        other = LikelihoodModelResults(plain.model, params, np.eye(size), use_t=False)
        other.df_resid = plain.df_resid
        return other.t_test(r_matrix)

    matrix = np.column_stack([np.ravel(test_at(unit).effect) for unit in np.eye(size)])
    at_zero = test_at(np.zeros(size))
    return matrix, np.nan_to_num(-np.ravel(at_zero.tvalue) * np.ravel(at_zero.sd))


def are_averaged(covariance: Covariance, matrix: Array) -> Array:
    """Return a mask of the hypotheses that are only about coefficients that have an error."""
    reported = covariance.fit.reported
    is_tested = reported.is_coefficient & ~covariance.without_error(reported)
    return np.asarray(~matrix[:, ~is_tested].any(axis=1))


class AveragedContrasts(ContrastResults):
    """The result of `t_test`, with the z, p-values and limits that a summary has."""

    def __init__(
        self, wald: ContrastResults, covariance: Covariance, matrix: Array, null: Array
    ) -> None:
        self._covariance = covariance
        self._is_averaged = are_averaged(covariance, matrix)
        self._matrix = matrix[self._is_averaged]
        z = np.array(wald.statistic, float).ravel()
        if self._is_averaged.any():
            z[self._is_averaged] = covariance.linear_z(self._matrix, null[self._is_averaged])
        z = z.reshape(np.shape(wald.statistic))
        super().__init__(effect=wald.effect, statistic=z, sd=wald.sd, distribution="norm")

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return each contrast's limits, which are model-averaged where its test is."""
        ends = super().conf_int(alpha)
        if self._is_averaged.any():
            ends[self._is_averaged] = self._covariance.linear_limits(self._matrix, alpha).T
        return ends


def joint_contrast(pvalue: float, df: int, df_resid: float | None, scalar: bool) -> ContrastResults:
    """Return the result of `wald_test` with this p-value; given `df_resid`, that of `f_test`."""
    chi_square = chi_square_at(pvalue, df)
    statistic = np.float64(chi_square) if scalar else np.full((1, 1), chi_square)
    if df_resid is not None:
        return ContrastResults(F=statistic / df, df_denom=df_resid, df_num=df)
    return ContrastResults(statistic=statistic, df_denom=df, distribution="chi2", dist_args=(df,))
