"""Plots of a distribution, and of fitted distributions against one sample."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lbsurv.diagnostics.groups import average_curves, time_grid
from lbsurv.diagnostics.nonparametric import kaplan_meier, require_times, scaled_ttt
from lbsurv.diagnostics.residuals import cumulative_hazards
from lbsurv.errors import InputError, check_choice
from lbsurv.families.distribution import Distribution, freeze
from lbsurv.inference.sample import Sample
from lbsurv.numerics.product_limit import hazard_steps
from lbsurv.plots import style
from lbsurv.verdict.fit import Fit

_CURVES = {"pdf": "Density", "survival": "Survival", "hazard": "Hazard"}


def plot_distribution(
    distribution: Distribution, which: str | None, ax: Axes | None
) -> Figure | Axes:
    if which is None:
        if ax is not None:
            raise InputError("To draw on one ax, say which= 'pdf', 'survival' or 'hazard'.")
        figure, axes = style.panels(1, 3)
        for curve, panel in zip(_CURVES, axes, strict=True):
            plot_distribution(distribution, curve, panel)
        figure.suptitle(style.literal(distribution))
        return figure
    check_choice("value for which", which, _CURVES)
    times = min(distribution.ppf(0.995), 5 * distribution.ppf(0.8)) * np.linspace(0, 1, 501)[1:]
    values = getattr(distribution, "sf" if which == "survival" else which)(times)
    ax = style.labelled_axes(ax, _CURVES[which], "Time", _CURVES[which])
    ax.plot(times, values, label=style.literal(distribution), **style.line_style(len(ax.lines)))
    style.limit_height(
        ax,
        [np.asarray(line.get_ydata()) for line in ax.lines],
        at_least=float(distribution.pdf(distribution.median())) * (which == "pdf"),
    )
    ax.set_xlim(0, None)
    return ax


def plot_ttt(fit: Fit, ax: Axes | None) -> Axes:
    failed, total_time = scaled_ttt(fit.problem.lifetimes)
    ax = style.labelled_axes(ax, "Scaled total time on test", "Share of failures", "Scaled TTT")
    style.reference_line(ax)
    ax.plot(
        failed,
        total_time,
        marker="o" if len(failed) < 100 else "",
        markersize=3,
        **style.line_style(0),
    )
    return ax


def plot_density(fits: Mapping[str, Fit], ax: Axes | None) -> Axes:
    """The bars hold the Kaplan-Meier's probabilities, so they stay right under censoring."""
    first = next(iter(fits.values()))
    data = first.problem.lifetimes
    require_times(data, "A histogram")
    curve, times, everyone = kaplan_meier(data), time_grid(first), np.ones(len(data), bool)
    edges = np.linspace(
        curve.times[0], curve.times[-1], int(np.clip(1.5 * np.sqrt(data.event.sum()), 5, 40)) + 1
    )
    heights = np.histogram(curve.times[1:], edges, weights=-np.diff(curve.survival))[0] / np.diff(
        edges
    )
    ax = style.labelled_axes(ax, "Histogram and fitted density", first.design.time_name, "Density")
    bars = ax.bar(
        edges[:-1],
        heights,
        np.diff(edges),
        align="edge",
        color=style.GREY,
        alpha=0.25,
        edgecolor="white",
    )
    densities = [
        np.prod(average_curves(fit, everyone, times, curve.times[0]), 0) for fit in fits.values()
    ]
    lines = [
        ax.plot(times, density, **style.line_style(i))[0] for i, density in enumerate(densities)
    ]
    style.legend(ax, [(bars[0], "data"), *zip(lines, fits, strict=True)])
    style.limit_height(ax, densities, at_least=1.3 * heights.max())
    return ax


@np.errstate(all="ignore")
def plot_probabilities(fit: Fit, quantiles: bool, ax: Axes | None) -> Axes:
    """A P-P plot, or a Q-Q plot: of times for one sample, else of Cox-Snell residuals."""
    problem, theta = fit.problem, fit.estimate.theta
    sample = Sample.observed(problem)
    data = sample.lifetimes
    require_times(data, "A Q-Q plot" if quantiles else "A P-P plot")
    (log_cumhazard,) = cumulative_hazards(problem, theta, sample.rows, data.log_time)
    steps, hazard = hazard_steps(
        log_cumhazard, data.event, np.full(len(data), -np.inf), data.weight
    )
    survival = np.cumprod(np.r_[1.0, 1 - hazard])
    empirical = 1 - (survival[1:] + survival[:-1]) / 2
    if not quantiles:
        x, y, labels = (
            empirical,
            -np.expm1(-np.exp(steps)),
            ("P-P plot", "Empirical probability", "Fitted probability"),
        )
    elif fit.design.covariate_names or data.late.any():
        x, y, labels = (
            -np.log1p(-empirical),
            np.exp(steps),
            ("Q-Q plot", "Exponential quantile", "Cox-Snell residual"),
        )
    else:
        location, shapes = problem.predictors(theta)
        fitted = freeze(
            problem.family, location[0], {key: value[0] for key, value in shapes.items()}
        )
        x, y = fitted.ppf(empirical), fitted.isf(np.exp(-np.exp(steps)))
        labels = ("Q-Q plot", "Fitted quantile", f"Observed {fit.design.time_name}")
    ax = style.labelled_axes(ax, *labels)
    style.reference_line(ax)
    style.dots(ax, x, y)
    return ax
