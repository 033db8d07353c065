"""The report of a fit, an average or a comparison. Importing this loads Jinja and matplotlib."""

import os
from collections.abc import Callable
from functools import partial

import pandas as pd
from matplotlib.axes import Axes

from lbsurv.diagnostics.envelope import EnvelopeValues
from lbsurv.diagnostics.envelope import envelope as simulate_envelope
from lbsurv.diagnostics.groups import group_rows
from lbsurv.errors import InputError, check_count, note_of
from lbsurv.families.wrappers import HAZARD
from lbsurv.files import target_of
from lbsurv.fitting.fit import FittedModel
from lbsurv.notes import Note, opened_with, text_of
from lbsurv.plots import style
from lbsurv.plots.inference import plot_frailties
from lbsurv.plots.terms import plot_term
from lbsurv.prediction.term_effects import term_effects
from lbsurv.reporting import figures
from lbsurv.reporting.checks import checks_of
from lbsurv.reporting.clusters import count_units
from lbsurv.reporting.findings import finding
from lbsurv.reporting.formats import apart, number
from lbsurv.reporting.names import Names
from lbsurv.reporting.page import Section, Table, picture, write_page
from lbsurv.reporting.subjects import Reportable
from lbsurv.selection.ranking import Ranking, beside_lifelines

_HEADINGS = {"llf": "log-likelihood", "k": "parameters", "aic": "AIC", "log_score": "log score"}
_HEADINGS |= {"brier": "Brier score", "concordance": "concordance", "status": "status"}


def ranking_section(heading: str, text: str, ranking: Ranking) -> Section:
    shown = ranking.table.filter(_HEADINGS)
    rows = [
        [
            str(name),
            *(
                v
                if isinstance(v, str)
                else "-"
                if pd.isna(v)
                else f"{round(v, 1):g}"
                if c == "k"
                else number(v, 3)
                for c, v in row.items()
            ),
        ]
        for name, row in shown.astype(object).iterrows()
    ]
    notes = [opened_with(name, ranking.notes[name]) for name in shown.index if ranking.notes[name]]
    return Section(
        heading,
        [Note("ranking", text)],
        [Table("", ["", *map(_HEADINGS.__getitem__, shown)], rows)],
        notes=notes,
    )


def _data_section(fit: FittedModel) -> Section:
    design = fit.design
    counts = {"Rows used": len(design.frame), "Rows left out": design.n_dropped}
    counts |= {"Subjects or units": fit.nobs, "Events": fit.n_events}
    if design.specification.recurrent:
        counts["Subjects or units"] = count_units(fit)
    if (cluster := design.lifetimes.cluster) is not None:
        counts["Clusters"] = cluster.max() + 1
    table = Table("", None, [[name, f"{count:,}"] for name, count in counts.items()])
    return Section("Data", tables=[table], notes=apart(design.notes))


def _lifelines_section(fit: FittedModel) -> Section:
    heading, is_average = "Beside lifelines", not fit.has_own_parameters
    try:
        ranking = beside_lifelines(fit.heaviest)
    except InputError as error:
        return Section(heading, [note_of(error)])
    if ranking.lifelines_failure:
        text = "lifelines cannot fit this model, so there is no comparison."
        return Section(heading, [Note("lifelines", text)], notes=[[ranking.lifelines_failure]])
    whose = "The average's heaviest member" if is_average else "This model"
    text = f"{whose} and lifelines' Weibull regression of the same rows. A lower AIC is better."
    return ranking_section(heading, text, ranking)


def envelope_of(result: Reportable, n_sim: int) -> EnvelopeValues | InputError:
    """Or the error that says why there is none."""
    try:
        return simulate_envelope(result._predictor.model, "deviance", n_sim, 0.95, True, 0, None)
    except InputError as error:
        return error


def estimates_section(result: Reportable, heading: str, with_data_notes: bool = False) -> Section:
    summary = result.summary()
    shown_elsewhere = [] if with_data_notes else result._predictor.model.design.notes
    notes = [paragraph for paragraph in summary.paragraphs if paragraph[0] not in shown_elsewhere]
    first, *others = (Table(*table.cells) for table in summary.tables)
    return Section(heading, tables=[first, *others], notes=notes)


