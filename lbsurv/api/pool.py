"""Combining fits to multiply imputed data."""

from collections.abc import Iterable
from typing import Any

from lbsurv.errors import InputError, warn
from lbsurv.fitting.options import COLUMN_ARGUMENTS
from lbsurv.reporting.calls import model_options
from lbsurv.results import Results
from lbsurv.results.average import Average
from lbsurv.results.pooled import Pooled, boundary_note


def _model_of(result: Results | Average) -> dict[str, Any]:
    """Return what all the fits of a pool must share, under the words that an error uses."""
    design = result._fit.design
    family = result._fit.problem.family
    columns = {name: getattr(design.specification, name) for name in COLUMN_ARGUMENTS}
    options = model_options(result._fit) if isinstance(result, Results) else {}
    return {
        "formula": "".join(design.specification.formula.split()),
        "family, effect or cure": (family.name, family.effect, family.cure_type),
        "kind of frailty": family.frailty,
        "recurrent": design.specification.recurrent,
        "exposure": design.specification.exposure,
        **columns,
        **{name: options.get(name) for name in ("fixed", "bounds", "shrink", "penalty")},
        "coefficients": {key: encoder.plain_columns for key, encoder in design.encoders.items()},
        "rows": design.frame.index.tolist(),
    }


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
        If the fits differ in their model or their rows' labels, or one is degenerate or failed.

    Warns
    -----
    FitWarning
        If some fits have the status "boundary".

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
    first = _model_of(results[0])
    for place, result in enumerate(results):
        differing = [name for name, value in _model_of(result).items() if value != first[name]]
        if differing:
            raise InputError(
                f"fits[{place}] differs from fits[0] in its {differing[0]}. Fit the same model to "
                "each imputed frame, with every gap filled."
            )
        if not result._fit.is_regular:
            status = result._fit.heaviest.estimate.status
            raise InputError(
                f"fits[{place}] is {status}, so it has no errors. Use a simpler family."
            )
    if note := boundary_note(results):
        warn(note)
    return Pooled(results)
