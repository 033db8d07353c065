"""Forecasts for units whose events repeat, or that share frailties with others."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from lbsurv.design import columns
from lbsurv.design.covariates import Covariates
from lbsurv.design.frames import column_of
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.families.frailty import KNOWN_FRAILTY
from lbsurv.fitting.fit import FittedModel
from lbsurv.model.family_likelihood import (
    SharedFrailty,
    frailty_likelihood_of,
)
from lbsurv.model.posterior import FrailtyPosterior
from lbsurv.model.problem import Problem
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.tiles import slices
from lbsurv.numerics.trapezoid import Grid
from lbsurv.prediction.frailties import clusters_among
from lbsurv.reliability.schedule import Schedule
from lbsurv.row_errors import refuse

_CELLS_AT_ONCE = 200_000


@dataclass(frozen=True)
class _Units:
    """Rows of a fleet in the clusters of a likelihood. Each stands for `copies` of its cluster, and
    in each for `members` units."""

    problem: Problem
    likelihood: SharedFrailty | None
    covariates: Covariates
    schedule: Schedule
    cluster: Array
    members: Array
    copies: Array

    def _expected(self, theta: Array, rows: Array, effects: Array, horizons: Array) -> Array:
        """Return a unit's chance to fail, or its mean count of events (rows, nodes, horizons).

        `effects` (rows, nodes) are the logs of the frailties that it may have.
        """
        location, shapes = self.problem.predictors(theta, self.covariates.take(rows))
        shapes = {key: value[:, None, None] for key, value in shapes.items()}
        shapes[KNOWN_FRAILTY] = effects[..., None]
        schedule = self.schedule.take(rows)

        def hazard_since_age(ages: Array) -> Array:
            log_time = np.log(np.c_[schedule.age, ages])[:, None]
            centred = np.clip(log_time, -1e5, 1e15) - location[:, None, None]
            for_each_node = centred + np.zeros_like(effects[..., None])
            law = self.problem.family.law(for_each_node, shapes)
            cumhazard = np.where(log_time > -np.inf, -law.log_sf, 0.0)
            return np.maximum(cumhazard[..., 1:] - cumhazard[..., :1], 0.0).swapaxes(0, 1)

        repeats = self.problem.repeating_unit is not None
        return schedule.chances(horizons, hazard_since_age, repeats).swapaxes(0, 1)

    def _add_moments(
        self, moments: Array, theta: Array, grid: Grid, integral_of_row: Array, horizons: Array
    ) -> None:
        """Add the part of the clusters on one grid, by the law of total variance."""
        integrals, effects, shares = grid
        rows = np.flatnonzero(np.isin(integral_of_row, integrals))
        place = np.searchsorted(integrals, integral_of_row[rows])
        copies = np.zeros(len(integrals))
        copies[place] = self.copies[rows]
        # Each cluster's expected count, given each value of its frailty.
        given_frailty = np.zeros((*shares.shape, len(horizons)))
        for part in slices(len(rows), _CELLS_AT_ONCE // given_frailty[0].size):
            some_rows = rows[part]
            clusters = place[part]
            expected = self._expected(theta, some_rows, effects[clusters], horizons)
            expected = np.where(shares[clusters, :, None] > 0, expected, 0.0)
            np.add.at(given_frailty, clusters, self.members[some_rows, None, None] * expected)
            if self.problem.repeating_unit is None:
                # A unit fails at most once, so its variance is p - p^2, where Poisson's would be p.
                units = self.members[some_rows] * self.copies[some_rows]
                moments[1] -= np.einsum("r,rq,rqh->h", units, shares[clusters], expected * expected)
        mean = np.einsum("cq,cqh->ch", shares, given_frailty)
        variance = np.einsum("cq,cqh->ch", shares, (given_frailty - mean[:, None]) ** 2)
        moments += copies @ np.array([mean, variance])

    def moments(self, theta: Array, horizons: Array) -> Array:
        """Return the count's mean, and its variance less that mean (2, horizons)."""
        if self.likelihood:
            posterior = FrailtyPosterior(self.problem, self.likelihood, theta)
            grids = [
                grid._replace(points=posterior.effect(grid.points))
                for grid in posterior.quadrature.grids
            ]
            integral_of_row = np.searchsorted(self.likelihood.integrals.codes, self.cluster)
            if not np.isfinite(posterior.quadrature.log_integrals[integral_of_row].sum()):
                return np.full((2, len(horizons)), np.nan)
        else:
            # Without a frailty, each row is a cluster whose effect is certain to be 0.
            n_rows = len(self.cluster)
            integral_of_row = np.arange(n_rows)
            grids = [Grid(integral_of_row, np.zeros((n_rows, 1)), np.ones((n_rows, 1)))]
        moments = np.zeros((2, len(horizons)))
        for grid in grids:
            self._add_moments(moments, theta, grid, integral_of_row, horizons)
        return moments


