"""The likelihood-ratio test between two results."""

from lbsurv.arguments import REFITS
from lbsurv.errors import InputError
from lbsurv.inference.likelihood_ratio import LRTest, likelihood_ratio
from lbsurv.results import Results


def lr_test(
    first: Results,
    second: Results,
    *,
    n_boot: int | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
) -> LRTest:
    """Compare two nested fits of the same rows by the likelihood-ratio test.

    The statistic is twice the difference in `llf`, and its degrees of freedom are the difference in
    the number of free parameters.

    Parameters
    ----------
    first, second : Results
        The fits, in either order.
    n_boot : int, optional
        0 for a plain chi-square p-value, or a number of parametric bootstrap samples. By default
        199 are drawn if the null lies on a boundary, and otherwise the chi-square gets Bartlett's
        correction if the sample is small. A frailty against none gets its mixture of chi-squares,
        and a flexible family's slopes get a model-averaged p-value.
    seed : int, default 0
        The seed of the bootstrap samples.
    n_jobs : int, optional
        The number of workers, as in joblib. The result does not depend on it.

    Returns
    -------
    LRTest
        With `statistic`, `df`, `pvalue`, and the `method` that gave the p-value.

    Raises
    ------
    InputError
        If the fits are not nested or do not share their rows; if one is degenerate or failed; or if
        one has a penalty, shrinking, sampling weights or robust errors. For these last, use
        `wald_test` or `wald_test_terms`.

    Examples
    --------
    >>> import lbsurv
    >>> trial = lbsurv.datasets.load("breast_cancer")
    >>> res = lbsurv.fit("Surv(time, cens) ~ drug", trial, "weibull")
    >>> without = lbsurv.fit("Surv(time, cens) ~ 1", trial, "weibull")
    >>> test = lbsurv.lr_test(without, res)
    >>> round(float(test.statistic), 1), test.df, round(float(test.pvalue), 3)
    (10.4, 1, 0.001)
    """
    if not (isinstance(first, Results) and isinstance(second, Results)):
        raise InputError("lr_test takes two results of lbsurv.fit or lbsurv.fit_distribution.")
    if n_boot is not None:
        REFITS.check_count("n_boot", n_boot, least=0)
    return likelihood_ratio(first._fit, second._fit, n_boot, seed, n_jobs)
