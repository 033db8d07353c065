"""The models to be fitted to one set of rows."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from lbsurv.design.build import with_formulas
from lbsurv.design.design import Design
from lbsurv.fitting.fit import Fit
from lbsurv.fitting.run import run_fit
from lbsurv.model.options import as_mapping, build_problem
from lbsurv.model.variants import Variant
from lbsurv.search.nested_search import Searches


@dataclass(frozen=True)
class Candidate:
    """`formulas` are those beside the main one. `prior` multiplies its weight in an average."""

    variant: Variant
    formulas: Mapping[str, str]
    fixed: Any = None
    bounds: Any = None
    penalty: float = 0.0
    strength: float = 0.0
    short: bool = False
    prior: float = 1.0

    def fit(
        self, design: Design, cov_type: str, seed: int, searches: Searches | None = None
    ) -> Fit:
        own = with_formulas(design, self.formulas)
        problem = build_problem(own, self.variant, self.fixed, self.bounds, self.penalty)
        return run_fit(
            own,
            problem,
            cov_type,
            seed=seed,
            strength=self.strength,
            short=self.short,
            searches=searches,
        )


def all_formulas(candidates: Iterable[Candidate]) -> dict[str, str]:
    """Every formula once, so that a row that any model cannot use is dropped for all."""
    found: dict[str, str] = {}
    for candidate in candidates:
        for key, text in candidate.formulas.items():
            found[key if found.get(key, text) == text else f"{key} ~ {text}"] = text
    return found


def fixed_in_all(candidates: Iterable[Candidate]) -> set[str]:
    names = [set(as_mapping("fixed", candidate.fixed)) for candidate in candidates]
    return set.intersection(*names) if names else set()