@dataclass(frozen=True)
class ClusteredFleet:
    """A fleet's units under each member of a model, with its weight and its place in theta."""

    parts: list[tuple[float, slice, _Units]]
    horizons: Array

    @classmethod
    def of(
        cls,
        fit: FittedModel,
        frame: pd.DataFrame,
        covariates: Covariates,
        schedule: Schedule,
        count: Array,
        horizons: Array,
    ) -> Self:
        """A fitted cluster has its posterior. Another is known only to have lived so far."""
        specification = fit.design.specification
        ones = np.ones(len(frame))
        # Without a column of clusters, every unit is a new cluster.
        fitted_cluster = np.full(len(frame), -1)
        new_cluster = np.arange(len(frame))
        members, copies = ones, count
        name = specification.frailty
        if name in frame:
            labels = columns.normalise_labels(column_of(frame, str(name)), str(name))
            remedy = "Fill it in, or leave that column out to make each unit a new cluster."
            refuse(
                frame.index, columns.is_missing(labels), f"The cluster {name!r} is missing", remedy
            )
            fitted_cluster = clusters_among(fit, labels)
            new_cluster = pd.factorize(labels)[0]
            counts_clusters = specification.recurrent and new_cluster.max() + 1 == len(frame)
            if not counts_clusters:
                members, copies = count, ones

        survivors = _survivors(schedule.age, new_cluster, members, specification.recurrent)
        is_fitted = fitted_cluster >= 0
        parts = []
        for member_name, member in fit.fits.items():
            problem = member.problem
            where, its_covariates = fit.of_member(member_name, covariates)
            for rows, cluster in ((is_fitted, fitted_cluster), (~is_fitted, new_cluster)):
                if not rows.any():
                    continue
                of_rows = its_covariates.take(rows)
                evidence = problem
                if cluster is new_cluster:
                    evidence = replace(problem, lifetimes=survivors.take(rows), covariates=of_rows)
                units = _Units(
                    problem,
                    frailty_likelihood_of(evidence) if problem.has_frailty else None,
                    of_rows,
                    schedule.take(rows),
                    cluster[rows],
                    members[rows],
                    copies[rows],
                )
                parts.append((fit.weights[member_name], where, units))
        return cls(parts, horizons)

    def _moments_at(self, theta: Array) -> Array:
        total = np.zeros((2, len(self.horizons)))
        for weight, where, units in self.parts:
            total += weight * units.moments(theta[where], self.horizons)
        return total

    @np.errstate(all="ignore")
    def moments(self, theta: Array) -> Array:
        """Return the moments (..., 2, horizons) for a batch of thetas (..., k)."""
        moments = np.array([self._moments_at(one) for one in theta.reshape(-1, theta.shape[-1])])
        return moments.reshape(*theta.shape[:-1], 2, len(self.horizons))


def _survivors(age: Array, cluster: Array, members: Array, repeats: bool) -> Lifetimes:
    """Return the fleet as rows censored at their ages, which is what is known of a new cluster.

    A new unit says nothing of its frailty, and nor does the mere age of one whose events repeat.
    """
    n_rows = len(age)
    never = np.full(n_rows, np.inf)
    rows = Lifetimes.from_times(np.maximum(age, 1e-300), never, np.zeros(n_rows), members)
    within = np.zeros(n_rows) if repeats else np.where(age > 0, members, 0.0)
    return replace(rows, cluster=cluster, within=within, continues=np.ones(n_rows, bool))
