"""The named families, their aliases, and which nests which."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from lbsurv.errors import unknown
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
from lbsurv.families.splines import spline
from lbsurv.families.wrappers import CURE, MIXTURE

Restriction = Mapping[str, float]
# Each sub-model is searched, and each shape fixed on its own doubles their number.
_MOST_SHAPES_TO_FIX_SINGLY = 3
WITHOUT_CURE = "cure=None"


@dataclass(frozen=True)
class Nesting:
    """How a sub-model sits in a larger family.

    `values` are the larger family's parameters that it fixes, and `names` go from its own
    parameters to the larger family's. A limit is reached only as the location's term vanishes.
    """

    family: Family
    values: Restriction
    names: Mapping[str, str]
    is_limiting_case: bool = False


@dataclass(frozen=True)
class Entry:
    family: Family
    full_name: str
    source: str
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

_BPM = "Benkhelifa, The Beta Power Muth Distribution"
_BRMW = "Benkhelifa (2021)"
_BEMW = "Shahzad, Ullah and Hussanan (2019)"
_MOFWE = "Mustafa, El-Desouky and Al-Garash"
_BIIIMW = "Deepthy and Sebastian (2022)"
_STANDARD = "standard"


def _add(
    name: str, family: Family, full_name: str, source: str, order: str | None = None
) -> Family:
    ENTRIES[name] = Entry(family.named(name, order), full_name, source)
    return ENTRIES[name].family


def _nesting(
    parent: Family,
    child: Family,
    values: Restriction,
    is_limiting_case: bool = False,
    **renames: str,
) -> Nesting:
    """Unless renamed, the two locations correspond, as do their powers and all equal names."""
    roles = {child.locator: parent.locator, child.sigma_source: parent.sigma_source}
    names = {p.name: renames.get(p.name) or roles.get(p.name) or p.name for p in child.parameters}
    return Nesting(child, values, names, is_limiting_case)


def _record(parent: str, child: str, values: Restriction, **options: Any) -> Nesting:
    nesting = _nesting(ENTRIES[parent].family, ENTRIES[child].family, values, **options)
    ENTRIES[parent].nests[child] = nesting
    return nesting


def _nest(**members: Restriction) -> None:
    """Record the nesting among restrictions of one model: whoever fixes more is nested."""
    for parent, held in members.items():
        for child, values in members.items():
            if held.items() < values.items():
                _record(parent, child, {k: v for k, v in values.items() if k not in held})


def _inherit(parent: str, child: str, values: Restriction, **options: Any) -> None:
    """Nest a family, and all that it nests, in another. The options are those of `_nesting`."""
    outer = _record(parent, child, values, **options)
    for name, inner in ENTRIES[child].nests.items():
        ENTRIES[parent].nests[name] = Nesting(
            inner.family,
            {**values, **{outer.names[k]: v for k, v in inner.values.items()}},
            {own: outer.names.get(middle, middle) for own, middle in inner.names.items()},
            outer.is_limiting_case or inner.is_limiting_case,
        )


_weibull = _add("weibull", base.weibull, "Weibull", _STANDARD)
_add("exponential", _weibull.fix(shape=1), "exponential", _STANDARD)
_add("rayleigh", _weibull.fix(shape=2), "Rayleigh", _STANDARD)
_nest(weibull={}, exponential={"shape": 1}, rayleigh={"shape": 2})
_add("lognormal", base.lognormal, "lognormal", _STANDARD)
_add("loglogistic", base.loglogistic, "log-logistic", _STANDARD)
_add("gamma", base.gamma, "gamma", _STANDARD)
_add("gengamma", base.generalised_gamma, "generalised gamma", "Prentice (1974)")
_add("genf", base.generalised_f, "generalised F", "Prentice (1975)")
_add("gompertz", base.gompertz, "Gompertz", _STANDARD)
_add("weibull3", base.weibull3, "three-parameter Weibull", _STANDARD)
_add("lognormal3", base.lognormal3, "three-parameter lognormal", _STANDARD)
_inherit("weibull3", "weibull", {"threshold": 0})
_inherit("lognormal3", "lognormal", {"threshold": 0})

_pm = _add("pm", base.power_muth, "power Muth", _BPM)
_add("epm", exponentiated(_pm), "exponentiated power Muth", _BPM)
_add("bpm", beta(_pm), "beta power Muth", _BPM)
_nest(bpm={}, epm={"b": 1}, pm={"a": 1, "b": 1})

_rmw = _add("rmw", base.reduced_modified_weibull, "reduced modified Weibull", _BRMW)
_add("ermw", exponentiated(_rmw), "exponentiated reduced modified Weibull", _BRMW)
_add("brmw", beta(_rmw), "beta reduced modified Weibull", _BRMW)
_nest(brmw={}, ermw={"b": 1}, rmw={"a": 1, "b": 1})


def _add_bemw_and_its_sub_models() -> None:
    rows: list[tuple[str, str, Restriction]] = [
        ("bemw bmw emw mw", "modified Weibull", {}),
        ("bglfr blfr glfr lfr", "linear failure rate", {"lam": 2}),
        ("bew bw ew weibull", "Weibull", {"delta": 0}),
        ("bgr br gr rayleigh", "Rayleigh", {"delta": 0, "lam": 2}),
        ("bee be ee exponential", "exponential", {"delta": 0, "lam": 1}),
    ]
    members: dict[str, Restriction] = {}
    for names, noun, values in rows:
        both, with_beta, with_power, plain = names.split()
        core = base.modified_weibull.fix(**values)
        raised = exponentiated(core, "gamma")
        adjective = "generalised" if values.get("lam") == 2 else "exponentiated"
        _add(
            both,
            beta(raised, "alpha", "beta"),
            f"beta {adjective} {noun}",
            _BEMW,
            "alpha beta gamma",
        )
        _add(with_beta, beta(core, "alpha", "beta"), f"beta {noun}", _BEMW, "alpha beta")
        _add(with_power, raised, f"{adjective} {noun}", _BEMW, "gamma")
        if plain not in ENTRIES:
            _add(plain, core, noun, _BEMW)
        members[both] = values
        members[with_beta] = {**values, "gamma": 1}
        members[with_power] = {**values, "alpha": 1, "beta": 1}
        members[plain] = {**values, "alpha": 1, "beta": 1, "gamma": 1}
    own_names = dict(ENTRIES["weibull"].nests)
    _nest(**members)
    ENTRIES["weibull"].nests.update(own_names)
    # beta(alpha, 1) is exponentiated(alpha).
    for names, _, _ in rows:
        _, with_beta, with_power, _ = names.split()
        _inherit(with_beta, with_power, {"beta": 1}, gamma="alpha")
    for parent, child in (("bglfr", "bee"), ("blfr", "be"), ("glfr", "ee"), ("lfr", "exponential")):
        _inherit(
            parent, child, {}, is_limiting_case=True, **{ENTRIES[child].family.locator: "delta"}
        )


_add_bemw_and_its_sub_models()

_fwe = _add("fwe", base.flexible_weibull, "flexible Weibull extension", _MOFWE)
_add("mofwe", marshall_olkin(_fwe), "Marshall-Olkin flexible Weibull extension", _MOFWE)
_add("efw", exponentiated(_fwe, "theta"), "exponentiated flexible Weibull", _MOFWE)
_add(
    "gollfw",
    odd_log_logistic(exponentiated(_fwe.renamed(alpha="a", beta="b"), "beta"), "alpha"),
    "generalised odd log-logistic flexible Weibull",
    "Prataviera et al. (2018)",
    "alpha beta",
)
_nest(mofwe={}, fwe={"theta": 1})
_nest(efw={}, fwe={"theta": 1})
_inherit("gollfw", "efw", {"alpha": 1}, theta="beta", alpha="a")

_lai = _add(
    "lai_mw", base.lai_modified_weibull, "modified Weibull (Lai)", "Lai, Xie and Murthy (2003)"
)
_burr3 = _add("burr3", base.burr3, "Burr III", _BIIIMW)
_add("inverse_lomax", _burr3.fix(c=1), "inverse Lomax", _BIIIMW)
_biiimw = _add("biiimw", in_series(_burr3, _lai), "Burr III modified Weibull", _BIIIMW)
_BURR_SERIES: dict[str, tuple[str, Restriction]] = {
    "burr3_weibull": ("Burr III Weibull", {"lam": 0}),
    "burr3_exponential": ("Burr III exponential", {"lam": 0, "beta": 1}),
    "burr3_rayleigh": ("Burr III Rayleigh", {"lam": 0, "beta": 2}),
    "inverse_lomax_mw": ("inverse Lomax modified Weibull", {"c": 1}),
    "inverse_lomax_exponential": ("inverse Lomax exponential", {"c": 1, "lam": 0, "beta": 1}),
}
for _name, (_full_name, _values) in _BURR_SERIES.items():
    _add(_name, _biiimw.fix(**_values), _full_name, _BIIIMW)
_nest(biiimw={}, **{name: values for name, (_, values) in _BURR_SERIES.items()})
_nest(burr3={}, inverse_lomax={"c": 1})
_inherit("burr3", "loglogistic", {"k": 1})
_inherit("lai_mw", "weibull", {"lam": 0})
for _name in ("biiimw", *_BURR_SERIES):
    _inherit(
        _name, "inverse_lomax" if "c" in ENTRIES[_name].family.fixed else "burr3", {"alpha": 0}
    )
for _name in ("biiimw", "inverse_lomax_mw"):
    _inherit(_name, "lai_mw", {}, is_limiting_case=True, alpha="alpha", beta="beta")
for _name, _child in (
    ("burr3_weibull", "weibull"),
    ("burr3_exponential", "exponential"),
    ("burr3_rayleigh", "rayleigh"),
    ("inverse_lomax_exponential", "exponential"),
):
    _inherit(_name, _child, {}, is_limiting_case=True, scale="alpha", shape="beta")

_add("kw", kumaraswamy(_weibull), "Kumaraswamy Weibull", "Cordeiro et al. (2010)")
_add("mow", marshall_olkin(_weibull), "Marshall-Olkin (extended) Weibull", _MOFWE)
_add("tw", transmuted(_weibull), "transmuted Weibull", "Aryal and Tsokos (2011)")
_add("apw", alpha_power(_weibull), "alpha power Weibull", "Nassar et al. (2017)")
_add("opcw", odd_power_cauchy(_weibull), "odd power Cauchy Weibull", "Alizadeh et al. (2017)")
_add(
    "bgg",
    beta(exponentiated(base.gompertz, "gamma")),
    "beta generalised Gompertz",
    "Benkhelifa (2017)",
)
_add("eaw", exponentiated(base.additive_weibull, "b"), "exponentiated additive Weibull", _BPM)
_add("raw", base.reduced_additive_weibull, "reduced additive Weibull", _MOFWE)
_add("nmw", base.new_modified_weibull, "new modified Weibull", "Almalki and Yuan (2013)")

_inherit("kw", "ew", {"b": 1}, gamma="a", lam="shape")
_inherit("mow", "weibull", {"theta": 1})
_inherit("tw", "weibull", {"a": 0})
_inherit("apw", "weibull", {"a": 1})
_inherit("gompertz", "exponential", {"lam": 0})
_inherit("gamma", "exponential", {"shape": 1})
_inherit("bgg", "bee", {"lam": 0}, alpha="a", beta="b")
# bgg holds only the Gompertz laws whose hazard rises.
_RISING_GOMPERTZ = ENTRIES["gompertz"].family.as_part("bgg")
_inherit("bgg", "gompertz", {"gamma": 1, "a": 1, "b": 1})
ENTRIES["bgg"].nests["gompertz"] = replace(
    ENTRIES["bgg"].nests["gompertz"], family=_RISING_GOMPERTZ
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
# Q = sigma.
ENTRIES["gengamma"].ties.append("gamma")
_inherit("genf", "gengamma", {"P": 0})
ENTRIES["genf"].ties.extend(["gamma", "loglogistic"])

for _scale, _line in (("hazard", "weibull"), ("odds", "loglogistic"), ("normal", "lognormal")):
    _add(
        f"spline_{_scale}",
        spline(_scale),
        f"spline on the {_scale} scale",
        "Royston and Parmar (2002)",
    )
    ENTRIES[f"spline_{_scale}"].ties.append(_line)


def get(family: str | Family) -> Family:
    """The catalogue's family of that name or alias, in any letter case; or a pair of them, as in
    "mixture(weibull, lognormal)"."""
    if isinstance(family, Family):
        return family
    name = str(family).strip().lower()
    if pair := re.fullmatch(r"(series|mixture)\((\w+), ?(\w+)\)", name):
        return (series if pair[1] == "series" else mixture)(pair[2], pair[3])
    if ALIASES.get(name, name) not in ENTRIES:
        raise unknown("family", family, [*ENTRIES, *ALIASES])
    return ENTRIES[ALIASES.get(name, name)].family


def series(first: str | Family, second: str | Family) -> Family:
    """Two competing risks, S = S1 S2. The first supplies the location and sigma."""
    return in_series(get(first), get(second))


def mixture(first: str | Family, second: str | Family) -> Family:
    """Two subpopulations, S = share S1 + (1 - share) S2. The first supplies the location and sigma.

    Examples
    --------
    >>> mixture("weibull", "weibull").parameter_names
    ('shape', 'scale', 'shape1', 'scale1', 'share')
    """
    return in_mixture(get(first), get(second))


def entry_of(family: Family) -> Entry | None:
    """The catalogue's entry for this family, its sigma freed or not; None for a user's own."""
    entry = ENTRIES.get(family.name)
    if entry is None or family.formula not in (
        entry.family.formula,
        (entry.family.proper or entry.family).formula,
    ):
        return None
    return entry if family.fixed.items() <= entry.family.fixed.items() else None


def sub_models(family: Family) -> dict[str, Nesting]:
    """Each keeps the family's effect and cure. A mixture cure also nests the family without it."""
    nestings = {
        name: replace(n, family=replace(n.family, effect=family.effect, wrappers=family.wrappers))
        if family.wrappers
        else n
        for name, n in _plain_sub_models(
            replace(family, wrappers=()) if family.wrappers else family
        ).items()
    }
    if family.cure_type == MIXTURE:
        nestings[WITHOUT_CURE] = _nesting(family, family.without_cure(), {CURE: 0.0})
    return nestings


