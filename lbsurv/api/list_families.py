"""The catalogue as a frame."""

import pandas as pd

from lbsurv.families import catalogue


def list_families() -> pd.DataFrame:
    """The catalogue: name, full name, published parameters, source, aliases and nested families."""
    return pd.DataFrame(
        {
            "name": name,
            "full_name": entry.full_name,
            "parameters": ", ".join(entry.family.parameter_names),
            "source": entry.source,
            "aliases": ", ".join(
                alias for alias, target in catalogue.ALIASES.items() if target == name
            ),
            "nests": ", ".join(
                [
                    *(
                        n
                        for n, nesting in entry.nests.items()
                        if nesting.family is catalogue.get(n)
                    ),
                    *entry.ties,
                ]
            ),
        }
        for name, entry in catalogue.ENTRIES.items()
    )
