"""Opening a saved result."""

import os
from collections.abc import Sequence

from lbsurv import storage
from lbsurv.families.family import Family
from lbsurv.results import Results
from lbsurv.results.average import Average
from lbsurv.verdict.mixed_fit import AveragedFit


def load(
    path: str | os.PathLike[str],
    *,
    trusted: bool = False,
    family: Family | Sequence[Family] | None = None,
) -> Results | Average:
    """Read a fit or an average written by `save`, without refitting.

    Parameters
    ----------
    path : str or path
        The file.
    trusted : bool
        A formula that uses more than arithmetic and the known transforms is code, and is run only
        if this is True. Functions that it calls are then looked up where `load` is called.
    family : Family or list, optional
        A family of your own that was fitted; for an average, a list of them.

    Returns
    -------
    Results or Average
    """
    found = storage.load(path, trusted, family)
    return Average(found) if isinstance(found, AveragedFit) else Results(found)
