"""What one step of a `Pass` sends to the next.

`on_units` says with a `Gathered` which sums each diversion unit needs, and `keyed_sums` works them out straight into
the running totals.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bipartite_spark.stats.engine.links import Links
from bipartite_spark.stats.numerics.arrays import Array


@dataclass(frozen=True)
class Keyed:
    """A matrix of doubles, with an int64 key for each row."""

    keys: Array
    rows: Array


@dataclass(frozen=True)
class Along:
    """Columns that go along the edges, so that each diversion unit j gets Σ_i W_ij^power · values_i.

    Attributes:
        values: A matrix with a row for each row of the batch.
        power: 0 counts every edge as 1. With None, `values` has a row for each edge, and is added as it is.
    """

    values: Array
    power: int | None = 1

    def on_edges(self, links: Links) -> Array:
        """What each edge adds."""
        if self.power is None:
            return self.values
        return np.repeat(self.values, links.degrees, axis=0) * (links.weights**self.power)[:, None]


@dataclass(frozen=True)
class Gathered:
    """The sums that a batch sends to its diversion units.

    Attributes:
        links: The batch's edges.
        parts: The columns, side by side. There are `Pass.sent` in all.
        by_level: For each of `Pass.folds`, each row's level of a factor, and columns to add up within the levels.
    """

    links: Links
    parts: Sequence[Along]
    by_level: Sequence[tuple[Array, Sequence[Along]]] = ()

    def keyed(self) -> Keyed:
        """The sums of `parts`, under the sorted keys of the diversion units."""
        sums = [self.links.gather(part.values, part.power) for part in self.parts]
        return Keyed(self.links.distinct, np.hstack(sums))


@dataclass(frozen=True)
class Fold:
    """Sums over the levels of a factor, of terms that need a diversion unit's complete sums within one level.

    Only the levels that a diversion unit meets are sent to it, so hundreds of levels cost no more than a few.

    Attributes:
        sent: The number of columns that are added up for each diversion unit and level.
        terms: Takes rows of those sums to the terms, which are then added up for each diversion unit.
        width: The number of terms.
    """

    sent: int
    terms: Callable[[Array], Array]
    width: int
