"""The arguments of R's survreg and flexsurv and of lifelines, and what to write in their place."""

import difflib
import math
import re
from collections.abc import Collection, Mapping
from typing import Any

# Arguments that only have another name here.
_RENAMED = {
    "dist": "family",
    "distribution": "family",
    "dists": "families",
    "df": "data",
    "cluster": "groups",
    "cluster_col": "groups",
    "anc": "ancillary",
    "bhazard": "background",
    "rtrunc": "right_truncation",
    "weights_col": "weights",
    "sample_weight": "weights",
    "entry_col": "entry",
    "id_col": "id",
    "durations": "time",
    "event_observed": "event",
    "random_state": "seed",
    "t": "times",
    "p": "q",
    "quantiles": "q",
}
_START = "Starting values are rarely needed; start= takes them by their names in params."
_LEVEL = "Leave it out, and pass alpha= to summary() or conf_int()."
_RESPONSE = "Name that column in the formula, as in 'Surv(time, event) ~ x'."
_NOT_NEEDED = "Leave it out, since nothing here needs it."
# For the others: the argument that the sentence needs the function to have, and the sentence.
_SENTENCES = {
    "subset": ("data", "Pass only those rows, as in data.query('age > 60')."),
    "na_action": ("missing", "Incomplete rows are dropped; to refuse them write missing='raise'."),
    "init": ("start", _START),
    "inits": ("start", _START),
    "initial_point": ("start", _START),
    "start_params": ("start", _START),
    "fixedpars": ("fixed", "Hold parameters by their names in params, as in fixed={'sigma': 1}."),
    "duration_col": ("formula", _RESPONSE),
    "event_col": ("formula", _RESPONSE),
    "fit_intercept": ("formula", "The formula has an intercept, unless it says '- 1'."),
    "penalizer": ("formula", "Put the covariates inside ridge(), whose penalty the data choose."),
    "l1_ratio": ("formula", "There is no lasso; ridge() and auto() shrink covariates."),
    "strata": ("ancillary", "For a scale in each stratum g, write ancillary={'sigma': 'C(g)'}."),
    "type": ("which", "Name the quantity as which=, such as 'survival', 'hazard' or 'quantile'."),
    "se_fit": ("which", "get_prediction(...).summary_frame() has errors and intervals."),
    "ci": ("which", "get_prediction(...).summary_frame() has errors and intervals."),
    "conditional_after": ("given", "Write given=, and count the times from 0, not from then."),
    "bknots": ("family", "A spline's outer knots are always the first and last event times."),
    "tvc": ("ancillary", "With a spline, the term gamma1(x) lets x's effect change with time."),
    "parms": ("family", "There is no t law here."),
    "alpha": ("seed", _LEVEL),
    "cl": ("seed", _LEVEL),
    **dict.fromkeys(
        ["control", "maxiter", "method", "model", "x", "y", "score", "hessian", "show_progress"],
        ("seed", _NOT_NEEDED),
    ),
}
_SPLINE_SCALES = ("hazard", "odds", "normal")
# In flexsurv the covariates of these act on the rate, and by default here on time.
_ON_THE_RATE = {"exp": "exponential", "gompertz": "gompertz"}


def _code(value: Any) -> str:
    """Return a value as code, or dots if it is an array or the like."""
    text = repr(value)
    return text if isinstance(value, str | int | float | dict) and len(text) < 200 else "..."


def _spline(given: Mapping[str, Any]) -> str:
    """Return the family for the arguments of flexsurvspline, whose knots are logs of times."""
    scale = given.get("scale", "hazard")
    # rstpm2 counts degrees of freedom, of which the line takes one.
    knots: Any = given["df"] - 1 if isinstance(given.get("df"), int) else given.get("k", 0)
    if "knots" in given:
        try:
            knots = [float(f"{math.exp(knot):.10g}") for knot in given["knots"]]
        except (TypeError, OverflowError):
            knots = ...
    return f"family=lbsurv.families.spline({scale!r}, {'...' if knots is ... else knots})"


def _as_ours(
    name: str, given: Mapping[str, Any], accepted: Collection[str]
) -> tuple[str, str] | None:
    """Return our argument for one of the `given`, and the code to write, which may be empty."""
    value = given[name]
    is_text = isinstance(value, str)
    if name == "df" and isinstance(value, int):
        return "family", _spline(given)
    if name == "timescale" and _code(value) == "'log'":
        return "family", ""
    if name in ("dist", "family") and "family" not in accepted:
        is_on_rate = name == "dist" and is_text and value in _ON_THE_RATE
        member = {"family": _ON_THE_RATE[value], "effect": "hazard"} if is_on_rate else value
        return "families", f"families=[{_code(member)}]"
    if name in ("k", "knots") or (name == "scale" and is_text and value in _SPLINE_SCALES):
        return "family", _spline(given)
    if name == "dist" and is_text and value in _ON_THE_RATE and "formula" in accepted:
        return "effect", f"family={_ON_THE_RATE[value]!r}, effect='hazard'"
    if name == "scale":
        # As in survreg, a law whose scale is fixed already takes no other.
        law = _code(given.get("dist", given.get("family")))
        if _code(value) in ("0", "0.0") or law in ("'exponential'", "'rayleigh'"):
            return "fixed", ""
        return "fixed", f"fixed={{'sigma': {_code(value)}}}"
    if name == "robust":
        return "cov_type", "cov_type='robust'" if value else ""
    if name == "mixture":
        return "cure", "cure=True" if value else "cure=True, cure_type='nonmixture'"
    if name in _RENAMED:
        return _RENAMED[name], f"{_RENAMED[name]}={_code(value)}"
    return None


def is_peers(name: str) -> bool:
    return (
        _as_ours(name, {name: None}, ["family"]) is not None
        or re.sub(r"\W", "_", name) in _SENTENCES
    )


def instead_of(given: Mapping[str, Any], accepted: Collection[str]) -> str:
    """Say what replaces those of the `given` arguments that are not `accepted`."""

    codes = []
    sentences = []
    for name in given:
        if name in accepted:
            continue
        argument, code = _as_ours(name, given, accepted) or ("", "")
        needed, sentence = _SENTENCES.get(re.sub(r"\W", "_", name), ("", ""))
        if argument in accepted and code:
            codes.append(code)
        elif argument in accepted:
            sentences.append(f"Leave out {name}=, which changes nothing.")
        elif needed in accepted:
            sentences.append(f"As for {name}=: {sentence[0].lower()}{sentence[1:]}")
        elif argument or needed:
            sentences.append(f"Nothing in this call stands for {name}=; see lbsurv.fit.")
        elif near := difflib.get_close_matches(name, accepted, n=1, cutoff=0.7):
            sentences.append(f"Did you mean {near[0]}= for {name}=?")
        else:
            sentences.append(f"Nothing here stands for {name}=.")
    names_a_family = "family" in given or any(code.startswith("family=") for code in codes)
    if codes and "family" in accepted and "cause" not in accepted and not names_a_family:
        # That is survreg's default, and not ours.
        codes.insert(0, "family='weibull'")
    if codes:
        sentences.insert(0, f"Write {', '.join(dict.fromkeys(codes))}.")
    if _code(given.get("dist")) == "'gamma'" and "formula" in accepted:
        sentences.append("Its covariates act on time, so their signs are opposite to flexsurv's.")
    if "knots" in given and "family" in accepted:
        sentences.append("Knots are times here, and not their logs.")
    return " ".join(sentences)
