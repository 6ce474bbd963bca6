"""Sums of each unit's influence, ψ_i = h_i r_i + (δ_i − τ̂)/N, and of h over the graph.

Here h is the unit's weight in the estimate τ̂, r its residual and δ its own effect. This is the second scan of
`gps_results`, and `variance` turns the sums into standard errors.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bipartite_spark.stats.engine.batches import DiversionUnits, Units
from bipartite_spark.stats.engine.layout import Layout
from bipartite_spark.stats.engine.passes import ONWARD, MultiPass, Pass, single_pass
from bipartite_spark.stats.engine.sending import Along, Gathered
from bipartite_spark.stats.gps.linear import CURVE, LinearEstimates, Scored
from bipartite_spark.stats.intervals.shocks import ShockModel
from bipartite_spark.stats.numerics import hashing
from bipartite_spark.stats.numerics.arrays import Array, product, side_by_side, sum_by
from bipartite_spark.stats.numerics.buckets import bucket_sums, short_keys
from bipartite_spark.stats.numerics.sufficient_statistics import Totals
from bipartite_spark.stats.options import Options

_MOST_LEVERAGE = 0.99


def influence_sums(
    fits: Sequence[LinearEstimates], shocks: ShockModel | None, layout: Layout, options: Options
) -> MultiPass[list[Totals]]:
    """Sum the influence of the units on several fits of one segment, in one scan.

    It ends in the totals of each fit, with arrays by target and then by metric:

    squares, fourths: Σψ² and Σψ⁴      buckets: ψ added up in hash buckets, for the targets that get replicates
    own: Σ((δ − τ̂)/N)²                 h²: Σh²      unseen: the part of Σh² on rows fitted exactly
    spillover: the Gram matrix of W'·loadings      counted: what shocks of variance 1 add to Σψ²

    For replicates there are also shock_buckets, W'·loadings by bucket of diversion units. Under `parametric`, `buckets`
    has (δ − τ̂)/N in place of ψ, and noise_buckets has the loadings by bucket of outcome units.
    """
    if not fits:
        return []
    over_graph = layout.has_graph and options.inference.interval in ("network", "parametric")
    ends = np.cumsum([len(fit.directions) for fit in fits])

    def on_units(units: Units) -> Totals:
        batch, loadings = Scored(units), []
        totals: Totals = {}
        residual_shock = shocks.residual_shock(units) if shocks and over_graph else None
        for position, fit in enumerate(fits):
            totals[position], fit_loadings = _sums(fit, batch, options, over_graph, residual_shock)
            loadings.append(fit_loadings)
        if over_graph:
            totals[ONWARD] = Gathered(units.links, [Along(side_by_side(*loadings))])
        return totals

    def on_diversion_units(diversion: DiversionUnits, sums: Array) -> Totals:
        totals = {position: {"spillover": part.T @ part} for position, part in enumerate(np.hsplit(sums, ends[:-1]))}
        if options.inference.replicates:
            for position, part in enumerate(np.hsplit(bucket_sums(short_keys(diversion.key), sums), ends[:-1])):
                totals[position]["shock_buckets"] = part
        return totals

    reads = frozenset({"outcomes"}).union(*(fit.reads for fit in fits))
    step = Pass(on_units, segment=fits[0].segment, reads=reads)
    if over_graph:
        step = replace(step, on_diversion_units=on_diversion_units, reads=reads | {"links"}, sent=int(ends[-1]))
    totals = yield from single_pass(step)
    return [totals[position] for position in range(len(fits))]


def is_replicated(effect: str, options: Options) -> bool:
    """Effects get replicates; the points of a curve only where the interval is made from them."""
    inference = options.inference
    return inference.replicates > 0 and (effect != CURVE or inference.interval not in ("network", "analytic"))


def _sums(
    fit: LinearEstimates, batch: Scored, options: Options, over_graph: bool, residual_shock: Array | None
) -> tuple[Totals, Array]:
    units, influence = batch.units, fit.influence(batch)
    unit_of_row, is_parametric = units.unit_of_row, options.inference.interval == "parametric"
    # ψ is worked out times N, which spares dividing every δ.
    inflation = np.full(len(units), float(fit.rows))
    if options.inference.interval == "network":
        # A unit with high leverage pulls the fit towards itself and hides its own noise (HC3).
        inflation /= 1 - np.minimum(influence.leverage, _MOST_LEVERAGE)
    weights, shape = product(influence.loadings, fit.directions).T, fit.values.shape
    replicated = [row for row, target in enumerate(fit.targets) if is_replicated(target.effect, options)]
    totals: Totals = {"squares": np.zeros(shape), "fourths": np.zeros(shape), "own": np.zeros(shape)}
    totals["buckets"] = {row: np.empty((hashing.BUCKETS, shape[1])) for row in replicated}
    for metric, residuals in enumerate(influence.residuals.T):
        own, psi = influence.own(metric), weights * (residuals * inflation)
        psi += own
        if is_parametric:
            totals["own"][:, metric] = (own**2).mean(axis=1) * len(units) / fit.rows**2
        resampled = np.broadcast_to(own, psi.shape) if is_parametric else psi
        for row in replicated:
            totals["buckets"][row][:, metric] = np.bincount(batch.buckets, resampled[row], hashing.BUCKETS) / fit.rows
        if unit_of_row is not None:
            psi = sum_by(unit_of_row, psi.T, unit_of_row.max() + 1).T
        psi *= psi
        totals["squares"][:, metric] = psi.sum(axis=1) / fit.rows**2
        totals["fourths"][:, metric] = np.einsum("ij,ij->i", psi, psi) / float(fit.rows) ** 4
    if is_parametric:
        totals["noise_buckets"] = bucket_sums(units.key, influence.loadings, hashing.BUCKETS)
    squares = weights * weights
    totals["h²"], totals["unseen"] = squares.sum(axis=1), squares[:, influence.leverage > _MOST_LEVERAGE].sum(axis=1)
    if over_graph and unit_of_row is None:
        totals["counted"] = squares @ (units.squared_strength if residual_shock is None else residual_shock)
    elif over_graph:
        totals["counted"] = units.own_squares(weights.T).values.sum(axis=0)
    return totals, influence.loadings
