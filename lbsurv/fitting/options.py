"""The arguments of a fit, as one record. Every public function that fits a model makes one."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from lbsurv.caching import cached_property
from lbsurv.design.weights import Declared
from lbsurv.errors import InputError, advice, check_choice, check_count, unknown
from lbsurv.families import catalogue
from lbsurv.families.family import SIGMA, Family
from lbsurv.families.peer_names import WEIBULL_PH, plain_name
from lbsurv.families.wrappers import CURE, HAZARD, MIXTURE
from lbsurv.model.build import as_mapping
from lbsurv.model.variants import USUAL_FRAILTY, Variant
from lbsurv.search.shrinking import read_strength

# The kinds of covariance. A fit holds one of the first three, and whether it is adjusted.
NONROBUST = "nonrobust"
ROBUST = "robust"
CLUSTER = "cluster"
AUTO = "auto"
PLAIN_SANDWICH = "HC0"

# The arguments that take a column's name, or a value for each row.
COLUMN_ARGUMENTS = ("weights", "entry", "groups", "id", "background", "right_truncation", "frailty")
# Those in which the models of a comparison or an average may differ.
MODEL_ARGUMENTS = (
    "family",
    "effect",
    "cure",
    "cure_type",
    "ancillary",
    "frailty",
    "frailty_type",
    "fixed",
    "bounds",
    "penalty",
    "shrink",
)


def check_cov_type(cov_type: str | None, has_groups: bool) -> str:
    """Return the kind of covariance that was asked for. With groups, it is a sandwich over them."""
    cov_type = AUTO if cov_type is None else cov_type
    check_choice("cov_type", cov_type, (AUTO, NONROBUST, ROBUST, PLAIN_SANDWICH, CLUSTER))
    if cov_type == CLUSTER and not has_groups:
        raise InputError(
            "cov_type='cluster' needs groups=, the column that identifies the clusters."
        )
    if not has_groups:
        return cov_type
    return PLAIN_SANDWICH if cov_type in (NONROBUST, PLAIN_SANDWICH) else CLUSTER


def declared_weights(cov_type: str) -> Declared:
    """Return what a kind of covariance says of the weights: a sandwich implies sampling weights."""
    if cov_type == AUTO:
        return "undeclared"
    return "frequencies" if cov_type == NONROBUST else "sampling"


def _key_of_formula(family: Family, name: str) -> str:
    """Return the regression's name for a parameter that is to have a formula.

    A Weibull's shape is 1 / sigma, so a formula for the log of either is the same model.
    """
    is_sigma = name == family.sigma_source or (name, family.name) == ("sdlog", "lognormal")
    return SIGMA if is_sigma and name not in family.shapes and SIGMA in family.shapes else name


def _check_flexsurvs_shape(family: Family, effect: str | None, terms: str) -> None:
    """Refuse a formula for "shape" where our nearest model is not the one of flexsurv's."""
    if family.name == "gompertz":
        raise InputError(
            "A Gompertz's shape is lam_rel here. Its formula acts on the log, so that the hazard "
            "rises in every row; flexsurv's, which may fall in some, has no counterpart."
        )
    if family.name == "weibull" and effect == HAZARD:
        raise InputError(
            "A formula for shape would not be flexsurv's model under a hazard effect: here the "
            "curves of two shapes meet at the baseline's scale, and there at time 1. If its terms "
            "are factors, flexsurv's model is a spline with no inner knots. Write "
            f"family=lbsurv.families.spline('hazard', 0), ancillary={{'gamma1': {terms!r}}}, in "
            "place of the formula for shape."
        )


