"""Estimates that are linear in the outcome, τ̂ = h'Y. One layer of intervals serves them all.

This is the interface between the two: `outcome_models` and `exact` implement `LinearEstimates`, and `stats.intervals`
reads nothing else of them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np

from bipartite_spark.stats.engine.batches import Units
from bipartite_spark.stats.engine.layout import Segment
from bipartite_spark.stats.gps.scores import ExposureModel, Scores
from bipartite_spark.stats.numerics import hashing
from bipartite_spark.stats.numerics.arrays import Array

CURVE = "curve"
_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Target:
    """An effect, or one point of the dose-response curve.

    Attributes:
        effect: `marginal`, `launch` or `CURVE`.
        exposure: Where on the curve the point is.
        reachable: The share of the units that can have that exposure, where it is known.
    """

    effect: str
    exposure: float = 0.0
    reachable: float | None = None


@dataclass(frozen=True)
class Influence:
    """What the rows of a batch contribute to the influence function of a fit."""

    loadings: Array
    """h is `loadings @ directions`. A curve has many points but few directions, and only those cross the network."""
    residuals: Array
    leverage: Array
    own: Callable[[int], Array]
    """For a metric's place in the fit, each unit's own effect less the estimate, by target and unit.

    One column may stand for all units.
    """


class Scored:
    """A batch, with its scores under each exposure model computed once."""

    def __init__(self, units: Units) -> None:
        self.units = units
        self._shared: dict[Hashable, Any] = {}

    @cached_property
    def buckets(self) -> Array:
        """The hash bucket of each unit, for the replicates."""
        return hashing.bucket(self.units.key)

    def under(self, model: ExposureModel) -> Scores:
        """The batch's scores under this model."""
        return self.shared(model.kind, lambda: Scores(self.units, model))

    def shared(self, name: Hashable, compute: Callable[[], _Value]) -> _Value:
        """What several fits need of the batch, computed for the first that asks by this name. Do not change it."""
        if name not in self._shared:
            self._shared[name] = compute()
        return self._shared[name]


@dataclass
class LinearEstimates(ABC):
    """One fit of one estimator: several targets, for several metrics."""

    estimator: str
    segment: Segment | None
    metrics: list[int]
    targets: list[Target]
    values: Array
    """By target, then metric."""
    directions: Array
    rows: int
    parameters: float
    note: str | None

    reads: ClassVar[frozenset[str]] = frozenset()
    """What `influence` needs of the units, beyond their outcomes."""

    @abstractmethod
    def influence(self, batch: Scored) -> Influence:
        """The parts of each unit's influence on this fit, from which its variance is summed."""

    def classical_variance(self) -> Array | None:
        """The textbook variance of weighted least squares, where there is one."""
        return None

    def smoothing_allowance(self) -> tuple[Array, Array]:
        """What the intervals must allow for the bias of smoothing. By default, nothing.

        Returns:
            A factor of at least 1 on the variance, by target; and a bias, by target and then by metric.
        """
        return np.ones(len(self.targets)), np.zeros(self.values.shape)


@dataclass(frozen=True)
class NoAnswer:
    """Why an estimator gives no number for these metrics, which are positions in the layout's."""

    estimator: str
    segment: Segment | None
    metrics: list[int]
    reason: str


def factorise(matrix: Array) -> tuple[Array, Array]:
    """Two thin matrices whose product is this one. Its rows must be on a common scale."""
    lengths = np.maximum(np.linalg.norm(matrix, axis=0), np.finfo(float).tiny)
    left, values, right = np.linalg.svd(matrix / lengths, full_matrices=False)
    rank = max(int((values > 1e-10 * values[0]).sum()), 1)
    return left[:, :rank], values[:rank, None] * right[:rank] * lengths
