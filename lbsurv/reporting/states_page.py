"""A multi-state model as one HTML file."""

import os
from typing import Any

from lbsurv.design.missing import without_row_labels
from lbsurv.errors import InputError, check_count
from lbsurv.files import target_of
from lbsurv.reporting import states
from lbsurv.reporting.calls import call_of
from lbsurv.reporting.findings import effect_sentences, verdict
from lbsurv.reporting.formats import number
from lbsurv.reporting.html_page import (
    Section,
    Table,
    diagnostics_section,
    envelope_of,
    estimates_section,
    picture,
    write_page,
)


def _findings(result: Any) -> tuple[list[str], list[Table]]:
    """Where the subjects are, and have been, near the end of follow-up."""
    model = result._model
    first, last = model.observed.span
    time = float(f"{first + 0.8 * (last - first):.2g}")
    time = time if first < time <= last else last
    found = [
        result.standardize(times=time, which=which, given=first).summary_frame()
        for which in ("probability", "time_in_state")
    ]

    def cell(row: Any) -> str:
        value, low, high = (number(v, 3) for v in (row.predicted, row.ci_lower, row.ci_upper))
        return f"{value} ({low} to {high})"

    by_state = list(zip(*(own.itertuples() for own in found), strict=True))
    shares = ", ".join(f"{100 * own.predicted:.3g}% in {own.state}" for own, _ in by_state)
    start = model.graph.states[model.graph.number_of(None)]
    sentence = (
        f"By the model, of subjects like these who start in {start}, at {model.time_name} = "
        f"{time:g} there are {shares}."
    )
    header = ["", f"probability at {time:g}", f"time in the state until {time:g}"]
    rows = [[str(pair[0].state), *map(cell, pair)] for pair in by_state]
    return [sentence], [Table("With 95% intervals", header, rows)]


def _states_section(result: Any, tables: list[Table]) -> Section:
    model = result._model
    counts, notes = states.overview(model)
    figures = [(picture(lambda ax: result.plot(ax=ax)), "The states of the fitted subjects.")]
    try:
        drawings = states.state_drawings(model, None)
    except InputError as error:
        drawings, notes = [], [*notes, str(error)]
    caption = (
        "The fitted curves should follow the steps, which are noisy where few subjects remain."
    )
    for i in range(0, len(drawings), 3):
        own = caption if model.observed.whole else states.WITHOUT_ESTIMATE
        figures.append((picture(*drawings[i : i + 3]), own))
    shown = [Table(*counts.cells), *tables]
    return Section("States", [], shown, figures, list(map(without_row_labels, notes)))


def write_states_report(
    path: str | os.PathLike[str], result: Any, title: str | None, n_sim: int
) -> None:
    check_count("n_sim", n_sim, least=20)
    target, model, doubts, reassurances = target_of(path), result._model, [], []
    try:
        finding, tables = _findings(result)
    except InputError as error:
        finding, tables = [without_row_labels(str(error))], []
    sections = [_states_section(result, tables)]
    for name, own in zip(model.graph.names, model.results, strict=True):
        envelope = envelope_of(own, n_sim)
        finding += [f"{name}: {text}" for text in effect_sentences(own._fit, own.summary_frame())]
        against, (*checks, _) = verdict(own._fit, envelope)
        doubts += [f"{name}: {text}" for text in against]
        reassurances += [f"{name}: {' '.join(checks)}"] * bool(checks)
        sections += [
            estimates_section(own, f"Estimates for {name}", with_data_notes=True),
            diagnostics_section(own, envelope, f"Diagnostics for {name}"),
        ]
    calls = "".join(
        f"    {pair!r}: {call_of(fit)},\n".replace("\n ", "\n     ").replace("\n)", "\n    )")
        for pair, fit in zip(model.graph.pairs, model.fits, strict=True)
    )
    write_page(
        target,
        title="Multi-state analysis" if title is None else title,
        formula=", ".join(model.graph.names),
        finding=finding,
        doubts=doubts,
        reassurances=[*reassurances, "No check can vouch for times beyond the end of follow-up."],
        sections=sections,
        call="# Each fit's data are the stays in its first state.\n"
        f"lbsurv.multistate({{\n{calls}}}, clock={model.graph.clock!r})",
    )
