"""The tables and plots of a multi-state model."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lbsurv.arguments import read_positive
from lbsurv.diagnostics.groups import MOST_GROUPS, groups_by_value, times_between
from lbsurv.errors import DataWarning, InputError, note_of, unknown, warn
from lbsurv.notes import Note, Paragraph, opened_with
from lbsurv.prediction.rows import Scenario
from lbsurv.reporting.formats import FitSummary, Table, apart
from lbsurv.states.graph import FORWARD
from lbsurv.states.model import StateModel
from lbsurv.states.observed import FIRST, WEIGHT, Observed
from lbsurv.states.occupancy import PROBABILITY
from lbsurv.states.outcomes import read_question

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NO_MOVE = "no move"
_NET_PROBABILITY = "Probability with excess deaths only"
_WITHOUT_TIMES = (
    "These fits lack the times since the start, which the Aalen-Johansen estimate needs. "
    "fit_multistate keeps them."
)
_WITHOUT_EXPECTED = (
    "As in relative survival, the curves leave out the expected deaths. The data do not, so there "
    "are no observed steps."
)


def why_no_steps(model: StateModel) -> str | None:
    """Say why the curves have no Aalen-Johansen estimate beside them, if they have none."""
    if model.doubt_about_expected_deaths:
        return _WITHOUT_EXPECTED
    return None if model.observed.whole else _WITHOUT_TIMES


def transitions_table(model: StateModel) -> pd.DataFrame:
    """Return the counts of moves from each live state, and of the stays that ended in none."""
    graph = model.graph
    counts = np.zeros((len(graph.states), len(graph.states) + 1), int)
    for fit, origin, destination in zip(model.fits, graph.origins, graph.destinations, strict=True):
        counts[origin, destination] = fit.n_events
        counts[origin, -1] = max(counts[origin, -1], fit.nobs)
    counts[:, -1] = np.maximum(counts[:, -1] - counts[:, :-1].sum(1), 0)
    index = pd.Index(graph.states, name="from")
    columns = pd.Index([*graph.states, _NO_MOVE], name="to")
    return pd.DataFrame(counts, index, columns).iloc[graph.is_live, np.r_[graph.is_entered, True]]


def _overview_of_causes(model: StateModel) -> tuple[Table, list[Note]]:
    *failures, running = transitions_table(model).iloc[0]
    causes = [str(model.graph.states[place]) for place in np.flatnonzero(model.graph.is_entered)]
    rows = [[cause, str(count)] for cause, count in zip(causes, failures, strict=True)]
    llf = sum(fit.llf for fit in model.fits)
    notes = [
        Note(
            "causes",
            "Each cause is fitted with the others as censoring, so its ratios are those of its "
            "own hazard, and not of its incidence.",
        ),
        Note("total_llf", f"The causes' log-likelihoods add up to {llf:.3f}."),
    ]
    table = Table(
        [*rows, ["still running", str(running)]], ["", "units"], "Failures by cause", "lr"
    )
    return table, [*notes, *model.doubts]


def overview(model: StateModel) -> tuple[Table, list[Note]]:
    """Return the observed transitions, and what the model assumes."""
    if model.is_system:
        return _overview_of_causes(model)
    table = transitions_table(model)
    rows = [[str(state), *map(str, row)] for state, row in table.iterrows()]
    llf = sum(fit.llf for fit in model.fits)
    since = "the start" if model.graph.clock == FORWARD else "entering the state"
    notes = [
        Note(
            "clock",
            f"The hazards depend on the time since {since}, and on nothing else that happened.",
        ),
        Note("total_llf", f"The transitions' log-likelihoods add up to {llf:.3f}."),
    ]
    header = ["from \\ to", *map(str, table.columns)]
    notes += [*model.notes, *model.doubts]
    return Table(rows, header, "Transitions", "l" + "r" * table.shape[1]), notes


def summarise_states(model: StateModel, summaries: Sequence[FitSummary]) -> FitSummary:
    """Join the transitions' summaries. A note that holds for all of them stands once."""
    first, notes = overview(model)
    tables = [first]
    paragraphs = apart(notes)
    transitions_with: dict[Paragraph, list[str]] = {}
    for name, summary in zip(model.transition_names, summaries, strict=True):
        tables += [table.headed(name) for table in summary.tables]
        for paragraph in summary.paragraphs:
            transitions_with.setdefault(paragraph, []).append(name)
    for paragraph, names in transitions_with.items():
        is_shared = len(names) == len(summaries)
        paragraphs.append(paragraph if is_shared else opened_with(", ".join(names), paragraph))
    return FitSummary(tables, paragraphs)


