"""The catalogue as a frame."""

import pandas as pd

from lbsurv.families import catalogue


def _row_of(name: str) -> dict[str, str]:
    """Return the description of one family of the catalogue."""
    entry = catalogue.ENTRIES[name]
    aliases = [alias for alias, target in catalogue.ALIASES.items() if target == name]
    nested = [
        smaller
        for smaller, nesting in entry.nests.items()
        if nesting.family is catalogue.get(smaller)
    ]
    return {
        "name": name,
        "full_name": entry.full_name,
        "parameters": ", ".join(entry.family.parameter_names),
        "source": entry.source,
        "aliases": ", ".join(aliases),
        "nests": ", ".join([*nested, *entry.ties]),
    }


def list_families() -> pd.DataFrame:
    """List the families that can be fitted by name.

    Returns
    -------
    DataFrame
        A row for each family, with these columns of text:

        - `name`: what to pass as `family`.
        - `full_name`: what the literature calls it.
        - `parameters`: its published parameters.
        - `source`: where it was proposed.
        - `aliases`: other names that `family` accepts for it.
        - `nests`: the families that are special cases of it.

    Examples
    --------
    >>> import lbsurv
    >>> lbsurv.list_families().set_index("name").loc["weibull", "parameters"]
    'shape, scale'
    """
    return pd.DataFrame([_row_of(name) for name in catalogue.ENTRIES])
