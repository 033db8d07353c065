"""The named families, their aliases, and which nests which."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from lbsurv.errors import InputError
from lbsurv.families import baselines as base
from lbsurv.families.compose import in_mixture, in_series
from lbsurv.families.family import Family
from lbsurv.families.generators import (
    alpha_power,
    beta,
    exponentiated,
    kumaraswamy,
    marshall_olkin,
    odd_log_logistic,
    odd_power_cauchy,
    transmuted,
)
from lbsurv.families.peer_names import SAME_LAW, plain_name, unknown_family
from lbsurv.families.splines import spline
from lbsurv.families.wrappers import CURE, MIXTURE

# The values at which a sub-model fixes some parameters, by their published names.
Restriction = Mapping[str, float]
# Each sub-model is searched, and each shape fixed on its own doubles their number.
_MOST_SHAPES_TO_FIX_SINGLY = 3
# The name under which a mixture cure model lists its sub-model with no cured share.
WITHOUT_CURE = "cure=None"


@dataclass(frozen=True)
class Nesting:
    """How a sub-model sits in a larger family.

    `values` are the larger family's parameters that it fixes, and `names` maps its parameters to
    the larger family's. A limiting case is reached only as the location's term vanishes.
    """

    family: Family
    values: Restriction
    names: Mapping[str, str]
    is_limiting_case: bool = False


@dataclass(frozen=True)
class Entry:
    """A family of the catalogue, with its full name, its source and its sub-models."""

    family: Family
    full_name: str
    source: str
    # The sub-models and limiting cases, by name.
    nests: dict[str, Nesting] = field(default_factory=dict)
    # Sub-models that tie parameters to each other. They are tested, but not searched.
    ties: list[str] = field(default_factory=list)


ENTRIES: dict[str, Entry] = {}
ALIASES = {
    "bgw": "bew",
    "mcw": "bew",
    "lbpm": "bpm",
    "lepm": "epm",
    "lpm": "pm",
    "lw": "weibull",
    "lopcw": "opcw",
}

# The sources that several families share.
_BPM = "Benkhelifa, The Beta Power Muth Distribution"
_BRMW = "Benkhelifa (2021)"
_BEMW = "Shahzad, Ullah and Hussanan (2019)"
_MOFWE = "Mustafa, El-Desouky and Al-Garash"
_BIIIMW = "Deepthy and Sebastian (2022)"
_STANDARD = "standard"


def _add(
    name: str, family: Family, full_name: str, source: str, order: str | None = None
) -> Family:
    """Enter a family under a name, and return it. `order` is as in `Family.named`."""
    ENTRIES[name] = Entry(family.named(name, order), full_name, source)
    return ENTRIES[name].family


def _nesting(
    parent: Family,
    child: Family,
    values: Restriction,
    is_limiting_case: bool = False,
    **renames: str,
) -> Nesting:
    """Return how `child` sits in `parent`, whose parameters it fixes at `values`.

    The two locations correspond, as do their powers of t and all equal names. `renames` gives the
    exceptions, each as the child's name = the parent's name.
    """
    counterparts = {
        child.location_parameter: parent.location_parameter,
        child.sigma_source: parent.sigma_source,
    }
    counterparts.update(renames.items())
    names = {}
    for parameter in child.parameters:
        counterpart = counterparts.get(parameter.name)
        names[parameter.name] = parameter.name if counterpart is None else counterpart
    return Nesting(child, values, names, is_limiting_case)


def _record(parent: str, child: str, values: Restriction, **options: Any) -> Nesting:
    """Record that one entry nests another, and return how. The options are those of `_nesting`."""
    nesting = _nesting(ENTRIES[parent].family, ENTRIES[child].family, values, **options)
    ENTRIES[parent].nests[child] = nesting
    return nesting


def _nest(**members: Restriction) -> None:
    """Record the nesting among restrictions of one model: whoever fixes more is nested."""
    for parent, parent_values in members.items():
        for child, child_values in members.items():
            if parent_values.items() < child_values.items():
                further = {k: v for k, v in child_values.items() if k not in parent_values}
                _record(parent, child, further)


def _inherit(parent: str, child: str, values: Restriction, **options: Any) -> None:
    """Nest a family, and all that it nests, in another. The options are those of `_nesting`."""
    outer = _record(parent, child, values, **options)
    for name, inner in ENTRIES[child].nests.items():
        # The child's names for its parameters are translated into the parent's.
        inner_values = {outer.names[key]: value for key, value in inner.values.items()}
        names = {key: outer.names.get(in_child, in_child) for key, in_child in inner.names.items()}
        is_limiting_case = outer.is_limiting_case or inner.is_limiting_case
        ENTRIES[parent].nests[name] = Nesting(
            inner.family, {**values, **inner_values}, names, is_limiting_case
        )


def _add_standard_families() -> None:
    """Add the families of the textbooks, from the Weibull to the generalised F."""
    weibull = _add("weibull", base.weibull, "Weibull", _STANDARD)
    _add("exponential", weibull.fix(shape=1), "exponential", _STANDARD)
    _add("rayleigh", weibull.fix(shape=2), "Rayleigh", _STANDARD)
    _nest(weibull={}, exponential={"shape": 1}, rayleigh={"shape": 2})
    _add("lognormal", base.lognormal, "lognormal", _STANDARD)
    _add("loglogistic", base.loglogistic, "log-logistic", _STANDARD)
    _add("gamma", base.gamma, "gamma", _STANDARD)
    _add("gengamma", base.generalised_gamma, "generalised gamma", "Prentice (1974)")
    _add("genf", base.generalised_f, "generalised F", "Prentice (1975)")
    _add("gompertz", base.gompertz, "Gompertz", _STANDARD)
    _add("weibull3", base.weibull3, "three-parameter Weibull", _STANDARD)
    _add("lognormal3", base.lognormal3, "three-parameter lognormal", _STANDARD)
    _add(
        "birnbaum_saunders",
        base.birnbaum_saunders,
        "Birnbaum-Saunders",
        "Birnbaum and Saunders (1969)",
    )
    _add("lindley", base.lindley, "Lindley", "Lindley (1958)")
    _inherit("weibull3", "weibull", {"threshold": 0})
    _inherit("lognormal3", "lognormal", {"threshold": 0})


def _add_bpm_and_its_sub_models() -> None:
    """Add the beta power Muth family and its two sub-models."""
    pm = _add("pm", base.power_muth, "power Muth", _BPM)
    _add("epm", exponentiated(pm), "exponentiated power Muth", _BPM)
    _add("bpm", beta(pm), "beta power Muth", _BPM)
    _nest(bpm={}, epm={"b": 1}, pm={"a": 1, "b": 1})


def _add_brmw_and_its_sub_models() -> None:
    """Add the beta reduced modified Weibull family and its two sub-models."""
    rmw = _add("rmw", base.reduced_modified_weibull, "reduced modified Weibull", _BRMW)
    _add("ermw", exponentiated(rmw), "exponentiated reduced modified Weibull", _BRMW)
    _add("brmw", beta(rmw), "beta reduced modified Weibull", _BRMW)
    _nest(brmw={}, ermw={"b": 1}, rmw={"a": 1, "b": 1})


def _add_bemw_and_its_sub_models() -> None:
    """Add the beta exponentiated modified Weibull family and its 19 sub-models."""
    # Each row is one restriction of the modified Weibull baseline. Its four families have both
    # generators, only the beta, only the exponent, and neither.
    rows: list[tuple[str, str, Restriction]] = [
        ("bemw bmw emw mw", "modified Weibull", {}),
        ("bglfr blfr glfr lfr", "linear failure rate", {"lam": 2}),
        ("bew bw ew weibull", "Weibull", {"delta": 0}),
        ("bgr br gr rayleigh", "Rayleigh", {"delta": 0, "lam": 2}),
        ("bee be ee exponential", "exponential", {"delta": 0, "lam": 1}),
    ]
    members: dict[str, Restriction] = {}
    for names, noun, values in rows:
        members |= _add_bemw_row(names, noun, values)

    # The Weibull is already in the catalogue, and keeps the nestings in its own parameters.
    weibull_nests = dict(ENTRIES["weibull"].nests)
    _nest(**members)
    ENTRIES["weibull"].nests.update(weibull_nests)

    # beta(alpha, 1) is exponentiated(alpha).
    for names, _, _ in rows:
        _, with_beta, with_power, _ = names.split()
        _inherit(with_beta, with_power, {"beta": 1}, gamma="alpha")

    # As theta vanishes, a linear failure rate becomes the constant delta.
    for parent, child in (("bglfr", "bee"), ("blfr", "be"), ("glfr", "ee"), ("lfr", "exponential")):
        renames = {ENTRIES[child].family.location_parameter: "delta"}
        _inherit(parent, child, {}, is_limiting_case=True, **renames)


def _add_bemw_row(names: str, noun: str, values: Restriction) -> dict[str, Restriction]:
    """Add the four families that share a baseline, and return what each fixes in `bemw`."""
    with_both, with_beta, with_power, plain = names.split()
    core = base.modified_weibull.fix(**values)
    raised = exponentiated(core, "gamma")
    adjective = "generalised" if values.get("lam") == 2 else "exponentiated"
    full_name = f"beta {adjective} {noun}"
    _add(with_both, beta(raised, "alpha", "beta"), full_name, _BEMW, "alpha beta gamma")
    _add(with_beta, beta(core, "alpha", "beta"), f"beta {noun}", _BEMW, "alpha beta")
    _add(with_power, raised, f"{adjective} {noun}", _BEMW, "gamma")
    if plain not in ENTRIES:
        _add(plain, core, noun, _BEMW)
    return {
        with_both: values,
        with_beta: {**values, "gamma": 1},
        with_power: {**values, "alpha": 1, "beta": 1},
        plain: {**values, "alpha": 1, "beta": 1, "gamma": 1},
    }


def _add_flexible_weibull_families() -> None:
    """Add the flexible Weibull extension and the families that are generated from it."""
    fwe = _add("fwe", base.flexible_weibull, "flexible Weibull extension", _MOFWE)
    _add("mofwe", marshall_olkin(fwe), "Marshall-Olkin flexible Weibull extension", _MOFWE)
    _add("efw", exponentiated(fwe, "theta"), "exponentiated flexible Weibull", _MOFWE)
    _add(
        "gollfw",
        odd_log_logistic(exponentiated(fwe.renamed(alpha="a", beta="b"), "beta"), "alpha"),
        "generalised odd log-logistic flexible Weibull",
        "Prataviera et al. (2018)",
        "alpha beta",
    )
    _nest(mofwe={}, fwe={"theta": 1})
    _nest(efw={}, fwe={"theta": 1})
    _inherit("gollfw", "efw", {"alpha": 1}, theta="beta", alpha="a")


def _add_biiimw_and_its_sub_models() -> None:
    """Add the Burr III modified Weibull family, its two risks and its sub-models."""
    lai = _add(
        "lai_mw", base.lai_modified_weibull, "modified Weibull (Lai)", "Lai, Xie and Murthy (2003)"
    )
    burr3 = _add("burr3", base.burr3, "Burr III", _BIIIMW)
    _add("inverse_lomax", burr3.fix(c=1), "inverse Lomax", _BIIIMW)
    biiimw = _add("biiimw", in_series(burr3, lai), "Burr III modified Weibull", _BIIIMW)
    restrictions: dict[str, tuple[str, Restriction]] = {
        "burr3_weibull": ("Burr III Weibull", {"lam": 0}),
        "burr3_exponential": ("Burr III exponential", {"lam": 0, "beta": 1}),
        "burr3_rayleigh": ("Burr III Rayleigh", {"lam": 0, "beta": 2}),
        "inverse_lomax_mw": ("inverse Lomax modified Weibull", {"c": 1}),
        "inverse_lomax_exponential": ("inverse Lomax exponential", {"c": 1, "lam": 0, "beta": 1}),
    }
    for name, (full_name, values) in restrictions.items():
        _add(name, biiimw.fix(**values), full_name, _BIIIMW)

    _nest(biiimw={}, **{name: values for name, (_, values) in restrictions.items()})
    _nest(burr3={}, inverse_lomax={"c": 1})
    _inherit("burr3", "loglogistic", {"k": 1})
    _inherit("lai_mw", "weibull", {"lam": 0})
    for name in ("biiimw", *restrictions):
        burr_part = "inverse_lomax" if "c" in ENTRIES[name].family.fixed else "burr3"
        _inherit(name, burr_part, {"alpha": 0})
    # As the Burr III risk vanishes, the other risk is left as a limiting case.
    for name in ("biiimw", "inverse_lomax_mw"):
        _inherit(name, "lai_mw", {}, is_limiting_case=True, alpha="alpha", beta="beta")
    for name, child in (
        ("burr3_weibull", "weibull"),
        ("burr3_exponential", "exponential"),
        ("burr3_rayleigh", "rayleigh"),
        ("inverse_lomax_exponential", "exponential"),
    ):
        _inherit(name, child, {}, is_limiting_case=True, scale="alpha", shape="beta")


def _add_rivals() -> None:
    """Add the other generalisations with which the papers compare their families."""
    weibull = ENTRIES["weibull"].family
    _add("kw", kumaraswamy(weibull), "Kumaraswamy Weibull", "Cordeiro et al. (2010)")
    _add("mow", marshall_olkin(weibull), "Marshall-Olkin (extended) Weibull", _MOFWE)
    _add("tw", transmuted(weibull), "transmuted Weibull", "Aryal and Tsokos (2011)")
    _add("apw", alpha_power(weibull), "alpha power Weibull", "Nassar et al. (2017)")
    _add("opcw", odd_power_cauchy(weibull), "odd power Cauchy Weibull", "Alizadeh et al. (2017)")
    _add(
        "bgg",
        beta(exponentiated(base.gompertz, "gamma")),
        "beta generalised Gompertz",
        "Benkhelifa (2017)",
    )
    _add("eaw", exponentiated(base.additive_weibull, "b"), "exponentiated additive Weibull", _BPM)
    _add("raw", base.reduced_additive_weibull, "reduced additive Weibull", _MOFWE)
    _add("nmw", base.new_modified_weibull, "new modified Weibull", "Almalki and Yuan (2013)")


def _nest_rivals_and_standard_families() -> None:
    """Record the sub-models of the rivals, and how the standard families nest each other."""
    _inherit("kw", "ew", {"b": 1}, gamma="a", lam="shape")
    _inherit("mow", "weibull", {"theta": 1})
    _inherit("tw", "weibull", {"a": 0})
    _inherit("apw", "weibull", {"a": 1})
    _inherit("gompertz", "exponential", {"lam": 0})
    _inherit("gamma", "exponential", {"shape": 1})
    _inherit("bgg", "bee", {"lam": 0}, alpha="a", beta="b")
    # bgg holds only the Gompertz laws whose hazard rises.
    rising_gompertz = ENTRIES["gompertz"].family.as_part("bgg")
    _inherit("bgg", "gompertz", {"gamma": 1, "a": 1, "b": 1})
    ENTRIES["bgg"].nests["gompertz"] = replace(
        ENTRIES["bgg"].nests["gompertz"], family=rising_gompertz
    )
    _inherit("eaw", "ew", {"gamma": 0}, gamma="b", lam="beta")
    _inherit("eaw", "emw", {"lam": 1}, gamma="b", lam="beta", delta="gamma")
    _inherit("nmw", "lai_mw", {}, is_limiting_case=True, alpha="beta", beta="gamma")
    _inherit("nmw", "mw", {"lam": 0, "gamma": 1}, lam="theta", delta="beta")
    _inherit("nmw", "weibull", {"beta": 0}, shape="theta")
    _inherit("gengamma", "lognormal", {"Q": 0})
    _record("gengamma", "weibull", {"Q": 1})
    _record("gengamma", "exponential", {"Q": 1, "sigma": 1})
    _record("gengamma", "rayleigh", {"Q": 1, "sigma": 0.5})
    # The gamma has Q = sigma.
    ENTRIES["gengamma"].ties.append("gamma")
    _inherit("genf", "gengamma", {"P": 0})
    ENTRIES["genf"].ties.extend(["gamma", "loglogistic"])


def _add_splines() -> None:
    """Add a Royston-Parmar family on each scale, which nests the family of a straight line."""
    straight_lines = {"hazard": "weibull", "odds": "loglogistic", "normal": "lognormal"}
    for scale, straight_line in straight_lines.items():
        name = f"spline_{scale}"
        _add(name, spline(scale), f"spline on the {scale} scale", "Royston and Parmar (2002)")
        ENTRIES[name].ties.append(straight_line)


# The order matters: it is that of `list_families`, and a family inherits only the nestings that
# have been recorded so far.
_add_standard_families()
_add_bpm_and_its_sub_models()
_add_brmw_and_its_sub_models()
_add_bemw_and_its_sub_models()
_add_flexible_weibull_families()
_add_biiimw_and_its_sub_models()
_add_rivals()
_nest_rivals_and_standard_families()
_add_splines()
_BY_PLAIN_NAME = {
    **{plain_name(entry.full_name): name for name, entry in ENTRIES.items()},
    **{plain_name(name): name for name in ENTRIES},
    **ALIASES,
    **SAME_LAW,
}


def get(family: str | Family) -> Family:
    """Return a family of the catalogue by its name.

    Parameters
    ----------
    family : str or Family
        A name or an alias from `lbsurv.list_families()`, in any letter case. A full name will do,
        as will another library's name for the same law, such as "llogis". Two names may be
        combined, as in "mixture(weibull, lognormal)" or "series(weibull, weibull)". A `Family` is
        returned as it is.

    Returns
    -------
    Family
        The family, which can be fitted, restricted with `fix`, or passed to a generator.

    Raises
    ------
    InputError
        If no family has that name.

    Examples
    --------
    >>> from lbsurv import families
    >>> families.get("BPM")
    Family(bpm: beta, gamma, a, b)
    """
    if isinstance(family, Family):
        return family
    name = str(family).strip().lower()
    pair = re.fullmatch(r"(series|mixture)\((\w+), ?(\w+)\)", name)
    if pair:
        kind, first, second = pair.groups()
        combine = series if kind == "series" else mixture
        return combine(first, second)
    if name not in ENTRIES:
        name = _BY_PLAIN_NAME.get(plain_name(name), name)
    if name not in ENTRIES:
        raise unknown_family(family, ENTRIES)
    return ENTRIES[name].family


def is_named_pair(name: str) -> bool:
    """Return whether a name is that of a series or a mixture of two of the catalogue's families."""
    try:
        return "(" in name and get(name).name == name
    except InputError:
        return False


