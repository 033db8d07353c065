"""Fitting several causes of failure."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lbsurv.api.average import average
from lbsurv.api.fit import fit
from lbsurv.api.reading import design_for
from lbsurv.design.frames import as_frame, column_of, with_arrays_as_columns
from lbsurv.errors import InputError, listed, unknown
from lbsurv.formula.tokens import has_dot, split_formula
from lbsurv.model.options import as_mapping
from lbsurv.results.failure_modes import FailureModes
from lbsurv.states.causes import read_causes

_COLUMNS = ("weights", "entry", "groups", "id", "frailty")


def fit_modes(
    formula: str, data: Any, cause: Any, family: Any = "weibull", **options: Any
) -> FailureModes:
    """Fit each cause of failure, with the other causes as censoring.

    Parameters
    ----------
    formula, data
        As in `fit`. The event marks a failure of any cause.
    cause : str or array
        The column with each failure's cause. For other units it is missing, or has its own label.
    family : str, Family or dict
        A family, or "average", for all causes; or a dict with one for each cause.
    **options
        Passed on to `fit`.

    Returns
    -------
    FailureModes
        With `fits`, `reliability`, `gain`, `incidence` and `plot`. Removing a mode assumes that
        the causes are independent, which the data cannot show.
    """
    for name in options.keys() & {"background", "right_truncation"}:
        raise InputError(f"With {name}= the causes' likelihoods do not separate; leave it out.")
    if options.get("recurrent"):
        raise InputError(
            "A unit fails by one mode, once. For repeated events, fit each mode's own."
        )
    right = split_formula(formula)[1]
    if has_dot(right):
        raise InputError("Name the covariates, since a '.' would take in the cause.")
    given = {name: options.get(name) for name in _COLUMNS}
    table, names = with_arrays_as_columns(as_frame(data), cause=cause, **given)
    cause = names.pop("cause")
    table = table if table.index.is_unique else table.reset_index(drop=True)
    reading = (options.get("ancillary"), options.get("resolution"), options.get("missing", "drop"))
    # Without an id, so that each row keeps its place. As clusters, the ids still excuse late entry.
    by_row: dict[str, Any] = names | {
        "id": None,
        "groups": names["id"] or names["groups"],
        "frailty": None,
    }
    design = design_for(
        formula, table, *reading, as_mapping("fixed", options.get("fixed")), **by_row
    )
    table = table.loc[design.frame.index]
    causes = read_causes(design, column_of(table, cause), cause)
    families = family if isinstance(family, Mapping) else dict.fromkeys(causes, family)
    for label in families.keys() - causes.keys():
        raise unknown("cause", label, causes)
    if absent := causes.keys() - families.keys():
        raise InputError(f"family= needs a family for {listed(absent)} too.")
    parts, event = design.specification.response.parts, "failed"
    roles = ["entry", "time"] if design.specification.response.kind == "counting" else ["time"]
    while event in table.columns:
        event += "_"
    times = ", ".join(f"`{parts[r].text}`" if parts[r].is_column else parts[r].text for r in roles)
    fits = {}
    for label, rows in causes.items():
        own = f"Surv({times}, {event}) ~ {right}", table.assign(**{event: np.asarray(rows)})
        try:
            chosen, shared = families[label], options | names
            fits[label] = (
                average(*own, **shared) if chosen == "average" else fit(*own, chosen, **shared)
            )
        except InputError as error:
            raise InputError(f"For the cause {label!r}: {error}") from error
    return FailureModes(fits)
