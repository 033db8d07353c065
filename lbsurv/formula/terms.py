"""The right side of a formula, as a list of terms."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from lbsurv.caching import cached_property
from lbsurv.errors import InputError, shortened
from lbsurv.formula.caps import check_design_size
from lbsurv.formula.expressions import Expression
from lbsurv.formula.operators import Ambiguity, Term, UnreadCall, expand, factors_of
from lbsurv.formula.scope import AUTO, SMOOTH, Scope, not_on_its_own
from lbsurv.formula.tokens import split_call, tokens_of


def is_offset(term: Term) -> bool:
    return any(factor.called == "offset" for factor in factors_of(term))


@dataclass(frozen=True)
class PenalisedTerm:
    """s(), ridge() or auto(), as `kind` says."""

    text: str
    kind: str
    covariates: list[Expression]
    # The columns that follow a minus sign.
    removed: tuple[str, ...] = ()

    @classmethod
    def parse(cls, text: str, other_columns: Sequence[str]) -> "PenalisedTerm":
        kind, arguments = split_call(text) or ("", [])
        has_option = any(re.match(r"\w+\s*=(?!=)", argument) for argument in arguments)
        if has_option or not arguments or (kind == SMOOTH and arguments[1:]) or text == "s(.)":
            takes = "one covariate, as in s(age)" if kind == SMOOTH else "covariates, or '.'"
            raise InputError(
                f"Cannot read {shortened(text)!r}: {kind}() takes {takes}. It has no options, "
                "since the data choose the penalty."
            )
        if kind == SMOOTH:
            return cls(text, kind, [Expression.parse(arguments[0])])
        terms = Terms.parse(" + ".join(arguments), other_columns)
        if any(len(term) > 1 or is_offset(term) for term in terms.terms) or terms.ambiguities:
            raise InputError(
                f"{shortened(text)!r} takes single covariates, with no interaction or offset. "
                "Arithmetic goes in I(), as in I(a * b)."
            )
        pairs = itertools.pairwise(tokens_of(terms.text))
        removed = tuple(
            name.text for sign, name in pairs if (sign.text, name.kind) == ("-", "name")
        )
        return cls(text, kind, terms.factors, removed)


def _penalised_terms(
    calls: list[str], plain: list[Expression], other_columns: Sequence[str]
) -> list[PenalisedTerm]:
    """A '.' in these stands for the columns that nothing else in the formula reads."""
    named = [each for text in calls for each in PenalisedTerm.parse(text, ()).covariates]
    taken, terms = Scope().uses([*plain, *named], set(other_columns)), []
    for text in calls:
        terms.append(PenalisedTerm.parse(text, [c for c in other_columns if c not in taken]))
        taken |= Scope().uses(terms[-1].covariates, set(other_columns))
    return terms


@dataclass(frozen=True)
class Terms:
    """`terms` are those without a penalty."""

    text: str
    terms: list[Term]
    ambiguities: list[Ambiguity]
    penalised: list[PenalisedTerm]

    @classmethod
    def parse(
        cls, text: str, other_columns: Sequence[str] = (), penalised: frozenset[str] = frozenset()
    ) -> "Terms":
        if not isinstance(text, str) or not text.strip().strip("~"):
            raise InputError(f"The terms {text!r} are not a formula; write '1' for no covariates.")
        return cls._parse(text.strip().removeprefix("~").strip(), tuple(other_columns), penalised)

    @classmethod
    @lru_cache(maxsize=32)
    def _parse(
        cls, text: str, other_columns: tuple[str, ...], penalised: frozenset[str]
    ) -> "Terms":
        terms, ambiguities = expand(text, other_columns, penalised)
        check_design_size(1, len(terms), shortened(text))
        calls = {term: f.text for term in terms for f in term if isinstance(f, UnreadCall)}
        for term, call in calls.items():
            if len(term) > 1:
                whole = ":".join(factor.text for factor in factors_of(term))
                raise not_on_its_own(call.partition("(")[0], whole)
        terms = [term for term in terms if term not in calls]
        for factors in map(factors_of, terms):
            for factor in factors:
                count = sum(r[:3] == ("offset", "offset", "function") for r in factor.references)
                if count > (len(factors) == 1 and factor.called == "offset"):
                    raise InputError(f"offset() must be a term of its own, unlike in {text!r}.")
        plain = [factor for term in terms for factor in factors_of(term)]
        found = _penalised_terms(list(calls.values()), plain, other_columns) if calls else []
        return cls(text, terms, ambiguities, found)

    @cached_property
    def factors(self) -> list[Expression]:
        """Of the terms without a penalty."""
        return list(dict.fromkeys(factor for term in self.terms for factor in factors_of(term)))

    @cached_property
    def expressions(self) -> list[Expression]:
        return list(dict.fromkeys(self.factors + [c for t in self.penalised for c in t.covariates]))

    @cached_property
    def required(self) -> list[Expression]:
        """The expressions without whose value a row cannot be used."""
        return self.factors + [c for t in self.penalised if t.kind != AUTO for c in t.covariates]

    def eyring_calls(self, scope: Scope) -> list[Expression]:
        """Each temperature by which life is divided, once."""
        calls = (c for f in self.expressions if "eyring" in f.calls for c in f.calls_of("eyring"))
        counted = (call for call in calls if scope.rules >= 3 or call in self.expressions)
        return [] if "eyring" in scope.functions else list(dict.fromkeys(counted))
