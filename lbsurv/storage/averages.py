"""An average as a JSON document, and back. Its members share one copy of the data."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lbsurv.design.build import with_formulas
from lbsurv.errors import InputError
from lbsurv.families.family import Family
from lbsurv.storage.document import read_design, read_fit, write_design, write_fit
from lbsurv.storage.values import checked
from lbsurv.verdict.averaged import AveragedFit


def write_average(fit: AveragedFit) -> dict[str, Any]:
    members = [
        {"name": name, "weight": fit.weights[name], "ancillary": own.design.specification.ancillary}
        | write_fit(own)
        for name, own in fit.fits.items()
    ]
    return write_design(fit.design) | {
        "estimate": {"members": members, "left_out": dict(fit.left_out), "shared": fit.shared}
    }


def read_average(
    document: Mapping[str, Any], families: Sequence[Family], surroundings: Mapping[str, Any] | None
) -> AveragedFit:
    fixed = [
        name for member in document["estimate"]["members"] for name in member["model"]["bounds"]
    ]
    design = read_design(document["model"], document["data"], surroundings, fixed)
    by_name, fits, weights = {family.name: family for family in families}, {}, {}
    for member in document["estimate"]["members"]:
        name, model, formulas = checked(member["name"], str), member["model"], member["ancillary"]
        # Only the design's formulas have been checked against the grammar.
        if not set(formulas.values()) <= set(design.specification.ancillary.values()):
            raise InputError("a member has a formula that the average lacks.")
        own = with_formulas(design, formulas)
        fits[name] = read_fit(model, member["estimate"], own, by_name.get(model["family"]))
        weights[name] = float(member["weight"])
    if not (min(weights.values()) > 0 and np.isclose(sum(weights.values()), 1)):
        raise InputError("the members' weights are not positive, or do not add up to 1.")
    left_out = {name: checked(why, str) for name, why in document["estimate"]["left_out"].items()}
    shared = checked(document["estimate"]["shared"], dict | None)
    return replace(AveragedFit.of(design, fits, weights, left_out), shared=shared)
