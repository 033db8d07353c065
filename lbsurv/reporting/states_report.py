"""A multi-state model as one HTML file."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from lbsurv.arguments import REFITS
from lbsurv.errors import InputError, note_of
from lbsurv.files import target_of_report
from lbsurv.notes import sentences
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.contrasts import setting_of
from lbsurv.prediction.rows import Scenario
from lbsurv.reporting import states
from lbsurv.reporting.checks import checks_of
from lbsurv.reporting.findings import effects_of
from lbsurv.reporting.fit_report import (
    curves_section,
    diagnostics_section,
    envelope_of,
    estimates_section,
)
from lbsurv.reporting.forest import forest_of
from lbsurv.reporting.formats import apart, number
from lbsurv.reporting.names import Names
from lbsurv.reporting.page import Section, Table, picture, write_page
from lbsurv.reporting.phrases import joined, with_interval
from lbsurv.reporting.subjects import Reportable
from lbsurv.states.model import StateModel
from lbsurv.states.outcomes import Outcomes, read_question


def _standardised(
    model: StateModel, which: str, time: float, term: str | None = None, values: Any = None
) -> Array:
    """Return estimates and limits (answers, states, 3) for the fitted subjects, from first entry.

    With a term, the answers are the differences from its first value.
    """
    question = read_question(model.graph, which, time, None, model.observed.span[0], None, 0.0)
    outcomes = Outcomes.of(model.graph, None, is_difference=term is not None)
    cases = model.populations(None, question, Scenario(), term, values)
    value, _, lower, upper = model.estimates(cases, question, outcomes, which).bands(0.05)
    return np.hstack([value, lower, upper]).reshape(-1, len(model.graph.states), 3)


def _rows_by_state(model: StateModel, columns: Array) -> list[list[str]]:
    """Return a table's rows, from estimates with their limits (columns, states, 3)."""

    def cell(band: Array) -> str:
        value, low, high = (number(each, 3) for each in band)
        return f"{value} ({low} to {high})"

    states = enumerate(model.graph.states)
    return [[str(state), *map(cell, columns[:, place])] for place, state in states]


def _scope(model: StateModel) -> str:
    """Return the end of a table's caption, if its numbers leave out the expected deaths."""
    return ", with excess deaths only" if model.doubt_about_expected_deaths else ""


def _effect_of_term(model: StateModel, time: float, names: Names) -> tuple[str, list[Table]]:
    """Describe the time that each of the term's values gains in each state."""
    term = names.term
    fit = next((fit for fit in model.fits if term in fit.design.covariate_names), None)
    setting = setting_of(fit, term) if fit and term else None
    if term is None or setting is None:
        return "", []
    gains = _standardised(model, "time_in_state", time, term, setting.values)
    reference, *levels = (names.level(term, value) for value in setting.values)
    comparisons = [f"{level} versus {reference}" for level in levels]
    start = model.graph.number_of(None)
    unit = f" {names.time_unit}" if names.time_unit else ""
    in_first_state = [
        f"{with_interval(band, unit)} for {comparison}"
        for band, comparison in zip(gains[:, start], comparisons, strict=True)
    ]
    spent = "running" if model.is_system else f'in "{model.graph.states[start]}"'
    sentence = (
        f"Until then, the time spent {spent} differs with {names.column(term)} by "
        f"{joined(in_first_state, 12)}."
    )
    caption = f"{names.column(term)}: time gained until {time:g}{_scope(model)}"
    return sentence, [Table(caption, ["", *comparisons], _rows_by_state(model, gains))]


def _where_they_are(model: StateModel, moment: str, probabilities: Array) -> str:
    shares = [f"{100 * probability:.1f}%" for probability in probabilities]
    start = model.graph.number_of(None)
    states = model.graph.states
    if model.is_system:
        failed = [f'{shares[i]} failed of "{states[i]}"' for i in model.graph.destinations]
        parts = joined([*failed, f"{shares[start]} still running"], 12)
        return f"Of units like these, at {moment} the model has {parts}."
    parts = joined(
        [f'{share} in "{state}"' for share, state in zip(shares, states, strict=True)], 12
    )
    who = f'Of subjects like these who start in "{states[start]}"'
    return f"{who}, at {moment} the model puts {parts}."


