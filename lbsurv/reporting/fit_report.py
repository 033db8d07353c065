"""The report of a fit, an average or a comparison. Importing this loads Jinja and matplotlib."""

import os
from collections.abc import Callable, Hashable
from functools import partial

import pandas as pd
from matplotlib.axes import Axes

from lbsurv.arguments import REFITS
from lbsurv.diagnostics.envelope import EnvelopeValues
from lbsurv.diagnostics.envelope import envelope as simulate_envelope
from lbsurv.diagnostics.groups import group_rows
from lbsurv.errors import InputError, note_of
from lbsurv.families.wrappers import HAZARD
from lbsurv.files import target_of_report
from lbsurv.fitting.fit import FittedModel
from lbsurv.notes import Note, opened_with, text_of
from lbsurv.plots import style
from lbsurv.plots.inference import plot_frailties
from lbsurv.plots.terms import plot_term
from lbsurv.prediction.relative_survival import is_of_excess_hazard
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

# The columns of a ranking that a report shows, with its headings for them.
_HEADINGS = {
    "llf": "log-likelihood",
    "k": "parameters",
    "aic": "AIC",
    "log_score": "log score",
    "brier": "Brier score",
    "concordance": "concordance",
    "status": "status",
}


def _ranking_cell(column: Hashable, value: str | float) -> str:
    if isinstance(value, str):
        return value
    if pd.isna(value):
        return "-"
    return f"{round(value, 1):g}" if column == "k" else number(value, 3)


def ranking_section(heading: str, text: str, ranking: Ranking) -> Section:
    shown = ranking.table.filter(_HEADINGS)
    header = ["", *(_HEADINGS[column] for column in shown)]
    rows = [
        [str(name), *(_ranking_cell(column, value) for column, value in row.items())]
        for name, row in shown.astype(object).iterrows()
    ]
    notes = [opened_with(name, ranking.notes[name]) for name in shown.index if ranking.notes[name]]
    return Section(heading, [Note("ranking", text)], [Table("", header, rows)], notes=notes)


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
    heading = "Beside lifelines"
    try:
        ranking = beside_lifelines(fit.heaviest)
    except InputError as error:
        return Section(heading, [note_of(error)])
    if ranking.lifelines_failure:
        text = "lifelines cannot fit this model, so there is no comparison."
        return Section(heading, [Note("lifelines", text)], notes=[[ranking.lifelines_failure]])
    whose = "This model" if fit.has_own_parameters else "The average's heaviest member"
    text = f"{whose} and lifelines' Weibull regression of the same rows. A lower AIC is better."
    return ranking_section(heading, text, ranking)


def envelope_of(result: Reportable, n_sim: int) -> EnvelopeValues | InputError:
    """Return the envelope of deviance residuals, or the error that says why there is none."""
    try:
        return simulate_envelope(result._predictor.model, "deviance", n_sim, 0.95, True, 0, None)
    except InputError as error:
        return error


def estimates_section(result: Reportable, heading: str, with_data_notes: bool = False) -> Section:
    summary = result.summary()
    shown_elsewhere = [] if with_data_notes else result._predictor.model.design.notes
    notes = [paragraph for paragraph in summary.paragraphs if paragraph[0] not in shown_elsewhere]
    return Section(heading, tables=[Table(*table.cells) for table in summary.tables], notes=notes)


def _words_for_groups(fit: FittedModel, by: str | None, names: Names) -> dict[str, str]:
    """Return the user's words for the grouping covariate and its levels, by a plot's own text."""
    covariate = group_rows(fit, by)[0]
    if covariate not in fit.design.covariate_names:
        return {}
    words = {}
    for level in fit.design.fitted_frame[covariate].dropna().unique()[:100]:
        text = f"{level:g}" if isinstance(level, float) else str(level)
        words[text] = names.labels.get((covariate, level))
    words[covariate] = names.column(covariate)
    return {style.literal(old): style.literal(new) for old, new in words.items() if new is not None}


