"""Fitting one outcome model, and reading its effects and its curve off it.

`estimates` makes an `OutcomeModel` for each estimator, adds up `summarise` over the batches in one pass, and then calls
`by_metric` and `solve` on the totals. The `OutcomeFit` that results gives `intervals` each unit's influence.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from bipartite_spark.estimators import Weighting
from bipartite_spark.stats.engine.layout import Segment
from bipartite_spark.stats.gps.bases import Basis, Term
from bipartite_spark.stats.gps.linear import CURVE, Influence, LinearEstimates, Scored, Target, factorise
from bipartite_spark.stats.gps.scores import ExposureModel, Scores
from bipartite_spark.stats.numerics.arrays import Array, Tall, product, quadratic_forms, side_by_side
from bipartite_spark.stats.numerics.regression import Regression
from bipartite_spark.stats.numerics.smoothing import (
    choose_multiples,
    compare_with_reference,
    lighter_multiples,
    reml_scores,
    shrinkage,
)
from bipartite_spark.stats.numerics.sufficient_statistics import Moments, Totals


@dataclass(frozen=True)
class OutcomeModel:
    """One estimator's weighted, penalised regression of the metrics on a basis, before it is fitted.

    Attributes:
        estimator: The estimator's name.
        exposure_model: The fitted model of exposure, which gives each unit's scores and weights.
        weighting: The kind of weights, or None for none.
        basis: The terms of the regression.
        targets: The effects and the points of the curve to estimate.
        adjusts_earlier: Whether the basis starts with every metric's earlier value. Each metric uses only its own.
        is_by_level: Whether the basis is a `level_basis`, in which a level without units has no estimate.
    """

    estimator: str
    exposure_model: ExposureModel
    weighting: Weighting | None
    basis: Basis
    targets: list[Target]
    adjusts_earlier: bool
    is_by_level: bool = False

    def summarise(self, batch: Scored) -> Totals:
        """Reduce a batch of units to sufficient statistics, which add up over batches.

        Returns:
            `moments` of the basis and the metrics, `contrasts` (for each target, the sum over units of the columns
            that it takes) and `rows`. A tuned basis adds the `unweighted` moments and the squares `within cells` of
            a `refit` replicate. Balancing weights add `pull`, which tells how many units carry the slope.
        """
        scores, count = batch.under(self.exposure_model), batch.units.count
        observed = self.observed(batch)
        contrasts = np.zeros((len(self.targets), self.basis.width))
        on_curve, grid = _curve(self.targets)
        for term, place in self.basis.placed:
            if not term.depends_on_exposure:
                contrasts[on_curve, place] = count @ observed[:, place]
                continue
            if term.of_exposure and len(grid):
                total = count @ term.of_unit(scores) if term.of_unit else count.sum()
                contrasts[on_curve, place] = total * term.of_exposure(grid)
            for row in np.flatnonzero(~on_curve if term.of_exposure else np.ones_like(on_curve)):
                columns = _counterfactual(term, scores, self.targets[row])
                contrasts[row, place] = count @ columns if len(columns) == len(count) else count.sum() * columns[0]
        weights = count * scores.weights(self.weighting)
        totals = {"moments": Moments.of(observed, weights), "contrasts": contrasts, "rows": count.sum()}
        if any(term.is_tuned for term in self.basis.terms):
            # The weights are no precisions. REML would take the noise of the heavy units for curvature.
            totals["unweighted"] = Moments.of(observed, count) if self.weighting else totals["moments"]
            variances = batch.units.metric_variances
            totals["within cells"] = count @ variances if len(variances) else np.zeros(batch.units.metrics.shape[1])
        if self.weighting == "balanced":
            pull = weights * np.abs(batch.units.dose - scores.predicted)
            totals["pull"] = np.array([pull.sum(), pull @ (pull / count)])
        return totals

    def observed(self, batch: Scored) -> Tall:
        """The basis and then the metrics, at each unit's own exposure. It is the same for every smoothing."""
        scores = batch.under(self.exposure_model)
        return batch.shared(
            (self.estimator, self.is_by_level), lambda: self.basis.observed(scores, batch.units.metrics)
        )

    def by_metric(self, totals: Totals) -> Iterator[tuple[OutcomeModel, list[int]]]:
        """Choose each metric's smoothing.

        Args:
            totals: `summarise`, added up over all batches.

        Yields:
            A model that is ready to `solve`, and the positions of the metrics that share it.
        """
        metrics = list(range(len(totals["moments"].mean) - self.basis.width))
        for group in [[metric] for metric in metrics] if self.adjusts_earlier else [metrics]:
            chosen = self._smoothing(totals, group)
            for multiples in dict.fromkeys(chosen):
                sharing = [metric for metric, own in zip(group, chosen, strict=True) if own == multiples]
                yield replace(self, basis=self.basis.smoothed(multiples)), sharing

    def _smoothing(self, totals: Totals, metrics: list[int]) -> list[tuple[float, ...]]:
        """For each metric, the multiples of the tuned terms' penalties."""
        tuned = [(term, place) for term, place in self.basis.placed if term.is_tuned]
        if not tuned:
            return [()] * len(metrics)
        moments, penalty = totals["unweighted"], tuned[0][0].penalty
        assert penalty is not None
        splines = [column for _, place in tuned for column in range(place.start, place.stop)]
        inputs, outcomes = self._columns(moments, metrics)
        free = Regression.solve(moments, [column for column in inputs if column not in splines], splines + outcomes)
        scatter = free.residual_scatter
        scatter[len(splines) :, len(splines) :] += np.diag(totals["within cells"][metrics])
        freedom = totals["rows"] - 1 - len(free.inputs)
        scores = reml_scores(scatter, penalty, freedom, np.diag(moments.scatter)[outcomes])
        return [choose_multiples(own) for own in scores]

    def _shrinking(self, totals: Totals, fit: Regression, metrics: list[int], penalty: Array) -> Array:
        """What shrinking adds to the slopes of the fit. Like the smoothing, it is judged without the weights."""
        change = np.zeros_like(fit.slopes)
        for column in (
            place.start for term, place in self.basis.placed if term.is_shrunk and place.start in fit.inputs
        ):
            plain = Regression.solve(totals["unweighted"], fit.inputs, fit.targets, penalty) if self.weighting else fit
            if column not in plain.inputs:
                continue
            at = plain.inputs.index(column)
            explained = plain.slopes[at] ** 2 / plain.inverse[at, at]
            residual = np.maximum(np.diag(plain.residual_scatter), 0) + totals["within cells"][metrics]
            noise = residual / max(totals["rows"] - plain.parameters, 1)
            shares, at = np.array(list(map(shrinkage, explained, noise))), fit.inputs.index(column)
            change -= np.outer(fit.inverse[:, at] / fit.inverse[at, at], shares * fit.slopes[at])
        return change

    def _columns(self, moments: Moments, metrics: list[int]) -> tuple[list[int], list[int]]:
        """Where these metrics' inputs, and the metrics themselves, stand in the moments."""
        width = self.basis.width
        all_metrics = len(moments.mean) - width
        inputs = [*metrics, *range(all_metrics, width)] if self.adjusts_earlier else list(range(width))
        return inputs, [width + metric for metric in metrics]

    def solve(self, totals: Totals, metrics: list[int], segment: Segment | None, note: str | None) -> OutcomeFit | None:
        """Fit the regression, and estimate the targets.

        Args:
            totals: `summarise`, added up over all batches.
            metrics: The positions of the metrics to fit, as `by_metric` groups them.
            segment: The segment that the totals are of, or None for all units.
            note: A caveat to show beside the estimates.

        Returns:
            The fit, or None if the other columns leave nothing of exposure.
        """
        moments, width = totals["moments"], self.basis.width
        inputs, outcomes = self._columns(moments, metrics)
        penalty = self.basis.penalty(len(moments.mean) - width)
        fit = Regression.solve(moments, inputs, outcomes, penalty)
        level = np.array([float(target.effect == CURVE) for target in self.targets])
        contrasts = totals["contrasts"] / totals["rows"] - np.outer(level, moments.mean[:width])
        if self.is_by_level:
            identified = _identified(fit, contrasts, self.basis.exposure_column)
        else:
            identified = np.full(len(level), self.basis.exposure_column in fit.inputs)
        if not identified.any():
            return None
        level, contrasts = level[identified], contrasts[identified][:, fit.inputs]
        solved = fit.inverse @ contrasts.T
        scale = np.sqrt(np.concatenate([[moments.weight], np.diag(fit.input_scatter)]))
        scale[scale == 0] = 1
        coefficients, directions = factorise(np.vstack([level / moments.weight, solved]) * scale[:, None])
        unshrunk = np.outer(level, moments.mean[outcomes]) + contrasts @ fit.slopes
        return OutcomeFit(
            estimator=self.estimator,
            segment=segment,
            metrics=metrics,
            targets=[target for target, is_identified in zip(self.targets, identified, strict=True) if is_identified],
            values=unshrunk + contrasts @ self._shrinking(totals, fit, metrics, penalty),
            directions=directions,
            rows=int(totals["rows"]),
            parameters=fit.parameters,
            note=note,
            model=self,
            fit=fit,
            contrasts=contrasts,
            unshrunk=unshrunk,
            coefficients=coefficients / scale[:, None],
            unit_variance=level / moments.weight + (solved * (fit.input_scatter @ solved)).sum(axis=0),
        )


