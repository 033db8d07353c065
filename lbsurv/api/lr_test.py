"""The likelihood-ratio test between two results."""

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
    """The likelihood-ratio test between two nested fits of the same rows.

    Parameters
    ----------
    first, second : Results
        The fits, in either order.
    n_boot : int, optional
        0 for a plain chi-square p-value, or a number of parametric bootstrap samples. By default
        199 are drawn if the null lies on a boundary, and otherwise the chi-square is corrected if
        the sample is small. A frailty against none gets its mixture of chi-squares.
    seed, n_jobs : int
        The seed and the workers for those samples.

    Returns
    -------
    LRTest
        With `statistic`, `df`, `pvalue` and `method`.
    """
    if not (isinstance(first, Results) and isinstance(second, Results)):
        raise InputError("lr_test takes two results of lbsurv.fit or lbsurv.fit_distribution.")
    return likelihood_ratio(first._fit, second._fit, n_boot, seed, n_jobs)
