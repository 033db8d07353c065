"""Saying why one kind of result lacks what another kind has."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, ClassVar, NoReturn

# The public members of every kind of result, which each class enters when it is defined.
_KNOWN: set[str] = set()


class ExplainsAbsence:
    """A member that only other kinds of result have raises an `AttributeError` with a reason."""

    # What users call this kind, and where they find most of what it lacks.
    _called: ClassVar[str]
    _instead: ClassVar[str]
    # The members for which there is something better to say.
    _reasons: ClassVar[dict[str, str]] = {}
    # Public attributes that are set on each instance.
    _attributes: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        _KNOWN.update(name for name in (*dir(cls), *cls._attributes) if not name.startswith("_"))

    def _unreadable(self) -> Iterable[str]:
        """Return the properties that would raise an error here, which `dir` leaves out."""
        return ()

    def _reason_for_absence(self, name: str) -> str:
        if name in self._reasons:
            return self._reasons[name]
        # Do not send the user to the fits inside for something that they lack too.
        fits = self.fits if "fits" in dir(self) else []  # type: ignore[attr-defined]
        for part in fits.values() if isinstance(fits, Mapping) else fits:
            if name not in dir(part) and not hasattr(type(part), name):
                return f"Nor have its .fits. {part._reason_for_absence(name)}"
        return self._instead

    def __dir__(self) -> list[str]:
        return sorted(set(super().__dir__()) - set(self._unreadable()))

    if not TYPE_CHECKING:
        # Hidden from type checkers, which would otherwise accept any misspelt name.

        def __getattr__(self, name: str) -> NoReturn:
            if name in _KNOWN and not hasattr(type(self), name):
                reason = self._reason_for_absence(name)
                raise AttributeError(f"{self._called} has no {name!r}. {reason}")
            # This raises the usual error, also for one that arose inside a property.
            return object.__getattribute__(self, name)


def for_each(names: str, reason: str) -> dict[str, str]:
    """Return the same reason for each of some names, which are separated by spaces."""
    return dict.fromkeys(names.split(), reason)


# What a fit and an average both lack, since each is one law for one kind of event.
REASONS_OF_ONE_LAW = {
    **for_each(
        "clock states transitions plot_states", "It has one kind of event; see fit_multistate()."
    ),
    **for_each("gain incidence", "It has one kind of event; see fit_modes()."),
    "reliability": "Use get_prediction(newdata, 'survival', times).",
    "b_life": "Use get_prediction(newdata, 'quantile', q=0.1).",
    "plot": "Use plot_diagnostics(), plot_survival() or another of its plots.",
}
