"""The right side of a formula, as a list of terms."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from lbsurv.caching import cached_property
from lbsurv.errors import InputError, shortened
from lbsurv.formula.expressions import Expression
from lbsurv.formula.limits import check_design_size
from lbsurv.formula.operators import Ambiguity, Term, expand, factors_of
from lbsurv.formula.scope import Scope


def is_offset(term: Term) -> bool:
    return any(factor.called == "offset" for factor in factors_of(term))


@dataclass(frozen=True)
class Terms:
    text: str
    terms: list[Term]
    ambiguities: list[Ambiguity]

    @classmethod
    def parse(cls, text: str, other_columns: Sequence[str] = ()) -> "Terms":
        if not isinstance(text, str) or not text.strip().strip("~"):
            raise InputError(f"The terms {text!r} are not a formula; write '1' for no covariates.")
        return cls._parse(text.strip().removeprefix("~").strip(), tuple(other_columns))

    @classmethod
    @lru_cache(maxsize=32)
    def _parse(cls, text: str, other_columns: tuple[str, ...]) -> "Terms":
        terms, ambiguities = expand(text, other_columns)
        check_design_size(1, len(terms), shortened(text))
        for factors in map(factors_of, terms):
            for factor in factors:
                count = sum(r[:3] == ("offset", "offset", "function") for r in factor.references)
                if count > (len(factors) == 1 and factor.called == "offset"):
                    raise InputError(f"offset() must be a term of its own, unlike in {text!r}.")
        return cls(text, terms, ambiguities)

    @cached_property
    def expressions(self) -> list[Expression]:
        return list(dict.fromkeys(factor for term in self.terms for factor in factors_of(term)))

    def eyring_calls(self, scope: Scope) -> list[Expression]:
        """Each temperature by which life is divided, once."""
        calls = (c for f in self.expressions if "eyring" in f.calls for c in f.calls_of("eyring"))
        counted = (call for call in calls if scope.rules >= 3 or call in self.expressions)
        return [] if "eyring" in scope.functions else list(dict.fromkeys(counted))
