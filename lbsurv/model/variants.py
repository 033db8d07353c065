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

# The intercept of a spline.
_LEVEL = "gamma0"
# The frailty_type that means a gamma frailty for an effect on the hazard, and else a lognormal one.
USUAL_FRAILTY = "(usual)"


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
        """Return the variant for a user's arguments, refusing unknown or conflicting ones."""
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
        """Return the family with the variant's effect, cured share and frailty.

        `family` is the variant's own, made ready for the data.
        """
        effect = self.effect or family.effect
        wrappers = []
        if covariates.has_main_effects and effect not in (TIME, family.effect):
            wrappers.append(EFFECTS[effect])
        if self.cure_type:
            wrappers.append(CURES[self.cure_type])
        if effect == family.effect and not (wrappers or self.frailty_type):
            return family
        frailty = self._frailty(effect)
        if frailty is not None and frailty.scale == TIME and family.thresholds:
            raise InputError(
                f"A frailty that multiplies time would leave {family.name} no time before which "
                "nothing fails. Pass frailty_type='gamma', or use a family without a threshold."
            )
        return replace(family, effect=effect, wrappers=tuple(wrappers), frailty=frailty)

    def _frailty(self, effect: str) -> Frailty | None:
        """Return the frailty, if any. A gamma one acts on the hazard, a lognormal as the effect."""
        if not self.frailty_type:
            return None
        if self.frailty_type == GAMMA or (self.frailty_type == USUAL_FRAILTY and effect == HAZARD):
            return Frailty(GAMMA, HAZARD)
        return Frailty(LOGNORMAL, effect)


def main_key(family: Family) -> str:
    """Return the key of the parameter on which the main formula's covariates act."""
    if EFFECT in family.shapes:
        return EFFECT
    if family.spline and family.effect == family.spline.scale:
        return _LEVEL
    return LOCATION


def arranged(covariates: Covariates, family: Family, means: Array | None = None) -> Covariates:
    """Return the covariates with the main formula's columns under the parameter they act on.

    A spline's knots stay where they are, so covariates that multiply its time do so from their
    `means`, of which the last is the offset's.
    """
    key = main_key(family)
    matrix = covariates.matrices[LOCATION]
    names = covariates.columns[LOCATION]
    if key == LOCATION and not family.spline:
        return covariates
    if key == _LEVEL and key in covariates.matrices:
        raise InputError(f"The main formula acts on {_LEVEL} already; put its covariates there.")
    if key != _LEVEL and names[:1] != [INTERCEPT]:
        raise InputError(
            f"With effect={family.effect!r} the covariates are measured against a baseline, so the "
            "formula needs its intercept. Remove the '0 +' or '- 1'."
        )
    # The intercept moves along with the other columns only if it is the spline's own.
    first = 0 if key == _LEVEL else 1
    moved = matrix[:, first:]
    offset = covariates.offset
    if key == LOCATION and means is not None:
        moved = moved - means[first:-1]
        offset = offset - means[-1]
    if history := history_of(covariates):
        past, steps = history
        past = replace(past, covariates=arranged(past.covariates, family, means))
        covariates = replace(covariates, extra_shapes=ExtraShapes(steps, past))

    # The location keeps an intercept, except in a spline, whose gamma0 does that job.
    location_names = [] if family.spline else [INTERCEPT]
    matrices = covariates.matrices | {LOCATION: np.ones((len(matrix), len(location_names)))}
    columns = covariates.columns | {LOCATION: location_names}
    matrices[key] = moved
    columns[key] = names[first:]
    return replace(covariates, matrices=matrices, columns=columns, offset=offset, offset_key=key)
