"""What covariates multiply, whether some are cured, and the design that follows from that."""

from dataclasses import dataclass, replace

import numpy as np

from lbsurv.design.covariates import INTERCEPT, LOCATION, Covariates, ExtraShapes
from lbsurv.design.histories import history_of
from lbsurv.errors import InputError, check_choice
from lbsurv.families.family import Family
from lbsurv.families.frailty import FRAILTY_TYPES, GAMMA, LOGNORMAL, VARIANCE, Frailty
from lbsurv.families.wrappers import CURE, CURES, EFFECT, EFFECTS, HAZARD, TIME
from lbsurv.numerics.autodiff import Array

_LEVEL, USUAL_FRAILTY = "gamma0", "(usual)"


@dataclass(frozen=True)
class Variant:
    """A family with a user's choices. An `effect` of None is the family's own."""

    family: Family
    effect: str | None = None
    cure_type: str | None = None
    # For data with clusters: a kind of frailty, the usual one for the effect, or None.
    frailty_type: str | None = None

    @classmethod
    def checked(
        cls,
        family: Family,
        effect: str | None,
        has_cure: bool,
        cure_type: str,
        frailty_type: str | None = None,
    ) -> "Variant":
        if frailty_type not in (None, USUAL_FRAILTY):
            check_choice("frailty_type", frailty_type, FRAILTY_TYPES)
        if frailty_type and VARIANCE in (*family.shapes, *family.parameter_names):
            raise InputError(f"{family.name} has a parameter called {VARIANCE!r}; rename it.")
        if effect is not None:
            check_choice("effect", effect, dict.fromkeys([TIME, *EFFECTS, family.effect]))
        check_choice("cure_type", cure_type, CURES)
        if has_cure and CURE in (*family.shapes, *family.parameter_names):
            raise InputError(f"{family.name} has a parameter called 'cure' already; rename it.")
        return cls(family, effect, cure_type if has_cure else None, frailty_type)

    def wrapped(self, family: Family, covariates: Covariates) -> Family:
        """`family` is the variant's own, made ready for the data."""
        effect, wrappers = self.effect or family.effect, []
        if covariates.has_main_effects and effect not in (TIME, family.effect):
            wrappers.append(EFFECTS[effect])
        if self.cure_type:
            wrappers.append(CURES[self.cure_type])
        if effect == family.effect and not (wrappers or self.frailty_type):
            return family
        is_gamma = self.frailty_type == GAMMA or (self.frailty_type, effect) == (
            USUAL_FRAILTY,
            HAZARD,
        )
        frailty = Frailty(GAMMA, HAZARD) if is_gamma else Frailty(LOGNORMAL, effect)
        if self.frailty_type and frailty.scale == TIME and family.thresholds:
            raise InputError(
                f"A frailty that multiplies time would leave {family.name} no time before which "
                "nothing fails. Pass frailty_type='gamma', or use a family without a threshold."
            )
        return replace(
            family,
            effect=effect,
            wrappers=tuple(wrappers),
            frailty=frailty if self.frailty_type else None,
        )


def main_key(family: Family) -> str:
    """The parameter on which the main formula's covariates act."""
    if EFFECT in family.shapes:
        return EFFECT
    return _LEVEL if family.spline and family.effect == family.spline.scale else LOCATION


def arranged(covariates: Covariates, family: Family, means: Array | None = None) -> Covariates:
    """The main formula's columns moved to the parameter that they act on.

    A spline's knots stay where they are, so covariates that multiply its time do so from their
    `means`, of which the last is the offset's.
    """
    key, matrix, names = (
        main_key(family),
        covariates.matrices[LOCATION],
        covariates.columns[LOCATION],
    )
    if key == LOCATION and not family.spline:
        return covariates
    if key == _LEVEL and key in covariates.matrices:
        raise InputError(f"The main formula acts on {_LEVEL} already; put its covariates there.")
    if key != _LEVEL and names[:1] != [INTERCEPT]:
        raise InputError(
            f"With effect={family.effect!r} the covariates are measured against a baseline, so the "
            "formula needs its intercept. Remove the '0 +' or '- 1'."
        )
    first, width = int(key != _LEVEL), int(not family.spline)
    own, offset = matrix[:, first:], covariates.offset
    if key == LOCATION and means is not None:
        own, offset = own - means[first:-1], offset - means[-1]
    if history := history_of(covariates):
        past = replace(history[0], covariates=arranged(history[0].covariates, family, means))
        covariates = replace(covariates, extra_shapes=ExtraShapes(history[1], past))
    return replace(
        covariates,
        matrices=covariates.matrices | {LOCATION: np.ones((len(matrix), width))} | {key: own},
        columns=covariates.columns | {LOCATION: [INTERCEPT] * width} | {key: names[first:]},
        offset=offset,
        offset_key=key,
    )
