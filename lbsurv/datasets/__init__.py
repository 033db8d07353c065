"""Small public data sets. Each frame has `time` and `cens` (1 = failure observed).

aarset
    Weeks to failure of 50 devices. Source: Aarset (1987).
meeker
    30 devices in the field; eight still ran at 300. Source: Meeker and Escobar (1998).
proschan
    188 gaps between air-conditioning failures. Source: Proschan (1963).
pumps
    23 gaps between pump failures, 1,000 h. Source: Suprawhardana, Prayoto and Sangadji (1999).
devices
    Lifetimes of 30 devices. Source: as printed by Deepthy and Sebastian (2022).
turbocharger
    40 times to failure, 1,000 h. Source: Xu, Xie, Tang and Ho (2003).
breast_cancer
    Days free of recurrence for 686 women. Source: German Breast Cancer Study Group 2.
"""

from importlib import resources

import pandas as pd

from lbsurv.errors import check_choice

__all__ = ["load"]

_CREDITS = {
    "aarset": "Aarset (1987)",
    "meeker": "Meeker and Escobar (1998)",
    "proschan": "Proschan (1963)",
    "pumps": "Suprawhardana, Prayoto and Sangadji (1999)",
    "devices": "Deepthy and Sebastian (2022), citing Makeham's Generalised Distribution (2007)",
    "turbocharger": "Xu, Xie, Tang and Ho (2003)",
    "breast_cancer": "German Breast Cancer Study Group 2, as distributed with lifelines",
}


def load(name: str) -> pd.DataFrame:
    """Load one of the data sets that come with lbsurv.

    Parameters
    ----------
    name : str
        One of "aarset", "meeker", "proschan", "pumps", "devices", "turbocharger" and
        "breast_cancer".

    Returns
    -------
    DataFrame
        A fresh copy, with its credit in `.attrs["source"]`. It has the columns `time` and `cens`,
        which is 1 for an observed failure and 0 for a right-censored time. Only "breast_cancer" has
        covariates. It is lifelines' GBSG2, with `drug` = 1 for hormone therapy.

    Raises
    ------
    InputError
        If no data set has that name.

    Examples
    --------
    >>> import lbsurv
    >>> devices = lbsurv.datasets.load("meeker")
    >>> len(devices), int(devices["cens"].sum())
    (30, 22)
    >>> devices.attrs["source"]
    'Meeker and Escobar (1998)'
    """
    check_choice("data set", name, _CREDITS)
    if name == "breast_cancer":
        from lifelines.datasets import load_gbsg2

        trial = load_gbsg2()
        drug = (trial.pop("horTh") == "yes").astype(int).rename("drug")
        frame = pd.concat([trial.pop("time"), trial.pop("cens"), drug, trial], axis=1)
    else:
        with resources.files(__name__).joinpath(f"{name}.csv").open() as file:
            frame = pd.read_csv(file)
    frame.attrs["source"] = _CREDITS[name]
    return frame
