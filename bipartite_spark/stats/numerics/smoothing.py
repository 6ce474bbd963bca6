"""How much the corrected GAMs smooth: restricted maximum likelihood (REML) over a grid, from the sums alone.

`gps.outcome_models` passes in a model's cross-products, and gets back the multiple of the default penalty that each of
its two splines is to pay.

With G the cross-products of the basis, b those with the outcome, S the penalty, H = G + S and K₀ columns that pay no
penalty, minus twice the restricted log likelihood is, up to a constant (Wood 2011, with the noise profiled out),

    (N − K₀)·log(y'y − b'H⁻¹b) + log det H − log det S
"""

from __future__ import annotations

import numpy as np

from bipartite_spark.stats.numerics.arrays import Array
from bipartite_spark.stats.numerics.regression import TOLERANCE

MULTIPLES = 10.0 ** np.arange(9)
"""Of pygam's default penalty. The last leaves a spline straight."""

_EVIDENCE_FOR_CURVATURE = 6.0
"""Curvature in exposure must lower the score by this. Else noise in a clump of exposures would set the mean slope."""

_UNDERSMOOTHING = 100.0
"""The reference fit pays at most the chosen penalty divided by this, and at most the default."""

_MOST_VARIANCE_RATIO = 16.0
"""The reference fit may be four times as noisy as the chosen one. Beyond that it reads slopes off jitter in a clump."""


def reml_scores(scatter: Array, penalty: Array, freedom: float, total: Array) -> Array:
    """The REML score of each outcome at each pair of `MULTIPLES`.

    Args:
        scatter: Cross-products of the first spline's columns, the second's, and the outcomes, once the columns that
            pay no penalty are partialled out.
        penalty: The default penalty of one spline.
        freedom: N − K₀.
        total: Each outcome's sum of squares about its mean, which tells a residual from rounding error.

    Returns:
        The scores, by outcome, the first spline's multiple and the second's. Lower is better.
    """
    width = len(penalty)
    first, second, outcomes = slice(width), slice(width, 2 * width), slice(2 * width, None)
    # In these coordinates the penalty is the identity, so one eigendecomposition serves every multiple of it.
    whitening = np.eye(len(scatter))
    whitening[first, first] = whitening[second, second] = np.linalg.inv(np.linalg.cholesky(penalty))
    scatter = whitening @ scatter @ whitening.T

    values, vectors = np.linalg.eigh(scatter[first, first])
    first_ridged = np.maximum(values, 0) + MULTIPLES[:, None]
    cross = vectors.T @ scatter[first]
    left = scatter - (cross.T / first_ridged[:, None, :]) @ cross

    values, vectors = np.linalg.eigh(left[:, second, second])
    second_ridged = np.maximum(values, 0)[:, None, :] + MULTIPLES[:, None]
    explained = (1 / second_ridged) @ (vectors.transpose(0, 2, 1) @ left[:, second, outcomes]) ** 2
    residual = np.diagonal(left, axis1=1, axis2=2)[:, None, outcomes] - explained
    residual = np.maximum(residual, TOLERANCE * total + np.finfo(float).tiny)

    complexity = np.log(first_ridged / MULTIPLES[:, None]).sum(axis=1)[:, None]
    complexity = complexity + np.log(second_ridged / MULTIPLES[:, None]).sum(axis=2)
    return freedom * np.log(residual).transpose(2, 0, 1) + complexity


def shrinkage(explained: float, noise: float) -> float:
    """The share of one coefficient that a ridge chosen by REML takes away.

    Args:
        explained: The sum of squares that the column explains, given the other columns.
        noise: The residual variance.

    Returns:
        1/t² for the coefficient's t statistic, or 1 where t² is under 1.
    """
    return noise / explained if explained > noise else 1.0


def choose_multiples(scores: Array) -> tuple[float, float]:
    """Choose the penalties with the best score, leaving exposure's spline straight unless the evidence is clear.

    Args:
        scores: One outcome's `reml_scores`, with the spline of predicted exposure first and that of exposure second.

    Returns:
        One of `MULTIPLES` for each spline, in that order.
    """
    handicap = np.append(np.full(len(MULTIPLES) - 1, _EVIDENCE_FOR_CURVATURE), 0.0)
    of_prediction, of_exposure = np.unravel_index(np.argmin(scores + handicap), scores.shape)
    return float(MULTIPLES[of_prediction]), float(MULTIPLES[of_exposure])


def lighter_multiples(chosen: float) -> Array:
    """The multiples that a reference fit may have: from the lightest, by factors of ten, to the `chosen` one."""
    lightest = min(chosen / _UNDERSMOOTHING, MULTIPLES[0])
    return chosen / 10.0 ** np.arange(round(np.log10(chosen / lightest)), -1, -1)


def compare_with_reference(values: Array, variances: Array) -> tuple[Array, Array]:
    """Measure smoothing bias against the least smoothed fit that is not too noisy, target by target.

    REML suits the curve as a whole, and leaves a bias in the mean slope that can be many standard errors. Less
    smoothing trades that bias for variance, which an interval can measure (undersmoothing; Hall 1992).

    Args:
        values: The estimates, by each of `lighter_multiples`, target and metric. The chosen fit is the last.
        variances: Their variances under noise of variance 1, by multiple and target.

    Returns:
        The reference's variance over the chosen fit's, at least 1, by target; and the chosen estimate less the
        reference's, by target and metric.
    """
    ratios = np.divide(variances, variances[-1], out=np.ones_like(variances), where=variances[-1] > 0)
    reference, targets = np.argmax(ratios <= _MOST_VARIANCE_RATIO, axis=0), np.arange(ratios.shape[1])
    return np.maximum(ratios[reference, targets], 1), values[-1] - values[reference, targets]