def _plain_sub_models(family: Family) -> dict[str, Nesting]:
    """The catalogue's sub-models; for a user's family, those with neutral shapes or fewer terms."""
    entry = entry_of(family)
    if entry is not None:
        return dict(entry.nests)
    neutral = {p.name: v for p in family.free if (v := getattr(p, "neutral", None)) is not None}
    options = [neutral, *({p.name: 0.0} for p in family.free if family.can_vanish(p))]
    if len(neutral) <= _MOST_SHAPES_TO_FIX_SINGLY:
        options += [{name: value} for name, value in neutral.items()]
    children = [(family.fix(**values), values) for values in options if values]
    return {child.name: _nesting(family, child, values) for child, values in children}


def is_nested(small: Family, large: Family) -> bool:
    """Whether `small` is `large`, a sub-model of it, or a limit of it."""
    if small.formula == large.formula and large.fixed.items() <= small.fixed.items():
        return True
    if entry_of(large) is not None and entry_of(small) is not None:
        return small.name in (*ENTRIES[large.name].nests, *ENTRIES[large.name].ties)
    neutral = all(
        getattr(large.parameter(name), "neutral", None) is not None
        for name in large.formula.arguments
    )
    return (
        len(large.formula.parts) == 1
        and neutral
        and is_nested(small, replace(large, formula=large.formula.parts[0]))
    )