def _relabelled(
    draw: Callable[..., Axes], fit: FittedModel, by: str | None, names: Names, ax: Axes
) -> None:
    """A plot in groups, with the user's words for time, the covariate and its levels."""
    title = group_rows(fit, by)[0]
    words = {}
    if title in fit.design.covariate_names:
        levels = fit.design.fitted_frame[title].dropna().unique()[:100]
        words = {
            f"{v:g}" if isinstance(v, float) else str(v): names.labels.get((title, v))
            for v in levels
        }
        words[title] = names.column(title)
    shown = {
        style.literal(old): style.literal(new) for old, new in words.items() if new is not None
    }
    draw(fit, by, ax).set_xlabel(style.literal(names.axis(fit.design.time_name)))
    legend = ax.get_legend()
    texts = [*legend.get_texts(), legend.get_title()] if legend else []
    for text in texts + [text for text in ax.texts if text.get_horizontalalignment() == "right"]:
        text.set_text(shown.get(text.get_text(), text.get_text()))


def curves_section(result: Reportable, names: Names, heading: str) -> Section:
    fit, by = (
        result._predictor.model,
        names.term if names.term in result._predictor.model.design.covariate_names else None,
    )
    try:
        n_groups = len(group_rows(fit, by)[1])
    except InputError:
        by, n_groups = None, len(group_rows(fit, None)[1])
    main = (
        partial(figures.plot_survival, at_risk=True)
        if fit.problem.repeating_unit is None
        else figures.plot_mcf
    )
    height = 3.8 + 0.18 * n_groups
    return Section(
        heading,
        figures=[
            picture(
                partial(_relabelled, main, fit, by, names),
                "The fitted curves should follow the observed steps. The groups are not adjusted.",
                height,
            ),
            picture(
                partial(_relabelled, figures.plot_hazard, fit, by, names),
                "The pale curves are smoothed from the data, and are noisy towards the end.",
                height,
            ),
        ],
    )


def _curved_effects(fit: FittedModel, names: Names) -> list[Section]:
    try:
        effects = term_effects(fit, None, 0.05, only_curves=True)
    except InputError:
        return []
    text = "Each curve compares a value with the average subject, and has a 95% band."
    labels = [names.column(effect.covariate) for effect in effects]
    found = [
        picture(
            partial(plot_term, effect._replace(name="", covariate=label)),
            f"The effect of {label}.",
            2.8,
        )
        for effect, label in zip(effects, labels, strict=True)
    ]
    return [Section("Curved effects", [Note("curved_effects", text)], figures=found)]


def diagnostics_section(
    result: Reportable, envelope: EnvelopeValues | InputError, heading: str
) -> Section:
    def draw_envelope(ax: Axes) -> None:
        if isinstance(envelope, InputError):
            raise envelope
        figures.plot_envelope(envelope, ax)

    fit = result._predictor.model
    found = [
        picture(
            draw_envelope,
            "Sorted residuals should mostly lie in the band simulated from the model.",
        ),
        picture(
            lambda ax: figures.plot_calibration(fit, None, None, 5, ax),
            "Observed risks should lie near the predicted ones.",
        ),
    ]
    if fit.problem.has_frailty:
        # A cluster's label may be a patient's, so the report shows none.
        scale = fit.problem.family.frailty.scale if fit.problem.family.frailty else HAZARD
        draw = partial(
            plot_frailties, result._predictor.frailty_table(0.05), scale, 0.05, labelled=False
        )
        found.append(
            picture(draw, "A cluster whose interval leaves out 1 stands apart from the rest.")
        )
    return Section(heading, figures=found)


def write_report(
    path: str | os.PathLike[str],
    result: Reportable,
    title: str | None,
    n_sim: int,
    names: Names,
    ranking: Section | None = None,
    call: str | None = None,
) -> None:
    """A comparison passes its best fit as `result`, with its `ranking` and `call`."""
    check_count("n_sim", n_sim, least=20)
    target, fit = target_of(path), result._predictor.model
    envelope, (paragraphs, forests) = envelope_of(result, n_sim), finding(result._predictor, names)
    sections = [
        curves_section(
            result, names, "Survival" if fit.problem.repeating_unit is None else "Events over time"
        ),
        *(_curved_effects(fit, names) if forests else []),
        _data_section(fit),
        *filter(None, [ranking]),
        estimates_section(result, "Estimates"),
        diagnostics_section(result, envelope, "Diagnostics"),
        *([] if ranking else [_lifelines_section(fit)]),
    ]
    write_page(
        target,
        "Survival analysis" if title is None else title,
        [*paragraphs, *([text_of(ranking.text)] if ranking else [])],
        forests,
        checks_of(fit, result._check_of_maximum(), envelope, names),
        sections,
        call or result._call(),
    )