def series(first: str | Family, second: str | Family) -> Family:
    """Return the family of two independent competing risks, S = S1 S2.

    The lifetime is the lesser of two, as in a series system, so the hazards add up.

    Parameters
    ----------
    first : str or Family
        The family of the first risk. It supplies the regression's location and sigma.
    second : str or Family
        The family of the second risk.

    Returns
    -------
    Family
        A family with the parameters of both. Where names clash, the second's get a digit.

    Raises
    ------
    InputError
        If either is unknown or a spline, or if the second has no scale of its own, as the Burr III
        families have none.

    See Also
    --------
    mixture : Two subpopulations, each of which has one of the laws.

    Examples
    --------
    >>> from lbsurv import families
    >>> families.series("weibull", "lognormal").parameter_names
    ('shape', 'scale', 'mu', 'sigma')
    """
    return in_series(get(first), get(second))


def mixture(first: str | Family, second: str | Family) -> Family:
    """Return the family of a two-component mixture, S = share S1 + (1 - share) S2.

    Parameters
    ----------
    first : str or Family
        The family of the first subpopulation. It supplies the regression's location and sigma.
    second : str or Family
        The family of the second subpopulation.

    Returns
    -------
    Family
        A family with the parameters of both, and the mixing proportion `share`. Where names clash,
        the second's get a digit.

    Raises
    ------
    InputError
        If either is unknown or a spline, or if the second has no scale of its own, as the Burr III
        families have none.

    See Also
    --------
    series : Two risks that act on every unit.

    Examples
    --------
    >>> from lbsurv import families
    >>> families.mixture("weibull", "weibull").parameter_names
    ('shape', 'scale', 'shape1', 'scale1', 'share')
    """
    return in_mixture(get(first), get(second))


