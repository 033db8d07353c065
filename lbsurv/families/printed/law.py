"""The law of a printed formula. A tail that the formula loses is integrated from the density."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from lbsurv.families.law import Law
from lbsurv.families.printed.terms import Forms, Term
from lbsurv.numerics.autodiff import Value, logaddexp, value_of, where
from lbsurv.numerics.logspace import log1mexp

LOWER = -1
UPPER = 1
# A difference of numbers near 1 has seven digits left at this probability.
_LOG_LOST = float(np.log(1e-9))
_NODES, _WEIGHTS = special.roots_laguerre(12)
# The step over which the slope of the log density is measured.
_STEP = 1e-5
# A formula that is 0 / 0 at a point is computed this far from it, on the link scale.
_NUDGE = 1e-7


def _off_zero(linked: Value) -> Value:
    return linked + np.where(abs(value_of(linked)) < _NUDGE / 2, _NUDGE, 0.0)


@dataclass(frozen=True, eq=False)
class PrintedLaw:
    """A baseline's function, from the terms for F, S and t f. Any added scale is its last value.

    `lost_tails` are those, `LOWER` or `UPPER`, in which the formula cancels. `singular` are the
    places of the parameters at whose neutral value it is 0 / 0, as (a^G - 1) / (a - 1) is at a = 1.
    """

    cdf: Term
    survival: Term
    density: Term
    has_added_scale: bool = False
    lost_tails: tuple[int, ...] = ()
    singular: tuple[int, ...] = ()

    def __call__(self, log_t: Value, *linked: Value) -> Law:
        linked = tuple(
            _off_zero(value) if place in self.singular else value
            for place, value in enumerate(linked)
        )
        if self.has_added_scale:
            log_t = log_t - linked[-1]
        forms = Forms(log_t, linked)

        def logit() -> Value:
            log_tails = {LOWER: forms.log(self.cdf), UPPER: forms.log(self.survival)}
            result = log_tails[LOWER] - log_tails[UPPER]
            for side in self.lost_tails:
                is_lost = ~(value_of(log_tails[side]) > _LOG_LOST)
                is_lost = is_lost & (value_of(log_tails[-side]) > -1)
                if np.any(is_lost):
                    log_tail = where(is_lost, self._log_tail(log_t, linked, side, is_lost), -1.0)
                    result = where(is_lost, (log1mexp(log_tail) - log_tail) * float(side), result)
            return result

        return Law(logit=logit, log_density=lambda: forms.log(self.density))

    def _log_tail(self, log_t: Value, linked: Sequence[Value], side: int, is_lost: Value) -> Value:
        """Return the log of the density's integral beyond log t, by Gauss-Laguerre quadrature."""
        plain = [value_of(value) for value in linked]
        here, beyond = (
            Forms(value_of(log_t) + step, plain).log(self.density) for step in (0, side * _STEP)
        )
        decay = (here - beyond) / _STEP
        # Where the density has underflowed, so has its integral.
        has_mass = is_lost & (decay > 0) & (decay < np.inf)
        length = 1 / np.where(has_mass, decay, 1.0)
        terms = [
            Forms(log_t + side * node * length, linked).log(self.density) + (node + np.log(weight))
            for node, weight in zip(_NODES, _WEIGHTS, strict=True)
        ]
        log_tail = functools.reduce(logaddexp, terms) + np.log(length)
        # If the density is lost too, its noise must not pass for a probability that is not small.
        return where(has_mass & (value_of(log_tail) < _LOG_LOST + 1), log_tail, -np.inf)
