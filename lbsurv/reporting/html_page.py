"""A result as one HTML file. Importing this loads the template engine and matplotlib."""

import base64
import io
import os
import platform
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from importlib import metadata
from typing import Any, NamedTuple

import jinja2
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lbsurv.design.missing import without_row_labels
from lbsurv.errors import InputError, check_count
from lbsurv.families.wrappers import HAZARD
from lbsurv.files import target_of, write_whole
from lbsurv.plots import style
from lbsurv.plots.inference import plot_frailties
from lbsurv.reporting.calls import call_of
from lbsurv.reporting.clusters import count_units
from lbsurv.reporting.figures import plot_main_curve
from lbsurv.reporting.findings import finding, verdict
from lbsurv.reporting.formats import number
from lbsurv.selection.ranking import beside_lifelines
from lbsurv.verdict.fit import Fit
from lbsurv.verdict.mixed_fit import AveragedFit

_PACKAGES = ("lbsurv", "numpy", "scipy", "pandas", "formulaic", "statsmodels", "lifelines")
_HEADINGS = {"llf": "log-likelihood", "k": "parameters", "aic": "AIC", "log_score": "log score"}
_HEADINGS |= {"brier": "Brier score", "concordance": "concordance", "status": "status"}


class Table(NamedTuple):
    caption: str
    header: Sequence[str] | None
    rows: Sequence[Sequence[str]]


@dataclass(frozen=True)
class Section:
    heading: str
    text: Sequence[str] = ()
    tables: Sequence[Table] = ()
    figures: list[tuple[str, str]] = field(default_factory=list)
    notes: Sequence[str] = ()


def picture(*drawings: Callable[[Axes], Any]) -> str:
    # Without pyplot, so that no window is made and any thread will do.
    figure = Figure((9.6, 3.8), layout="constrained")
    for draw, ax in zip(drawings, figure.subplots(1, len(drawings), squeeze=False)[0], strict=True):
        try:
            draw(ax)
        except InputError as error:
            style.explain_absence(ax, without_row_labels(str(error)))
    figure.savefig(image := io.BytesIO(), format="png", dpi=130)
    return base64.b64encode(image.getvalue()).decode()


def ranking_section(heading: str, text: str, table: pd.DataFrame) -> Section:
    shown = table.filter(_HEADINGS)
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
    notes = [without_row_labels(f"{name}: {note}") for name, note in table["note"].items() if note]
    return Section(
        heading, [text], [Table("", ["", *map(_HEADINGS.__getitem__, shown)], rows)], notes=notes
    )


def _data_section(fit: Fit) -> Section:
    design = fit.design
    counts = {"Rows used": len(design.frame), "Rows left out": design.n_dropped}
    counts |= {"Subjects or units": fit.nobs, "Events": fit.n_events}
    if design.specification.recurrent:
        counts["Subjects or units"] = count_units(fit)
    if (cluster := design.lifetimes.cluster) is not None:
        counts["Clusters"] = cluster.max() + 1
    table = Table("", None, [[name, f"{count:,}"] for name, count in counts.items()])
    return Section("Data", tables=[table], notes=list(map(without_row_labels, design.notes)))


def _lifelines_section(fit: Fit) -> Section:
    heading, is_average = "Beside lifelines", isinstance(fit, AveragedFit)
    try:
        table = beside_lifelines(fit.heaviest).table
    except InputError as error:
        return Section(heading, [str(error)])
    whose = "The average's heaviest member" if is_average else "This model"
    text = f"{whose} and lifelines' Weibull regression of the same rows. A lower AIC is better."
    return ranking_section(heading, text, table)


def envelope_of(result: Any, n_sim: int) -> Any:
    """Or the error that says why there is none."""
    try:
        return result.envelope(n_sim=n_sim)
    except InputError as error:
        return error


def estimates_section(result: Any, heading: str, with_data_notes: bool = False) -> Section:
    summary = result.summary()
    on_data = {" ".join(note.split()) for note in result._fit.design.notes if not with_data_notes}
    notes = [without_row_labels(n) for n in summary.extra_txt.split("\n") if n not in on_data]
    first, *others = (Table(*table.cells) for table in summary.tables)
    return Section(heading, tables=[first._replace(caption=""), *others], notes=notes)


def diagnostics_section(result: Any, envelope: Any, heading: str) -> Section:
    def draw_envelope(ax: Axes) -> None:
        if isinstance(envelope, InputError):
            raise envelope
        envelope.plot(ax)

    figures = [
        (
            picture(
                partial(plot_main_curve, result._fit, None), lambda ax: result.plot_hazard(ax=ax)
            ),
            "The fitted curves should follow the observed ones, which are noisy where few subjects "
            "remain.",
        ),
        (
            picture(draw_envelope, lambda ax: result.plot_calibration(ax=ax)),
            "Sorted residuals should mostly lie in the band simulated from the model, and observed "
            "risks should lie near the predicted ones.",
        ),
    ]
    if result._fit.problem.has_frailty:
        # A cluster's label may be a patient's, so the report shows none.
        frailty = result._fit.problem.family.frailty
        draw = partial(
            plot_frailties,
            result.frailties,
            frailty.scale if frailty else HAZARD,
            0.05,
            labelled=False,
        )
        figures.append(
            (picture(draw), "A cluster whose interval leaves out 1 stands apart from the rest.")
        )
    return Section(heading, figures=figures)


def _version(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"{package} (not installed)"


def write_page(path: str | os.PathLike[str], **fields: Any) -> None:
    loader = jinja2.PackageLoader("lbsurv.reporting")
    engine = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    versions = ", ".join([f"Python {platform.python_version()}", *map(_version, _PACKAGES)])
    write_whole(path, engine.get_template("report.html").render(versions=versions, **fields))


def write_report(
    path: str | os.PathLike[str],
    result: Any,
    title: str | None,
    n_sim: int,
    ranking: Section | None = None,
    call: str | None = None,
) -> None:
    """A comparison passes its best fit as `result`, with its `ranking` and `call`."""
    check_count("n_sim", n_sim, least=20)
    target, fit = target_of(path), result._fit
    envelope = envelope_of(result, n_sim)
    doubts, reassurances = verdict(fit, envelope)
    sections = [
        _data_section(fit),
        *filter(None, [ranking]),
        estimates_section(result, "Estimates"),
        diagnostics_section(result, envelope, "Diagnostics"),
        *([] if ranking else [_lifelines_section(fit)]),
    ]
    write_page(
        target,
        title="Survival analysis" if title is None else title,
        formula=fit.design.specification.formula,
        finding=[*(ranking.text[:1] if ranking else []), *finding(result)],
        doubts=doubts,
        reassurances=reassurances,
        sections=sections,
        call=call or call_of(fit),
    )