def _relabelled(
    draw: Callable[..., Axes], fit: FittedModel, by: str | None, names: Names, ax: Axes
) -> None:
    """Draw a plot in groups, with the user's words for time, the covariate and its levels."""
    words = _words_for_groups(fit, by, names)
    draw(fit, by, ax).set_xlabel(style.literal(names.axis(fit.design.time_name)))
    # The texts that are aligned right name the groups beside their numbers at risk.
    texts = [text for text in ax.texts if text.get_horizontalalignment() == "right"]
    if legend := ax.get_legend():
        texts += [*legend.get_texts(), legend.get_title()]
    for text in texts:
        text.set_text(words.get(text.get_text(), text.get_text()))


def curves_section(result: Reportable, names: Names, heading: str) -> Section:
    fit = result._predictor.model
    by = names.term if names.term in fit.design.covariate_names else None
    try:
        n_groups = len(group_rows(fit, by)[1])
    except InputError:
        by = None
        n_groups = len(group_rows(fit, None)[1])
    main = (
        partial(figures.plot_survival, at_risk=True)
        if fit.problem.repeating_unit is None
        else figures.plot_mcf
    )
    caption = "The fitted curves should follow the observed steps."
    about_hazard = "The pale curves are smoothed from the data, and are noisy towards the end."
    if is_of_excess_hazard(fit):
        about_hazard = "The excess hazard is that beyond the expected deaths."
        caption = "Relative survival leaves out the expected deaths, so it has no observed steps."
    # Each group adds a line of numbers at risk.
    height = 3.8 + 0.18 * n_groups
    return Section(
        heading,
        figures=[
            picture(
                partial(_relabelled, main, fit, by, names),
                f"{caption} The groups are not adjusted.",
                height,
            ),
            picture(
                partial(_relabelled, figures.plot_hazard, fit, by, names),
                about_hazard,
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
    pictures = [
        picture(
            partial(plot_term, effect._replace(name="", covariate=label)),
            f"The effect of {label}.",
            2.8,
        )
        for effect, label in zip(effects, labels, strict=True)
    ]
    return [Section("Curved effects", [Note("curved_effects", text)], figures=pictures)]


def diagnostics_section(
    result: Reportable, envelope: EnvelopeValues | InputError, heading: str
) -> Section:
    def draw_envelope(ax: Axes) -> None:
        if isinstance(envelope, InputError):
            raise envelope
        figures.plot_envelope(envelope, ax)

    fit = result._predictor.model
    pictures = [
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
        pictures.append(
            picture(draw, "A cluster whose interval leaves out 1 stands apart from the rest.")
        )
    return Section(heading, figures=pictures)


def write_report(
    path: str | os.PathLike[str],
    result: Reportable,
    title: str | None,
    n_sim: int,
    names: Names,
    ranking: Section | None = None,
    call: str | None = None,
) -> None:
    """Write the report. A comparison passes its best fit as `result`, with its `ranking` and
    `call`."""
    REFITS.check_count("n_sim", n_sim, least=20)
    target = target_of_report(path)
    fit = result._predictor.model
    envelope = envelope_of(result, n_sim)
    paragraphs, forests = finding(result._predictor, names)

    heading = "Survival" if fit.problem.repeating_unit is None else "Events over time"
    if is_of_excess_hazard(fit):
        heading = "Relative survival"
    sections = [curves_section(result, names, heading)]
    if forests:
        sections += _curved_effects(fit, names)
    sections.append(_data_section(fit))
    if ranking:
        paragraphs.append(text_of(ranking.text))
        sections.append(ranking)
    sections.append(estimates_section(result, "Estimates"))
    sections.append(diagnostics_section(result, envelope, "Diagnostics"))
    if not ranking:
        sections.append(_lifelines_section(fit))
    write_page(
        target,
        "Survival analysis" if title is None else title,
        paragraphs,
        forests,
        checks_of(fit, result._check_of_maximum(), envelope, names),
        sections,
        call or result._call(),
    )
