"""The right side of a formula, as a list of terms."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from lbsurv.caching import cached_property
from lbsurv.errors import InputError, shortened
from lbsurv.formula.caps import check_design_size
from lbsurv.formula.expressions import Expression
from lbsurv.formula.operators import Ambiguity, Term, UnreadCall, expand, factors_of
from lbsurv.formula.reading import Reading
from lbsurv.formula.scope import AUTO, SMOOTH, Scope, not_on_its_own
from lbsurv.formula.tokens import is_option, split_call, tokens_of


def is_offset(term: Term) -> bool:
    return any(factor.called == "offset" for factor in factors_of(term))


def _without_options(kind: str, arguments: list[str]) -> str:
    """Return a sentence with the nearest call of s(), ridge() or auto() that can be read."""
    covariates = [argument for argument in arguments if not is_option(argument)]
    if not covariates or (covariates == ["."] and kind == SMOOTH):
        return ""
    if kind == SMOOTH:
        return f" Write {' + '.join(f's({x})' for x in covariates if not x.isdigit())}."
    return f" Write {kind}({', '.join(covariates)})."


@dataclass(frozen=True)
class PenalisedTerm:
    """A call of s(), ridge() or auto(), as `kind` says, with the covariates inside it."""

    text: str
    kind: str
    covariates: list[Expression]
    # The columns that follow a minus sign.
    removed: tuple[str, ...] = ()

    @classmethod
    def parse(cls, text: str, other_columns: Sequence[str], reading: Reading) -> "PenalisedTerm":
        """Read the text of one such call, in which a '.' stands for the `other_columns`."""
        call = split_call(text)
        kind, arguments = call if call is not None else ("", [])
        has_option = any(map(is_option, arguments))
        smooths_several = (kind == SMOOTH and len(arguments) > 1) or text == "s(.)"
        if has_option or not arguments or smooths_several:
            takes = "one covariate, as in s(age)" if kind == SMOOTH else "covariates, or '.'"
            raise InputError(
                f"Cannot read {shortened(text)!r}: {kind}() takes {takes}. It has no options: "
                "the data choose the penalty, and no term takes a set one."
                + _without_options(kind, arguments)
            )
        if kind == SMOOTH:
            return cls(text, kind, [Expression.parse(arguments[0], reading)])
        terms = Terms.parse(
            " + ".join(arguments), other_columns, replace(reading, penalised=frozenset())
        )
        if any(len(term) > 1 or is_offset(term) for term in terms.terms) or terms.ambiguities:
            raise InputError(
                f"{shortened(text)!r} takes single covariates, with no interaction or offset. "
                "Arithmetic goes in I(), as in I(a * b)."
            )
        pairs = itertools.pairwise(tokens_of(terms.text))
        removed = tuple(
            token.text for before, token in pairs if before.text == "-" and token.kind == "name"
        )
        return cls(text, kind, terms.factors, removed)


def _penalised_terms(
    calls: list[str], plain: list[Expression], other_columns: Sequence[str], reading: Reading
) -> list[PenalisedTerm]:
    """Read the penalised calls. A '.' in one stands for the columns that nothing else reads.

    `plain` holds the factors of the terms without a penalty.
    """
    if not calls:
        return []
    named = [
        covariate
        for text in calls
        for covariate in PenalisedTerm.parse(text, (), reading).covariates
    ]
    taken = Scope().uses([*plain, *named], set(other_columns))
    terms = []
    for text in calls:
        free_columns = [column for column in other_columns if column not in taken]
        term = PenalisedTerm.parse(text, free_columns, reading)
        terms.append(term)
        taken |= Scope().uses(term.covariates, set(other_columns))
    return terms


def _split_off_penalised(terms: list[Term]) -> tuple[list[Term], list[str]]:
    """Return the terms without a penalty, and the texts of the penalised calls."""
    plain_terms = []
    calls = []
    for term in terms:
        unread = [factor.text for factor in term if isinstance(factor, UnreadCall)]
        if not unread:
            plain_terms.append(term)
        elif len(term) == 1:
            calls.append(unread[0])
        else:
            interaction = ":".join(factor.text for factor in factors_of(term))
            raise not_on_its_own(unread[-1].partition("(")[0], interaction)
    return plain_terms, calls


def _check_offsets(terms: list[Term], text: str) -> None:
    """Refuse a call of offset() anywhere but around a whole term."""
    for term in terms:
        factors = factors_of(term)
        for factor in factors:
            n_offsets = sum(
                reference.name == reference.identifier == "offset" and reference.use == "function"
                for reference in factor.references
            )
            is_whole_term = len(factors) == 1 and factor.called == "offset"
            n_allowed = 1 if is_whole_term else 0
            if n_offsets > n_allowed:
                raise InputError(f"offset() must be a term of its own, unlike in {text!r}.")


@dataclass(frozen=True)
class Terms:
    """The right side of a formula: the `terms` without a penalty, and the `penalised` ones.

    `ambiguities` are the operators in it that may have been meant as arithmetic.
    """

    text: str
    terms: list[Term]
    ambiguities: list[Ambiguity]
    penalised: list[PenalisedTerm]

    @classmethod
    def parse(cls, text: str, other_columns: Sequence[str], reading: Reading) -> "Terms":
        """Read the text, in which a '.' stands for the `other_columns`."""
        if not isinstance(text, str) or not text.strip().strip("~"):
            raise InputError(f"The terms {text!r} are not a formula; write '1' for no covariates.")
        return cls._parse(text.strip().removeprefix("~").strip(), tuple(other_columns), reading)

    @classmethod
    @lru_cache(maxsize=32)
    def _parse(cls, text: str, other_columns: tuple[str, ...], reading: Reading) -> "Terms":
        """Do the work of `parse`, with hashable arguments so that the result can be cached."""
        terms, ambiguities = expand(text, other_columns, reading)
        check_design_size(1, len(terms), shortened(text))
        plain_terms, calls = _split_off_penalised(terms)
        _check_offsets(plain_terms, text)
        plain_factors = [factor for term in plain_terms for factor in factors_of(term)]
        penalised_terms = _penalised_terms(calls, plain_factors, other_columns, reading)
        return cls(text, plain_terms, ambiguities, penalised_terms)

    @cached_property
    def factors(self) -> list[Expression]:
        """The distinct factors of the terms without a penalty."""
        return list(dict.fromkeys(factor for term in self.terms for factor in factors_of(term)))

    @cached_property
    def expressions(self) -> list[Expression]:
        """The distinct factors and penalised covariates."""
        covariates = [covariate for term in self.penalised for covariate in term.covariates]
        return list(dict.fromkeys(self.factors + covariates))

    @cached_property
    def required(self) -> list[Expression]:
        """The expressions without whose value a row cannot be used."""
        required = list(self.factors)
        for term in self.penalised:
            if term.kind != AUTO:
                required += term.covariates
        return required

    def eyring_calls(self, scope: Scope) -> list[Expression]:
        """Return the distinct calls of eyring(), by whose temperatures life is divided."""
        if "eyring" in scope.functions:
            # The caller's own function has replaced it.
            return []
        calls = []
        for expression in self.expressions:
            if "eyring" in expression.calls:
                calls += expression.calls_of("eyring")
        if scope.rules < 3:
            # In older files, a call inside another transform does not count.
            calls = [call for call in calls if call in self.expressions]
        return list(dict.fromkeys(calls))