def plot_stacked(
    model: StateModel, newdata: Any, start: Any, horizon: Any, ax: Axes | None
) -> Axes:
    from lbsurv.plots import states

    first, last = model.observed.span
    last = last if horizon is None else read_positive("horizon", horizon, is_time=True)
    if newdata is None and start is None:
        if last <= first:
            raise InputError(f"The horizon must lie after the first entry, at {first:g}.")
        times = times_between(first, last)
        shares = model.fitted_shares(model.observed, times)
    else:
        times = times_between(0.0, last)
        question = read_question(model.graph, PROBABILITY, times, start, None, None, 0.0)
        cases = model.populations(newdata, question, Scenario(), None, None)
        shares = model.occupancy(cases.fewer, question)[0]
    ax = states.plot_stacked(times, shares, model.graph.states, model.time_name, ax)
    if model.doubt_about_expected_deaths:
        ax.set_ylabel(_NET_PROBABILITY)
    return ax


def _groups(model: StateModel, by: str | None) -> tuple[str | None, dict[str, Observed]]:
    """Return a covariate, by default the first with few values, and the stays in each group."""
    tables = model.observed.tables
    stays = pd.concat(tables, ignore_index=True)
    if by is None:
        shared = [name for name in model.covariates if all(name in table for table in tables)]
        by = next((name for name in shared if stays[name].nunique() <= MOST_GROUPS), None)
    if by is None:
        return None, {"fitted": model.observed}
    if by not in model.covariates:
        raise unknown("covariate", by, model.covariates)
    if not all(by in table for table in tables):
        raise InputError(
            f"Some transitions' fits lack {by!r}, so their rows cannot be grouped by it."
        )
    weight = stays[WEIGHT].to_numpy(float)
    cuts = np.cumsum([len(table) for table in tables])[:-1]
    groups = groups_by_value(stays[by], by, weight, model.fits[0].problem.weights)
    return by, {
        label: model.observed.where(np.split(rows, cuts))
        for label, rows in groups.items()
        if (rows & stays[FIRST].to_numpy(bool) & stays[by].notna()).any()
    }


def state_drawings(model: StateModel, by: str | None) -> list[Callable[[Axes], Any]]:
    """Return a function for each state, which draws its fitted and observed probabilities."""
    from lbsurv.plots.curves import Labels, plot_groups

    model.require_constant_covariates()
    title, groups = _groups(model, by)
    fitted, observed = {}, {}
    refusals = {}
    for label, group in groups.items():
        times = times_between(*group.span)
        try:
            fitted[label] = times, model.fitted_shares(group, times)
        except InputError as error:
            # As when nobody of this level reached a later state, whose fit then lacks it.
            refusals[label] = error
            continue
        if not why_no_steps(model):
            fine_times = np.linspace(*group.span, 1000)
            observed[label] = fine_times, group.aalen_johansen(fine_times)
    for label, refusal in refusals.items():
        if not fitted:
            raise refusal
        warn(note_of(refusal).opening_with(f"The group {label} is not drawn. "), DataWarning)

    def drawing(place: int, state: Any) -> Callable[[Axes], Any]:
        def draw(ax: Axes) -> None:
            lines = {label: (times, shares[place]) for label, (times, shares) in fitted.items()}
            steps = {label: (times, shares[place]) for label, (times, shares) in observed.items()}
            heading = f"In state {state}"
            if model.is_system:
                heading = "Still running" if model.graph.is_live[place] else f"Failed of {state}"
            name = _NET_PROBABILITY if model.doubt_about_expected_deaths else "Probability"
            labels = Labels(heading, model.time_name, name, title)
            plot_groups(lines, steps, "Aalen-Johansen", labels, ax)
            ax.set(xlim=(model.observed.span[0], None), ylim=(0, None))

        return draw

    return [drawing(place, state) for place, state in enumerate(model.graph.states)]


def plot_states(model: StateModel, by: str | None) -> Figure:
    from lbsurv.plots import style

    drawings = state_drawings(model, by)
    n_columns = 2 if len(drawings) == 4 else min(len(drawings), 3)
    figure, axes = style.panels(math.ceil(len(drawings) / n_columns), n_columns, 3.8, 3.4)
    for draw, ax in zip(drawings, axes, strict=False):
        draw(ax)
    for ax in axes[len(drawings) :]:
        ax.remove()
    if reason := why_no_steps(model):
        figure.supxlabel(reason, fontsize="small", color=style.GREY)
    return figure
