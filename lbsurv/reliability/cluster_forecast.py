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
        """(rows, nodes, horizons): one unit's chance to fail, or its mean count of events."""
        location, shapes = self.problem.predictors(theta, self.covariates.take(rows))
        shapes = {key: value[:, None, None] for key, value in shapes.items()}
        schedule = self.schedule.take(rows)

        def totals(ages: Array) -> Array:
            log_t = np.log(np.c_[schedule.age, ages])[:, None]
            centred = np.clip(log_t, -1e5, 1e15) - location[:, None, None] + 0 * effects[..., None]
            law = self.problem.family.law(centred, shapes | {KNOWN_FRAILTY: effects[..., None]})
            found = np.where(log_t > -np.inf, -law.log_sf, 0.0)
            return np.maximum(found[..., 1:] - found[..., :1], 0.0).swapaxes(0, 1)

        return schedule.chances(horizons, totals, self.problem.repeating_unit is not None).swapaxes(
            0, 1
        )

    def moments(self, theta: Array, horizons: Array) -> Array:
        """(2, horizons): the count's mean, and its variance less that mean."""
        integral, found = np.arange(len(self.cluster)), np.zeros((2, len(horizons)))
        grids = [Grid(integral, np.zeros((len(integral), 1)), np.ones((len(integral), 1)))]
        if self.likelihood:
            posterior = FrailtyPosterior(self.problem, self.likelihood, theta)
            grids = [
                g._replace(points=posterior.effect(g.points)) for g in posterior.quadrature.grids
            ]
            integral = np.searchsorted(self.likelihood.integrals.codes, self.cluster)
            found += 0 * posterior.quadrature.log_integrals[integral].sum()
        for integrals, effects, shares in grids:
            rows = np.flatnonzero(np.isin(integral, integrals))
            place, copies = np.searchsorted(integrals, integral[rows]), np.zeros(len(integrals))
            sums, copies[place] = np.zeros((*shares.shape, len(horizons))), self.copies[rows]
            for part in slices(len(rows), _CELLS_AT_ONCE // sums[0].size):
                own, at = rows[part], place[part]
                each = self._expected(theta, own, effects[at], horizons)
                each = np.where(shares[at, :, None] > 0, each, 0.0)
                np.add.at(sums, at, self.members[own, None, None] * each)
                if self.problem.repeating_unit is None:
                    units = self.members[own] * self.copies[own]
                    found[1] -= np.einsum("r,rq,rqh->h", units, shares[at], each * each)
            mean = np.einsum("cq,cqh->ch", shares, sums)
            spread = np.einsum("cq,cqh->ch", shares, (sums - mean[:, None]) ** 2)
            found += copies @ np.array([mean, spread])
        return found


@dataclass(frozen=True)
class ClusteredFleet:
    """Under each member of a fit, with its weight and its place in theta."""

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
        specification, ones, age = fit.design.specification, np.ones(len(frame)), schedule.age
        fitted, new = np.full(len(frame), -1), np.arange(len(frame))
        members, copies = ones, count
        if (name := specification.frailty) in frame:
            labels = columns.normalise(column_of(frame, str(name)), str(name))
            remedy = "Fill it in, or leave that column out to make each unit a new cluster."
            refuse(
                frame.index, columns.is_missing(labels), f"The cluster {name!r} is missing", remedy
            )
            fitted, new = clusters_among(fit, labels), pd.factorize(labels)[0]
            if not (specification.recurrent and new.max() + 1 == len(frame)):
                members, copies = count, ones

        survived = Lifetimes.from_times(np.maximum(age, 1e-300), np.inf * ones, 0 * ones, members)
        within = members * (age > 0) * (not specification.recurrent)
        survived = replace(survived, cluster=new, within=within, continues=ones > 0)
        parts = []
        for member_name, member in fit.fits.items():
            weight, problem = fit.weights[member_name], member.problem
            where, own = fit.of_member(member_name, covariates)
            for rows, cluster in ((fitted >= 0, fitted), (fitted < 0, new)):
                if not rows.any():
                    continue
                source = problem
                if cluster is new:
                    source = replace(
                        problem, lifetimes=survived.take(rows), covariates=own.take(rows)
                    )
                likelihood = frailty_likelihood_of(source) if problem.has_frailty else None
                values = schedule.take(rows), cluster[rows], members[rows], copies[rows]
                parts.append((weight, where, _Units(problem, likelihood, own.take(rows), *values)))
        return cls(parts, horizons)

    @np.errstate(all="ignore")
    def moments(self, theta: Array) -> Array:
        """(..., 2, horizons) for theta (..., k)."""
        found = [
            sum(
                weight * units.moments(each[where], self.horizons)
                for weight, where, units in self.parts
            )
            for each in theta.reshape(-1, theta.shape[-1])
        ]
        return np.reshape(np.array(found), (*theta.shape[:-1], 2, len(self.horizons)))
