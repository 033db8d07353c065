"""Opening a saved result."""

import os
from collections.abc import Sequence
from typing import Any

from lbsurv import storage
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
    path: str | os.PathLike[str],
    *,
    trusted: bool = False,
    family: Family | Sequence[Family] | None = None,
) -> Any:
    """Read a result written by its `save`, without refitting.

    Parameters
    ----------
    path : str or path
        The file.
    trusted : bool
        A formula that uses more than arithmetic and the known transforms is code, and is run only
        if this is True. Functions that it calls are then looked up where `load` is called.
    family : Family or list, optional
        A family of your own that was fitted; for several fits, a list of them.

    Returns
    -------
    Results, Average, MultiState or FailureModes
    """
    return storage.load(path, trusted, family, _opened)
