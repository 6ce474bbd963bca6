"""Δ and the two bounds on variance (after Doudchenko et al., section 3.3).

Exposure is here the treated share of a unit's weight, and the n units are those with edges. So Δ is at most p(1 − p),
and both bounds are in the metric's own units, squared.

`comparison` reports them beside each design's power. They follow from the graph and the design, with no draws.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_matrix
from scipy.special import gammaln

from bipartite_spark.planning.designs import Design
from bipartite_spark.planning.graph import Graph, merge_columns, totals
from bipartite_spark.stats.numerics.arrays import Array


def delta(graph: Graph, design: Design) -> float:
    """Compute Δ, the expected empirical variance of exposure under a design: E[Σ_i (e_i − ē)² / n]."""
    shares = merge_columns(graph.shares, design.cluster)
    variance, spread = design.probability * (1 - design.probability), _column_variances(shares)
    if design.block is None:
        return float(variance * spread.sum())
    sizes, one_more = design.block_sizes, design.quotas[1]
    covariance = (one_more * (1 - one_more) - sizes * variance) / np.maximum(sizes * (sizes - 1), 1)
    between = _column_variances(merge_columns(shares, design.block)) - np.bincount(design.block, spread)
    return float(variance * spread.sum() + covariance @ between)


def variance_floor(noise: Array, units: int, delta: float) -> Array:
    """Compute σ²/(nΔ), the least variance of an unbiased estimate of the effect of full exposure.

    Args:
        noise: σ² for each metric: the variance that the adjusters leave.
        units: n, the number of outcome units with edges.
        delta: The design's Δ.

    Returns:
        A bound for each metric. NaN if exposure does not vary.
    """
    return noise / (units * delta) if delta > 0 else np.full(len(noise), np.nan)


def variance_ceiling(largest: Array, graph: Graph, design: Design) -> Array:
    """A bound on the variance of the weighting estimate of the mean at full exposure, Σ_i 1[full] Y_i / (n π_i).

    The paper's M² Pr(E = e)/(n δ²) takes exposures as independent, and is far too low where outcome units share
    diversion units. Here groups g (blocks, or else clusters) are drawn independently, and π_i = exp(−Σ_g l_ig). Two
    units' weights covary through the groups S that they share, by at most u_i u_k Σ_S (l_ig + l_kg)/2 in size, with
    u_i² = (1/π_i − 1)/Σ_g l_ig (Cauchy–Schwarz, and the convexity of exp). Adding up over all pairs gives

        M²/n² · Σ_g (Σ_{i∈g} u_i l_ig) (Σ_{i∈g} u_i)

    It is reached where each unit has one cluster and every Y is M. It is cut to the variance under perfect correlation.

    Args:
        largest: M for each metric: no outcome is larger in size.
        graph: The graph before the test.
        design: The design to be drawn on it.

    Returns:
        A bound for each metric. NaN where a unit is never fully exposed, or so rarely that the bound overflows.
    """
    chances = _log_chances_of_full_exposure(graph, design)
    units, groups, unit = chances.shape[0], chances.indices, chances.tocoo().row
    rarity = -totals(chances, axis=1)
    with np.errstate(all="ignore"):
        spread = np.sqrt(np.expm1(rarity))
        weight = (spread / np.sqrt(rarity))[unit]
        over_pairs = np.bincount(groups, -weight * chances.data) @ np.bincount(groups, weight)
        bound = largest**2 * np.minimum(over_pairs, spread.sum() ** 2) / units**2
    return np.where(np.isfinite(bound), bound, np.nan)


def _log_chances_of_full_exposure(graph: Graph, design: Design) -> csr_matrix:
    """By outcome unit and independently drawn group: the log of the chance that all its links there are treated."""
    links = merge_columns(graph.shares, design.cluster)
    if design.block is None:
        links.data[:] = np.log(design.probability)
        return links
    links.data[:] = 1
    needed = merge_columns(links, design.block)
    sizes, least, one_more = (values[needed.indices] for values in (design.block_sizes, *design.quotas))

    def all_among(treated: Array) -> Array:
        """The hypergeometric chance that the needed units of a block are all among those treated."""
        ways = gammaln(treated + 1) - gammaln(np.maximum(treated - needed.data + 1, 0))
        return np.exp(ways - gammaln(sizes + 1) + gammaln(sizes - needed.data + 1))

    with np.errstate(divide="ignore"):
        needed.data = np.log((1 - one_more) * all_among(least) + one_more * all_among(least + 1))
    return needed


def _column_variances(shares: csr_matrix) -> Array:
    units = shares.shape[0]
    return totals(shares.power(2), axis=0) / units - (totals(shares, axis=0) / units) ** 2
