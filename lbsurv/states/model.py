"""A fit for each transition, and the predictions that they make together."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from lbsurv.argument_types import Data
from lbsurv.arguments import CELLS, DRAWS, INTERVAL_CELLS, POPULATION_CELLS, STATE_CELLS
from lbsurv.caching import cached_property
from lbsurv.design.frames import as_frame
from lbsurv.design.other_columns import OtherColumns
from lbsurv.design.outcomes import counted_rows, weights_in
from lbsurv.errors import DataWarning, InputError, listed, note_of, warn, warnings_opening_with
from lbsurv.fitting.fit import FittedModel
from lbsurv.notes import Note
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.tiles import slices
from lbsurv.prediction.bands import Estimates
from lbsurv.prediction.discounting import (
    check_discount_unit,
)
from lbsurv.prediction.populations import levels_of
from lbsurv.prediction.predictors import (
    ModelPredictor,
)
from lbsurv.prediction.quantities import Request
from lbsurv.prediction.relative_survival import is_of_excess_hazard
from lbsurv.prediction.rows import Rows, Scenario, warn_of_negative_hazard
from lbsurv.states.cases import Cases, covariates_of
from lbsurv.states.changing_covariates import Change, changes_in, check_changes
from lbsurv.states.graph import Graph
from lbsurv.states.joint_limits import jointly, sharing
from lbsurv.states.observed import WEIGHT, Observed
from lbsurv.states.occupancy import PROBABILITY, StateQuestion, occupancy
from lbsurv.states.outcomes import Outcomes
from lbsurv.states.rates import Rate
from lbsurv.states.steps import Steps
from lbsurv.storage.state_models import StateRecord

# A greater error in solving the equations could show in printed probabilities.
_GREATEST_ERROR = 1e-4
_DRAWS_AT_ONCE = 200


def _check_accuracy(steps: Steps) -> None:
    if steps.error > _GREATEST_ERROR:
        warn(
            f"The states' equations were solved only to about {steps.error:.1g}, since a hazard "
            "changes abruptly for the length of time asked."
        )


def _under(rows: Rows, fit: FittedModel) -> Rows:
    """Return the rows under a fit that is a member of their model."""
    return rows.for_member(next(name for name, member in rows.fit.fits.items() if member is fit))


def _why_unreadable(fit: FittedModel, frames: Sequence[pd.DataFrame]) -> Note | None:
    """Return the reason why a fit cannot encode some rows, or None if it can."""
    try:
        with warnings_opening_with(None):
            for frame in frames:
                fit.encode(frame)
    except InputError as error:
        return note_of(error)
    return None


@dataclass(frozen=True)
class StateModel:
    """A multi-state model: a graph, with a predictor for each of its transitions."""

    graph: Graph
    predictors: Sequence[ModelPredictor]
    observed: Observed
    time_name: str
    notes: Sequence[Note] = ()
    # Whether it is a system's failure modes: one running state, and one for each cause.
    is_system: bool = False
    # For each of the observed tables, or for none: the columns in which a life table finds ages.
    other_columns: Sequence[OtherColumns] = ()

    def __post_init__(self) -> None:
        for name, origin, fit in zip(self.graph.names, self.graph.origins, self.fits, strict=True):
            if fit.problem.repeating_unit is not None:
                raise InputError(f"The fit of {name} is of repeated events, which end no stay.")
            if fit.problem.has_frailty and self.graph.is_entered[origin]:
                raise InputError(
                    f"The fit of {name} has a frailty, so its hazard would depend on each one's "
                    "history. Use groups= to widen its errors instead."
                )

    @classmethod
    def of_record(cls, record: StateRecord, predictors: Sequence[ModelPredictor]) -> Self:
        """Rebuild a saved model, given a predictor for each of the record's fits."""
        graph = Graph.of(record.pairs, record.clock)
        observed = Observed(graph, record.tables, record.whole).checked()
        if record.failure_modes:
            # Earlier releases did not record which rows were one unit's.
            observed = observed.with_rows_joined(record.fits)
        return cls(
            graph, predictors, observed, record.time_name, record.notes, record.failure_modes
        )

    def record(self) -> StateRecord:
        graph = self.graph
        observed = self.observed
        return StateRecord(
            graph.pairs,
            self.fits,
            observed.tables,
            graph.clock,
            observed.whole,
            self.time_name,
            self.notes,
            self.is_system,
        )

    @property
    def fits(self) -> list[FittedModel]:
        return [predictor.model for predictor in self.predictors]

    @property
    def covariates(self) -> list[str]:
        return covariates_of(self.fits)

    @property
    def transition_names(self) -> list[str]:
        """Return names for a reader. Those of failure modes are the causes."""
        return [str(to) for _, to in self.graph.pairs] if self.is_system else self.graph.names

    @property
    def doubt_about_clusters(self) -> Note | None:
        """The fits' errors are added as independent, which those of clustered data are not."""
        if len(self.fits) < 2 or all(fit.design.groups is None for fit in self.fits):
            return None
        part = "cause" if self.is_system else "transition"
        return Note(
            "correlated_fits",
            f"The errors allow for the groups within each {part}, but not between them. If a group "
            f"that is prone to one {part} is prone to others, intervals that join several are too "
            "short.",
            remedy="For survival from all of them, use fit() with any of them as the event.",
        )

    @cached_property
    def changes(self) -> list[Change]:
        """The covariates that change during the fitted subjects' histories."""
        return changes_in(self.observed, self.fits)

    def require_constant_covariates(self) -> None:
        """Refuse to describe the fitted subjects' course, if their covariates changed in it."""
        if self.changes:
            raise InputError(self.changes[0].note(self.graph))

    @property
    def doubt_about_expected_deaths(self) -> Note | None:
        """A transition of excess hazard lacks the expected deaths, until a life table adds them."""
        pairs = zip(self.graph.names, self.fits, strict=True)
        names = [name for name, fit in pairs if is_of_excess_hazard(fit)]
        if not names:
            return None
        return Note(
            "expected_deaths",
            "Without a life table, the chances of the states and the times in them leave out the "
            "expected deaths, as relative survival does.",
            f"That is because only the excess hazard was fitted for {listed(names)}. Real subjects "
            "spend less time alive.",
            "For deaths of all causes, pass life_table= and age= to predict or standardize.",
        )

    @property
    def doubts(self) -> list[Note]:
        notes = (
            self.doubt_about_clusters,
            *(change.note(self.graph) for change in self.changes),
            self.doubt_about_expected_deaths,
        )
        return [note for note in notes if note]

    def warn_if_relative(self, cases: Cases) -> None:
        if cases.is_relative and self.doubt_about_expected_deaths:
            warn(self.doubt_about_expected_deaths, DataWarning)

    def announced(self) -> Self:
        """Warn of what is in doubt about a model that has just been made."""
        if note := self.doubt_about_clusters:
            warn(note)
        return self

    @contextmanager
    def _naming_transition(self, frames: Sequence[pd.DataFrame]) -> Iterator[None]:
        """If reading some rows fails because only some fits cannot take them, say which."""
        try:
            yield
        except InputError as error:
            notes = [_why_unreadable(fit, frames) for fit in self.fits]
            if all(notes) or not any(notes):
                raise
            name, note = next(pair for pair in zip(self.graph.names, notes, strict=True) if pair[1])
            assert note is not None
            remedy = note.remedy
            if note.rows:
                remedy += (
                    " If none of its stays had such a level, merge that level with another, or "
                    "give this transition a formula without that covariate."
                )
            note = replace(note, remedy=remedy).opening_with(f"For the transition {name}: ")
            raise InputError(note) from error

    def subjects(self, state: int, for_life_table: bool = False) -> pd.DataFrame:
        """Return the fitted subjects who began in a state, and have all the covariates."""
        table = self.observed.entrants(state)
        if not self.covariates and not for_life_table:
            return pd.DataFrame({WEIGHT: 1.0}, index=[0])
        if absent := [name for name in self.covariates if name not in table]:
            raise InputError(f"The first stays' fits lack {listed(absent)}; pass newdata.")
        if for_life_table:
            table = self.observed.with_columns(self.other_columns).entrants(state)
        if len(table):
            with self._naming_transition([table]):
                is_complete = np.all([fit.encode(table)[1] for fit in self.fits], 0)
            table = table[is_complete]
        if table.empty:
            raise InputError(
                f"Nobody with all the covariates began in {self.graph.states[state]!r}; "
                "pass newdata."
            )
        return table

    def _default_subjects(self, start: int, scenario: Scenario) -> pd.DataFrame:
        """Return those who began in a state or, if nobody did, those of the first state."""
        state = start if len(self.observed.entrants(start)) else self.graph.number_of(None)
        if self.covariates and self.graph.is_entered[state] and not self.observed.whole:
            warn(
                "These fits do not say which stays were a subject's first, so all those in "
                f"{self.graph.states[state]!r} count. Pass the subjects as newdata.",
                DataWarning,
            )
        return self.subjects(state, scenario.tells_rows_apart)

    def rows(self, newdata: Data | None, question: StateQuestion, scenario: Scenario) -> Cases:
        if newdata is None:
            check_changes(self.changes, self.graph, question, {})
            frame = self._default_subjects(question.start, scenario)
        else:
            frame = as_frame(newdata, "newdata")
            check_changes(self.changes, self.graph, question, self._held_in(frame))
        with self._naming_transition([frame]):
            return Cases.of(self.fits, frame, scenario)

    def _held_in(self, frame: pd.DataFrame) -> dict[str, Any]:
        """Return the values in new data of the covariates that change, or None if absent."""
        return {change.name: frame.get(change.name) for change in self.changes}

    def populations(
        self,
        newdata: Data | None,
        question: StateQuestion,
        scenario: Scenario,
        variable: Any,
        values: Any,
    ) -> Cases:
        """Return the subjects with the variable set to each value in turn."""
        design = self.fits[np.argmax(self.graph.origins == question.start)].design
        held = {variable: values} if isinstance(variable, str) else {}
        if newdata is None:
            check_changes(self.changes, self.graph, question, held)
            frame = self._default_subjects(question.start, scenario)
            weight = frame[WEIGHT].to_numpy(float)
        else:
            given = counted_rows(design, newdata)
            frame = design.one_row_per_subject(given)
            held = self._held_in(frame) | held
            check_changes(self.changes, self.graph, question, held, len(frame) < len(given))
            weight = weights_in(design, frame)
        designs = [fit.design for fit in self.fits]
        frames, index, scenario = levels_of(designs, frame, variable, values, scenario)
        with self._naming_transition(frames):
            return Cases.of_populations(self.fits, frames, weight, index, scenario)

    def _sizes(self, cases: Cases, question: StateQuestion) -> dict[str, int]:
        """Return the sizes of the largest table that the answer to a question takes."""
        n_states = len(self.graph.states)
        return {"rows": cases.place.size, "states": n_states, "times": len(question.times)}

    def _working(
        self,
        cases: Cases,
        question: StateQuestion,
        outcomes: Outcomes,
        steps: Steps,
        rates: Sequence[Rate],
    ) -> Array:
        return outcomes.working(cases.answers(occupancy(self.graph, rates, question, steps)))

    def occupancy(self, cases: Cases, question: StateQuestion) -> Array:
        """Return the state occupation (answers, states, times) at the estimates."""
        STATE_CELLS.check(self._sizes(cases, question))
        check_discount_unit(question.discount, self.observed.span[1], self.time_name)

        def solved(cases: Cases, steps: Steps) -> Array:
            rates = list(map(Rate.of, cases.rows))
            return cases.answers(occupancy(self.graph, rates, question, steps))[0]

        few = cases.fewer
        steps = Steps()
        values = solved(few, steps)
        _check_accuracy(steps)
        if few is cases:
            return values
        # A rough solution is enough to show what merging the subjects has changed.
        rough = Steps(is_rough=True)
        return np.maximum(values - solved(few, rough) + solved(cases, rough), 0.0)

    def fitted_shares(self, observed: Observed, times: Array, to_draw: bool = True) -> Array:
        """Return (states, times): the fitted shares of some subjects, from the first entry."""
        self.require_constant_covariates()
        of_subjects = StateModel(self.graph, self.predictors, observed, self.time_name)
        began = observed.span[0]
        shares = observed.first_shares
        total = 0.0
        for state in np.flatnonzero(shares).tolist():
            frame = of_subjects.subjects(state)
            cases = Cases.of_populations(
                self.fits, [frame], frame[WEIGHT].to_numpy(float), pd.Index([0]), Scenario()
            )
            if to_draw:
                cases = cases.fewer
            entered = began if self.graph.is_entered[state] else 0.0
            question = StateQuestion(PROBABILITY, times, state, began, entered)
            total = total + shares[state] * self.occupancy(cases, question)[0]
        return np.asarray(total)

    def estimates(
        self, cases: Cases, question: StateQuestion, outcomes: Outcomes, label: str
    ) -> Estimates:
        """Return the exact values, with limits from a rough solution for fewer cases."""
        few = cases.fewer
        INTERVAL_CELLS.check(self._sizes(few, question))
        exact = outcomes.working(self.occupancy(cases, question)[None])[0]
        estimates = jointly(
            self.predictors,
            few.rows,
            partial(self._working, few, question, outcomes, Steps(is_rough=True)),
            list(map(outcomes.marked, cases.undetermined)),
            exact,
            scale=outcomes.scale(question),
            request=Request("survival", question.times, "time"),
            index=pd.RangeIndex(len(exact)),
            label=label,
        )
        return replace(estimates, heading=cases.heading(label))

    def sample_params(self, n: int, seed: int, method: str) -> pd.DataFrame:
        DRAWS.check_count("n", n)
        CELLS.check({"draws": n, "parameters": sum(len(fit.heaviest.theta) for fit in self.fits)})
        tables: dict[int, pd.DataFrame] = {}
        for places in sharing(self.predictors):
            fit_seed = int(np.random.SeedSequence([seed, places[0]]).generate_state(1)[0])
            draws = self.predictors[places[0]].sample_params(n, fit_seed, method)
            tables |= dict.fromkeys(places, draws)
        by_name = {name: tables[j] for j, name in enumerate(self.graph.names)}
        return pd.concat(by_name, axis=1, names=["transition", "parameter"], join="inner")

    def _rates_under(self, cases: Cases, params: pd.DataFrame) -> tuple[list[Rate], Array]:
        """Return each transition's rate under some draws, and mark the (draws, answers) for which a
        spline has a negative hazard."""
        rates = []
        n_negative = np.zeros((len(params), len(cases.rows[0].given)))
        for predictor, rows, name in zip(
            self.predictors, cases.rows, self.graph.names, strict=True
        ):
            draws = predictor.draws(params[name])
            batches = [(_under(rows, each.fit), each.thetas) for each in draws]
            order = np.argsort(np.concatenate([each.places for each in draws]))
            rates.append(Rate(batches, order))
            marks = [r.fit.has_negative_hazard(r.covariates, thetas) for r, thetas in batches]
            n_negative += np.concatenate(marks)[order]
        return rates, cases.answers(n_negative) > 0

    def under_draws(self, cases: Cases, question: StateQuestion, params: pd.DataFrame) -> Array:
        """Return the state occupation (draws, answers, states, times) under given parameters."""
        is_frame = isinstance(params, pd.DataFrame) and not params.empty
        if not is_frame or set(params.columns.get_level_values(0)) != set(self.graph.names):
            raise InputError("params must be this model's sample_params(), or some rows of it.")
        sizes = self._sizes(cases, question)
        CELLS.check({"draws": len(params), **sizes, "rows": len(cases.index)})
        POPULATION_CELLS.check({"draws": len(params), **sizes})
        STATE_CELLS.check(sizes)
        at_once = min(_DRAWS_AT_ONCE, STATE_CELLS.most // max(math.prod(sizes.values()), 1))
        steps = Steps()
        blocks = []
        has_negative_hazard = np.zeros(len(cases.index), bool)
        for part in slices(len(params), at_once):
            rates, is_negative = self._rates_under(cases, params.iloc[part])
            values = cases.answers(occupancy(self.graph, rates, question, steps))
            blocks.append(np.where(is_negative[..., None, None], np.nan, values))
            has_negative_hazard |= is_negative.any(0)
        if has_negative_hazard.any():
            warn_of_negative_hazard(cases.index, has_negative_hazard)
        _check_accuracy(steps)
        return np.concatenate(blocks)


def joined(predictors: Mapping[Any, ModelPredictor], clock: str) -> StateModel:
    """Make a multi-state model from the predictor of each pair of states."""
    graph = Graph.of(predictors, clock)
    fits = [predictor.model for predictor in predictors.values()]
    names = {fit.design.time_name for fit in fits}
    name = names.pop() if len(names) == 1 and graph.has_one_clock else "time"
    observed = Observed.of_fits(graph, fits)
    others = [fit.design.other_fitted_columns for fit in fits]
    return StateModel(graph, list(predictors.values()), observed, name, other_columns=others)
