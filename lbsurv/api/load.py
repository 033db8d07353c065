"""Opening a saved result."""

from __future__ import annotations

from collections.abc import Sequence

from lbsurv import storage
from lbsurv.argument_types import FilePath
from lbsurv.errors import gives_advice
from lbsurv.families.family import Family
from lbsurv.fitting.averaged_fit import AveragedFit
from lbsurv.fitting.fit import FittedModel
from lbsurv.results import Results
from lbsurv.results.average import Average
from lbsurv.results.failure_modes import FailureModes
from lbsurv.results.multistate import MultiState
from lbsurv.states.model import StateModel
from lbsurv.storage.state_models import StateRecord


def _result_of(model: FittedModel) -> Results | Average:
    """Wrap a fit or an average in the class that users hold."""
    return Average(model) if isinstance(model, AveragedFit) else Results._of(model.heaviest)


def _opened(saved: FittedModel | StateRecord) -> Results | Average | MultiState | FailureModes:
    """Wrap whatever a file held in the class that users hold."""
    if not isinstance(saved, StateRecord):
        return _result_of(saved)
    # A fit that serves several transitions is one result.
    distinct = {id(fit): _result_of(fit) for fit in saved.fits}
    results = [distinct[id(fit)] for fit in saved.fits]
    model = StateModel.of_record(saved, [result._predictor for result in results])
    return FailureModes(model, results) if saved.failure_modes else MultiState(model, results)


@gives_advice
def load(
    path: FilePath,
    *,
    trusted: bool = False,
    family: Family | Sequence[Family] | None = None,
) -> Results | Average | MultiState | FailureModes:
    """Read a result written by its `save`, without refitting.

    The log-likelihood is recomputed from the stored rows, and must equal the saved one.

    Parameters
    ----------
    path : str or path
        The file.
    trusted : bool, default False
        A formula that uses more than arithmetic and the known transforms is code, and is run only
        if this is True. Functions that it calls are then looked up where `load` is called.
    family : Family or list, optional
        A family of your own that was fitted; for several fits, a list of them.

    Returns
    -------
    Results, Average, MultiState or FailureModes
        The kind of result that was saved.

    Raises
    ------
    InputError
        If the file is damaged or too large, has a newer format, or needs `trusted` or `family`.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import lbsurv
    >>> res = lbsurv.fit("Surv(time) ~ 1", lbsurv.datasets.load("aarset"), "weibull")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     res.save(pathlib.Path(folder, "fit.json"))
    ...     loaded = lbsurv.load(pathlib.Path(folder, "fit.json"))
    >>> loaded.params.equals(res.params)
    True
    """
    return storage.load(path, trusted, family, _opened)