def _call(model: StateModel, results: Sequence[Reportable]) -> str:
    """Return the calls of the fits, as Python text without the data."""

    def entries(keys: Sequence[Any]) -> str:
        return "".join(
            f"    {key!r}: {result._call()},\n".replace("\n ", "\n     ").replace("\n)", "\n    )")
            for key, result in zip(keys, results, strict=True)
        )

    pairs = model.graph.pairs
    if model.is_system:
        return (
            "# lbsurv.fit_modes made these fits. The event in each is a failure of its own cause.\n"
            f"{{\n{entries([cause for _, cause in pairs])}}}"
        )
    return (
        "# Each fit's data are the stays in its first state.\n"
        f"lbsurv.multistate({{\n{entries(pairs)}}}, clock={model.graph.clock!r})"
    )


def _findings(model: StateModel, names: Names) -> tuple[list[str], list[Table]]:
    """Say where the subjects are, and have been, near the end of follow-up."""
    model.require_constant_covariates()
    first, last = model.observed.span
    time = float(f"{first + 0.8 * (last - first):.2g}")
    if not first < time <= last:
        time = last
    columns = np.vstack(
        [_standardised(model, which, time) for which in ("probability", "time_in_state")]
    )
    sentence = _where_they_are(model, names.moment(time), columns[0, :, 0])
    header = ["", f"probability at {time:g}", f"time in the state until {time:g}"]
    table = Table(f"With 95% intervals{_scope(model)}", header, _rows_by_state(model, columns))
    effect, effect_tables = _effect_of_term(model, time, names)
    doubts = [note.headline for note in model.doubts]
    return [sentences(sentence, effect, *doubts)], [table, *effect_tables]


def _states_section(model: StateModel, tables: list[Table]) -> Section:
    counts, notes = states.overview(model)
    shown = [Table(*counts.cells), *tables]
    heading = "Causes" if model.is_system else "States"
    if model.changes:
        # The notes say why there are no curves.
        return Section(heading, [], shown, [], apart(notes))
    figures = [
        picture(
            lambda ax: states.plot_stacked(model, None, None, None, ax),
            "The states of the fitted subjects.",
        )
    ]
    try:
        drawings = states.state_drawings(model, None)
    except InputError as error:
        drawings = []
        notes = [*notes, note_of(error)]
    caption = states.why_no_steps(model) or (
        "The fitted curves should follow the steps, which are noisy where few subjects remain."
    )
    figures += [picture(draw, caption) for draw in drawings]
    return Section(heading, [], shown, figures, apart(notes))


def write_states_report(
    path: str | os.PathLike[str],
    model: StateModel,
    results: Sequence[Reportable],
    title: str | None,
    n_sim: int,
    names: Names,
) -> None:
    REFITS.check_count("n_sim", n_sim, least=20)
    target = target_of_report(path)
    forests = []
    checks = []
    try:
        finding, tables = _findings(model, names)
    except InputError as error:
        note = note_of(error).without_rows()
        finding = [sentences(note.headline, note.detail)]
        tables = []
    sections = [_states_section(model, tables)]
    for name, result in zip(model.transition_names, results, strict=True):
        envelope = envelope_of(result, n_sim)
        fit = result._predictor.model
        effects, contrasts = effects_of(result._predictor, names) if fit.is_regular else ([], [])
        if contrasts:
            finding.append(f"{name}: {sentences(*effects)}")
            forests.append(forest_of(fit, contrasts, names, f"{name}: "))
        checks += [
            check._replace(transition=name)
            for check in checks_of(fit, result._check_of_maximum(), envelope, names)
        ]
        sections += [
            estimates_section(result, f"Estimates for {name}", with_data_notes=True),
            curves_section(result, names, f"Curves for {name}"),
            diagnostics_section(result, envelope, f"Diagnostics for {name}"),
        ]
    if title is None:
        title = "Failure modes" if model.is_system else "Multi-state analysis"
    about_call = (
        "These are the models of its parts. Each was fitted to a table that lbsurv derived from "
        "the data, so they do not run on the data as they stand."
    )
    write_page(target, title, finding, forests, checks, sections, _call(model, results), about_call)
