"""The regression-adjusted difference between treated and control diversion units.

`direct` applies it to the metrics, and the check `graph_changed` to the units' strength.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bipartite_spark.stats.numerics.arrays import Array
from bipartite_spark.stats.numerics.regression import Regression
from bipartite_spark.stats.numerics.sufficient_statistics import Moments


@dataclass(frozen=True)
class Contrast:
    """Sums over the diversion units of one arm and of control, from which any adjusted difference follows."""

    plain: Moments
    treated: Moments
    control: Moments
    """These two are weighted by the size of the contrast, and the next by its square."""
    squared: Moments

    @classmethod
    def of(cls, columns: Array, contrast: Array) -> Contrast:
        """Summarise a batch of diversion units, given a matrix of their values and `DiversionUnits.contrast`."""
        weights = [(contrast != 0) * 1.0, np.maximum(contrast, 0), np.maximum(-contrast, 0), contrast**2]
        return cls(*(Moments.of(columns, own) for own in weights))

    def __add__(self, other: Contrast) -> Contrast:
        return Contrast(
            *(mine + theirs for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def adjusted(self, fit: Regression) -> tuple[Array, Array]:
        """Compare the arm with control on the residuals of a regression.

        Args:
            fit: A regression on the moments `plain`.

        Returns:
            With g = contrast × residual: Σg for each target, and the matrix Σgg', which estimates its covariance.
        """
        treated, control = (part.weight * (part.mean - self.plain.mean) for part in (self.treated, self.control))
        mapping = fit.residual_map
        return (treated - control) @ mapping, mapping.T @ self.squared.squares_about(self.plain.mean) @ mapping