@dataclass
class OutcomeFit(LinearEstimates):
    """A solved `OutcomeModel`: its estimates, and what their intervals need of the regression."""

    model: OutcomeModel
    fit: Regression
    contrasts: Array
    """From the slopes of `fit` to the targets. A point of the curve also adds the metric's mean."""
    unshrunk: Array
    """The values of `fit`. Influence is theirs, so that an interval does not take a shrunk term as known to be zero."""
    coefficients: Array
    """From a weighted row of the basis to its loadings."""
    unit_variance: Array
    """Each target's classical variance if the noise had variance 1."""

    def influence(self, batch: Scored) -> Influence:
        """What each unit of a batch contributes to the error of each estimate."""
        scores = batch.under(self.model.exposure_model)
        weights = scores.weights(self.model.weighting)
        observed = self.model.observed(batch)
        centred = self.fit.centred_inputs(observed)
        outcomes = observed[:, self.fit.targets] - self.fit.moments.mean[self.fit.targets]
        loadings, fitted, fixed = np.hsplit(product(centred, self._maps), [len(self.directions), -len(self.metrics)])
        return Influence(
            loadings=weights[:, None] * (self.coefficients[0] + loadings),
            residuals=outcomes - fitted,
            leverage=weights * (1 / self.fit.moments.weight + quadratic_forms(centred, self.fit.inverse)),
            own=self._own_effects(batch, fixed),
        )

    @cached_property
    def _moving(self) -> list[tuple[Term, slice, Array]]:
        """Each term that depends on exposure, with its columns and their slopes for each metric."""
        slopes = -self.fit.residual_map
        return [(term, place, slopes[place]) for term, place in self.model.basis.placed if term.depends_on_exposure]

    @cached_property
    def _maps(self) -> Array:
        """From the centred inputs to the loadings, the fitted values, and their part that exposure leaves alone."""
        fixed = -self.fit.residual_map
        for _, place, _ in self._moving:
            fixed[place] = 0
        return np.hstack([self.coefficients[1:], self.fit.slopes, fixed[self.fit.inputs]])

    @cached_property
    def _along_curve(self) -> Array:
        """By metric and target, what multiplies 1, the fixed part and each term's `of_unit` in a unit's own effect."""
        (on_curve, grid), mean = _curve(self.targets), self.fit.moments.mean
        origin = mean[self.fit.targets] - sum(mean[place] @ slopes for _, place, slopes in self._moving)
        factors = [np.outer(on_curve, origin) - self.unshrunk, np.outer(on_curve, np.ones(len(origin)))]
        for term, _, slopes in self._moving:
            if term.of_exposure and len(grid):
                factors += [np.zeros(self.unshrunk.shape)] if term.of_unit else []
                factors[-1 if term.of_unit else 0][on_curve] += term.of_exposure(grid) @ slopes
        return np.array(factors).T

    def _own_effects(self, batch: Scored, fixed: Array) -> Callable[[int], Array]:
        scores, (on_curve, grid) = batch.under(self.model.exposure_model), _curve(self.targets)
        of_units = [term.of_unit(scores) for term, _, _ in self._moving if term.of_unit and len(grid)]
        further = []
        for term, place, slopes in self._moving:
            for row in np.flatnonzero(~on_curve if term.of_exposure else np.ones_like(on_curve)):
                target = self.targets[row]
                columns = partial(_counterfactual, term, scores, target)
                # The fits of an estimator's metrics differ only in their slopes. A curve has too many points to keep.
                name = self.estimator, self.model.is_by_level, place.start, target
                further.append((row, product(columns() if on_curve[row] else batch.shared(name, columns), slopes)))

        def of_metric(metric: int) -> Array:
            own = self._along_curve[metric] @ side_by_side(np.ones(len(fixed)), fixed[:, metric], *of_units).T
            for row, part in further:
                own[row] += part[:, metric]
            return own

        return of_metric

    def classical_variance(self) -> Array:
        """The textbook variance of weighted least squares, by target and then by metric."""
        noise = np.maximum(np.diag(self.fit.residual_scatter), 0) / (self.rows - self.parameters)
        return np.outer(self.unit_variance, noise)

    def smoothing_allowance(self) -> tuple[Array, Array]:
        """Solve again with lighter penalties on exposure's spline, if the data chose its penalty, and compare."""
        basis, fit = self.model.basis, self.fit
        tuned = [(term.multiple, place) for term, place in basis.placed if term.multiple]
        if not tuned:
            return super().smoothing_allowance()
        chosen, spline = tuned[-1]
        variance_of_means = np.array([target.effect == CURVE for target in self.targets]) / fit.moments.weight
        values, variances = [], []
        for multiple in lighter_multiples(chosen):
            penalty = basis.penalty(len(fit.moments.mean) - basis.width)
            penalty[spline, spline] *= multiple / chosen
            lighter = Regression.solve(fit.moments, fit.inputs, fit.targets, penalty)
            solved = lighter.inverse @ self.contrasts.T
            values.append(self.contrasts @ lighter.slopes)
            variances.append(variance_of_means + (solved * (fit.input_scatter @ solved)).sum(axis=0))
        return compare_with_reference(np.array(values), np.array(variances))


def _curve(targets: list[Target]) -> tuple[Array, Array]:
    """Which targets are points of the curve, and their exposures."""
    on_curve = np.array([target.effect == CURVE for target in targets])
    return on_curve, np.array([target.exposure for target in targets])[on_curve]


def _counterfactual(term: Term, scores: Scores, target: Target) -> Array:
    """A moving term's columns, such that their mean over units times the coefficients is its part in the target."""
    if target.effect == "marginal":
        return term.slopes(scores, scores.units.dose) if term.slopes else np.zeros((1, term.width))
    if target.effect == "launch":
        return term.columns(scores, scores.units.strength) - term.columns(scores, np.zeros(1))
    return term.columns(scores, np.array([target.exposure]))


def _identified(fit: Regression, contrasts: Array, first_moving: int) -> Array:
    """Which contrasts come out the same whichever of the redundant columns were dropped."""
    dropped = [column for column in range(first_moving, contrasts.shape[1]) if column not in fit.inputs]
    implied = contrasts[:, fit.inputs] @ fit.inverse @ fit.moments.scatter[np.ix_(fit.inputs, dropped)]
    return (np.abs(contrasts[:, dropped] - implied) < 1e-6).all(axis=1)
