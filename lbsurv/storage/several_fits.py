"""An average as a JSON document, and back. Its members share one copy of the data."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lbsurv.design.build import with_formulas
from lbsurv.errors import InputError
from lbsurv.families.family import Family
from lbsurv.fitting.averaged_fit import AveragedFit
from lbsurv.storage.document import (
    read_declared,
    read_design,
    read_fit,
    read_variant,
    write_design,
    write_fit,
)
from lbsurv.storage.saved_notes import read_note, write_note
from lbsurv.storage.values import checked, read_texts


def write_average(fit: AveragedFit) -> dict[str, Any]:
    members = []
    for name, member in fit.fits.items():
        ancillary = member.design.specification.ancillary
        heading = {"name": name, "weight": fit.weights[name], "ancillary": ancillary}
        members.append(heading | write_fit(member))
    left_out = {name: write_note(note) for name, note in fit.left_out.items()}
    estimate: dict[str, Any] = {"members": members, "left_out": left_out, "shared": fit.shared}
    if fit.steadied:
        estimate["steadied"] = list(fit.steadied)
    return write_design(fit.design) | {"estimate": estimate}


def read_average(
    document: Mapping[str, Any], families: Sequence[Family], surroundings: Mapping[str, Any] | None
) -> AveragedFit:
    members = document["estimate"]["members"]
    by_name = {family.name: family for family in families}
    given = [by_name.get(member["model"]["family"]) for member in members]
    variants = [
        read_variant(member["model"], member["ancillary"], family)
        for member, family in zip(members, given, strict=True)
    ]
    # Only the design's formulas are checked against the grammar.
    texts = set(document["model"]["ancillary"].values())
    if not all(texts.issuperset(member["ancillary"].values()) for member in members):
        raise InputError("a member has a formula that the average lacks.")
    fixed = [name for member in members for name in member["model"]["bounds"]]
    design = read_design(
        document["model"], document["data"], surroundings, fixed, read_declared(members[0]["model"])
    )
    fits = {}
    weights = {}
    for member, variant, family in zip(members, variants, given, strict=True):
        name = checked(member["name"], str)
        member_design = with_formulas(design, member["ancillary"])
        fits[name] = read_fit(
            member["model"], member["estimate"], member_design, variant, family is not None
        )
        weights[name] = float(member["weight"])
    if not (min(weights.values()) > 0 and np.isclose(sum(weights.values()), 1)):
        raise InputError("the members' weights are not positive, or do not add up to 1.")
    left_out = {name: read_note(why) for name, why in document["estimate"]["left_out"].items()}
    shared = checked(document["estimate"]["shared"], dict | None)
    steadied = tuple(dict.fromkeys(read_texts(document["estimate"].get("steadied", []))))
    if not set(steadied) <= fits.keys():
        raise InputError("a member that is said to be shrunk is missing.")
    return replace(
        AveragedFit.of(design, fits, weights, left_out), shared=shared, steadied=steadied
    )