def entry_of(family: Family) -> Entry | None:
    """Return the catalogue's entry for a family, or None if it is a user's own.

    A family of the catalogue whose sigma has been freed still has its entry.
    """
    entry = ENTRIES.get(family.name)
    if entry is None:
        return None
    formulas = [entry.family.formula]
    if entry.family.proper:
        formulas.append(entry.family.proper.formula)
    if family.formula in formulas and family.fixed.items() <= entry.family.fixed.items():
        return entry
    return None


def sub_models(family: Family) -> dict[str, Nesting]:
    """Return the family's sub-models by name, each with the family's effect and cure.

    A mixture cure model also nests the same family with no cured share.
    """
    if family.wrappers:
        nestings = {}
        for name, nesting in _plain_sub_models(replace(family, wrappers=())).items():
            wrapped = replace(nesting.family, effect=family.effect, wrappers=family.wrappers)
            nestings[name] = replace(nesting, family=wrapped)
    else:
        nestings = _plain_sub_models(family)
    if family.cure_type == MIXTURE:
        nestings[WITHOUT_CURE] = _nesting(family, family.without_cure(), {CURE: 0.0})
    return nestings


def _plain_sub_models(family: Family) -> dict[str, Nesting]:
    """Return the sub-models of a family that has no wrappers.

    They are those in the catalogue. For a user's family, they have neutral shapes or fewer terms.
    """
    entry = entry_of(family)
    if entry is not None:
        return dict(entry.nests)
    neutral = {}
    for parameter in family.free:
        value = getattr(parameter, "neutral", None)
        if value is not None:
            neutral[parameter.name] = value
    restrictions = [neutral] if neutral else []
    restrictions += [{p.name: 0.0} for p in family.free if family.can_vanish(p)]
    if len(neutral) <= _MOST_SHAPES_TO_FIX_SINGLY:
        restrictions += [{name: value} for name, value in neutral.items()]
    nestings = {}
    for values in restrictions:
        child = family.fix(**values)
        nestings[child.name] = _nesting(family, child, values)
    return nestings


def is_nested(small: Family, large: Family) -> bool:
    """Return whether `small` is `large`, a sub-model of it, or a limiting case of it."""
    if small.formula == large.formula and large.fixed.items() <= small.fixed.items():
        return True
    if entry_of(large) is not None and entry_of(small) is not None:
        return small.name in (*ENTRIES[large.name].nests, *ENTRIES[large.name].ties)
    # A generator whose shapes all have neutral values nests its base, and whatever that nests.
    is_generator = len(large.formula.parts) == 1
    can_be_neutral = all(
        getattr(large.parameter(name), "neutral", None) is not None
        for name in large.formula.arguments
    )
    if not (is_generator and can_be_neutral):
        return False
    return is_nested(small, replace(large, formula=large.formula.parts[0]))
