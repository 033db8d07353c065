"""A multi-state model as one HTML file."""

import os
from typing import Any

from lbsurv.errors import InputError, check_count, note_of
from lbsurv.files import target_of
from lbsurv.fitting.estimate import REGULAR
from lbsurv.prediction.contrasts import setting_of
from lbsurv.reporting import states
from lbsurv.reporting.calls import call_of
from lbsurv.reporting.checks import checks_of
from lbsurv.reporting.findings import effects_of, forest_of, joined, with_interval
from lbsurv.reporting.fit_report import (
    curves_section,
    diagnostics_section,
    envelope_of,
    estimates_section,
)
from lbsurv.reporting.formats import apart, number
from lbsurv.reporting.names import Names
from lbsurv.reporting.page import Section, Table, picture, write_page


def _findings(result: Any, names: Names) -> tuple[list[str], list[Table]]:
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
    shares = [f'{100 * own.predicted:.1f}% in "{own.state}"' for own, _ in by_state]
    start = model.graph.states[model.graph.number_of(None)]
    sentence = (
        f'Of subjects like these who start in "{start}", at {names.moment(time)} the model puts '
        f"{joined(shares, 12)}."
    )
    header = ["", f"probability at {time:g}", f"time in the state until {time:g}"]
    rows = [[str(pair[0].state), *map(cell, pair)] for pair in by_state]
    tables = [Table("With 95% intervals", header, rows)]
    fit = next((fit for fit in model.fits if names.term in fit.design.covariate_names), None)
    if fit and names.term and (setting := setting_of(fit, names.term)):
        options = {"times": time, "which": "time_in_state", "difference": True, "given": first}
        gains = result.standardize(names.term, setting.values, **options).summary_frame()
        reference, *levels = (names.level(names.term, value) for value in setting.values)
        header = ["", *(f"{level} versus {reference}" for level in levels)]
        rows = [
            [str(state), *map(cell, own.itertuples())]
            for state, own in gains.groupby("state", sort=False)
        ]
        limits = gains.loc[gains["state"] == start, ["predicted", "ci_lower", "ci_upper"]]
        unit = f" {names.time_unit}" if names.time_unit else ""
        each = [
            f"{with_interval(band, unit)} for {comparison}"
            for band, comparison in zip(limits.to_numpy(), header[1:], strict=True)
        ]
        sentence += (
            f' Until then, the time spent in "{start}" differs with {names.column(names.term)} by '
            f"{joined(each, 12)}."
        )
        tables.append(
            Table(f"{names.column(names.term)}: time gained until {time:g}", header, rows)
        )
    return [sentence], tables


def _states_section(result: Any, tables: list[Table]) -> Section:
    model = result._model
    counts, notes = states.overview(model)
    figures = [picture(lambda ax: result.plot(ax=ax), "The states of the fitted subjects.")]
    try:
        drawings = states.state_drawings(model, None)
    except InputError as error:
        drawings, notes = [], [*notes, note_of(error)]
    caption = (
        "The fitted curves should follow the steps, which are noisy where few subjects remain."
    )
    caption = caption if model.observed.whole else states.WITHOUT_ESTIMATE
    figures += [picture(draw, caption) for draw in drawings]
    shown = [Table(*counts.cells), *tables]
    return Section("States", [], shown, figures, apart(notes))


def write_states_report(
    path: str | os.PathLike[str], result: Any, title: str | None, n_sim: int, names: Names
) -> None:
    check_count("n_sim", n_sim, least=20)
    target, model, forests, checks = target_of(path), result._model, [], []
    try:
        finding, tables = _findings(result, names)
    except InputError as error:
        finding, tables = [str(note_of(error).without_rows())], []
    sections = [_states_section(result, tables)]
    for name, own in zip(model.graph.names, model.results, strict=True):
        envelope = envelope_of(own, n_sim)
        sentences, contrasts = (
            effects_of(own, names) if own._fit.estimate.status in REGULAR else ([], [])
        )
        if contrasts:
            finding.append(f"{name}: {' '.join(filter(None, sentences))}")
            forests.append(forest_of(own._fit, contrasts, names, f"{name}: "))
        checks += [c._replace(transition=name) for c in checks_of(own._fit, envelope, names)]
        sections += [
            estimates_section(own, f"Estimates for {name}", with_data_notes=True),
            curves_section(own, names, f"Curves for {name}"),
            diagnostics_section(own, envelope, f"Diagnostics for {name}"),
        ]
    calls = "".join(
        f"    {pair!r}: {call_of(fit)},\n".replace("\n ", "\n     ").replace("\n)", "\n    )")
        for pair, fit in zip(model.graph.pairs, model.fits, strict=True)
    )
    write_page(
        target,
        "Multi-state analysis" if title is None else title,
        finding,
        forests,
        checks,
        sections,
        "# Each fit's data are the stays in its first state.\n"
        f"lbsurv.multistate({{\n{calls}}}, clock={model.graph.clock!r})",
    )
