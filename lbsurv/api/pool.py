"""Combining fits to multiply imputed data."""

from collections.abc import Iterable

from lbsurv.api.imputations import check_imputations
from lbsurv.errors import InputError, warn
from lbsurv.results import Results
from lbsurv.results.average import Average
from lbsurv.results.pooled import Pooled, boundary_note


def pool(fits: Iterable[Results | Average]) -> Pooled:
    """Combine fits of one model to several imputations of the same rows, by Rubin's rules.

    With m imputations, the pooled estimate is the mean of theirs. Its variance is W + (1 + 1/m) B,
    where W is the mean of their variances and B is the variance between their estimates.

    Parameters
    ----------
    fits : list of Results or of Average
        At least two results of `fit`, or of `average`: one for each imputed frame.

    Returns
    -------
    Pooled
        It has `fits`, `summary`, `summary_frame`, `predict`, `get_prediction`, `standardize`,
        `hazard_ratio` and `sample_params`.

    Raises
    ------
    InputError
        If the fits differ in their formula, in any option but `start`, `seed`, `n_jobs` and
        `missing`, or in their rows' labels; if their data are in different units or of different
        outcomes; or if one is degenerate or failed.

    Warns
    -----
    FitWarning
        If some fits have the status "boundary".
    DataWarning
        If the outcomes of two fits differ in some rows, nearly all in one direction.

    References
    ----------
    Rubin, D. B. (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.

    Examples
    --------
    >>> import lbsurv
    >>> trial = lbsurv.datasets.load("breast_cancer")
    >>> frames = [trial.assign(age=trial["age"].mask(trial.index < 50, age)) for age in (45, 60)]
    >>> fits = [lbsurv.fit("Surv(time, cens) ~ drug + age", frame, "weibull") for frame in frames]
    >>> lbsurv.pool(fits).summary_frame()["time_ratio"].round(2).to_dict()
    {'drug': 1.37, 'age': 1.0}
    """
    results = list(fits) if isinstance(fits, Iterable) else []
    if len(results) < 2 or not all(isinstance(result, Results | Average) for result in results):
        raise InputError("pool needs a list of at least two fits, one for each imputed frame.")
    check_imputations([result._fit for result in results])
    for place, result in enumerate(results):
        if not result._fit.is_regular:
            status = result._fit.heaviest.estimate.status
            raise InputError(
                f"fits[{place}] is {status}, so it has no errors. Use a simpler family."
            )
    if note := boundary_note(results):
        warn(note)
    return Pooled(results)