@dataclass(frozen=True)
class Options:
    """The fields up to `n_jobs` are the arguments of `lbsurv.fit` and its like, as they were given.
    The properties check them and say what they mean."""

    family: str | Family = "bpm"
    effect: str | None = None
    cure: str | bool | None = None
    cure_type: str = MIXTURE
    ancillary: Mapping[str, str] | None = None
    frailty_type: str | None = None
    fixed: Mapping[str, float] | None = None
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None
    shrink: bool | float = False
    penalty: float = 0.0
    start: Any = None
    weights: Any = None
    entry: Any = None
    groups: Any = None
    id: Any = None
    background: Any = None
    right_truncation: Any = None
    frailty: Any = None
    resolution: float | None = None
    exposure: str | None = None
    recurrent: bool = False
    missing: str = "drop"
    cov_type: str | None = None
    seed: int = 0
    n_jobs: int | None = None
    # Whether the parameters are reported as the family's paper has them.
    published: bool = False
    # Whether the search may settle for a good maximum, which is perhaps not the highest.
    short_search: bool = False
    # What multiplies the model's weight in an average.
    prior: float = 1.0

    def __post_init__(self) -> None:
        # flexsurv's one name stands for two of our arguments.
        if isinstance(self.family, str) and plain_name(self.family) == WEIBULL_PH:
            if self.effect not in (None, HAZARD):
                raise InputError(
                    f"{self.family!r} means effect='hazard'. For effect={self.effect!r}, write "
                    "family='weibull'."
                )
            object.__setattr__(self, "family", "weibull")
            object.__setattr__(self, "effect", HAZARD)

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """Return the options among a public function's `locals()`."""
        names = {field.name for field in fields(cls)}
        return cls(**{name: value for name, value in arguments.items() if name in names})

    def changed(self, arguments: Mapping[str, Any], allowed: tuple[str, ...]) -> Self:
        """Return the options with the arguments that a user gave for one of several models."""
        for name in arguments:
            if name not in allowed:
                raise unknown("option for one of the models", name, allowed)
        return replace(self, **arguments)

    def checked(self) -> Self:
        """Refuse what is wrong whatever the data, before they are read."""
        check_count("seed", self.seed, least=0)
        # Reading these properties runs their checks.
        _ = self.requested_cov_type, self.formulas, self.variant, self.strength
        return self

    @property
    def columns(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in COLUMN_ARGUMENTS}

    @property
    def requested_cov_type(self) -> str:
        return check_cov_type(self.cov_type, self.groups is not None)

    @property
    def strength(self) -> float:
        """The weight of a shrunk fit's pseudo-rows, in events."""
        return read_strength(self.shrink)

    @property
    def _has_cure(self) -> bool:
        if not isinstance(self.cure, str | bool | np.bool_ | None):
            raise InputError(
                f"cure= takes True or a formula such as 'drug', not {self.cure!r}."
                + advice("fixed", "To set the cured share, give it as fixed={'cure': share} too.")
            )
        return isinstance(self.cure, str) or bool(self.cure)

    @cached_property
    def formulas(self) -> dict[str, str]:
        """The formulas beside the main one, by the parameter that each acts on."""
        family = catalogue.get(self.family)
        formulas = {}
        for name, text in as_mapping("ancillary", self.ancillary).items():
            key = _key_of_formula(family, str(name).removeprefix(f"{family.name}."))
            if name == "shape" and "shape" not in family.shapes:
                _check_flexsurvs_shape(family, self.effect, text)
            if key in formulas:
                raise InputError(f"{key} has two formulas, one under the name {name!r}; keep one.")
            formulas[key] = text
        if not self._has_cure:
            return formulas
        if CURE in formulas:
            raise InputError(
                "The cured share's formula is given twice: as cure= and in ancillary=."
            )
        return formulas | {CURE: self.cure if isinstance(self.cure, str) else "1"}

    @cached_property
    def variant(self) -> Variant:
        """The family, with its effect, cure and frailty."""
        frailty_type = self.frailty_type
        if self.frailty is None and frailty_type is not None:
            raise InputError(
                "frailty_type= needs frailty=, the column that identifies the clusters."
            )
        if self.frailty is not None and frailty_type is None:
            frailty_type = USUAL_FRAILTY
        family = catalogue.get(self.family)
        return Variant.checked(family, self.effect, self._has_cure, self.cure_type, frailty_type)


_INTERNAL = ("published", "short_search", "prior")
USERS_ARGUMENTS = tuple(field.name for field in fields(Options) if field.name not in _INTERNAL)
