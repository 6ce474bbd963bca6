"""Small operations on tall matrices, which have a row for each unit and few columns. All of `stats` builds on them."""

from __future__ import annotations

from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from bipartite_spark.stats.numerics.indicators import WithIndicators

Array = NDArray[Any]
Tall = Array | WithIndicators
"""A matrix that may hold the indicators of many periods."""


@overload
def side_by_side(*columns: Array) -> Array: ...
@overload
def side_by_side(*columns: Tall) -> Tall: ...
def side_by_side(*columns: Tall) -> Tall:
    """Join vectors and matrices into one matrix, stored column by column, which is faster for a tall one.

    At most one of them may be `WithIndicators`, and then the result is too.
    """
    rows = [np.atleast_2d((part.dense if isinstance(part, WithIndicators) else part).T) for part in columns]
    dense = np.concatenate(rows, out=np.empty((sum(map(len, rows)), len(columns[0])))).T
    sparse = {at: part for at, part in enumerate(columns) if isinstance(part, WithIndicators)}
    if not sparse:
        return dense
    ((at, part),) = sparse.items()
    before, after, width = sum(map(len, rows[:at])), sum(map(len, rows[at + 1 :])), part.shape[1]
    places = np.concatenate([np.arange(before), before + part.places, before + width + np.arange(after)])
    one_at = before + part.one_at + after * (part.one_at == width)
    return WithIndicators(dense, places, one_at, np.pad(part.origin, (before, after)))


def product(tall: Tall, small: Array) -> Array:
    """Return `tall @ small`, stored column by column."""
    if isinstance(tall, WithIndicators):
        return tall @ small
    return (small.T @ tall.T).T if tall.shape[1] != 1 else (small.T * tall.T).T


def quadratic_forms(tall: Tall, square: Array) -> Array:
    """Return x'Ax for each row x, given a symmetric A."""
    if isinstance(tall, WithIndicators):
        return tall.quadratic_forms(square)
    return np.einsum("ij,ij->i", product(tall, square), tall)


def matrix_power(covariance: Array, power: float) -> Array:
    """A power of the nearest positive definite matrix. Its variances must be on a scale of about 1."""
    values, vectors = np.linalg.eigh(covariance)
    # The floor keeps rounding error out of a root or an inverse.
    return (vectors * np.maximum(values, 1e-12) ** power) @ vectors.T


def rounded(values: Array, digits: int = 12) -> Array:
    """Round to significant digits, so that sums taken in another order fall in the same group."""
    magnitude = np.floor(np.log10(np.abs(values), out=np.zeros(np.shape(values)), where=values != 0))
    scale = 10.0 ** np.clip(digits - 1 - magnitude, -300, 300)
    return np.round(values * scale) / scale


def group_rows(rows: Array) -> tuple[Array, Array]:
    """Group the equal rows of a matrix.

    Returns:
        The position of each group's first row, with the groups in sorted order; and the number of each row's group.
    """
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order]
    starts = np.concatenate([[True], (ordered[1:] != ordered[:-1]).any(axis=1)])
    group = np.empty(len(rows), dtype=np.int64)
    group[order] = np.cumsum(starts) - 1
    return order[starts], group


def in_order_of(group: Array, groups: int) -> tuple[Array, Array]:
    """The positions of rows, sorted stably by their group's number; and where each group starts, and the last ends."""
    # NumPy sorts 16 bits by counting, many times faster than it sorts 64.
    order = np.argsort(group.astype(np.uint16) if groups <= 1 << 16 else group, kind="stable")
    return order, np.append(0, np.cumsum(np.bincount(group, minlength=groups)))


def sum_by(group: Array, values: Array, groups: int) -> Array:
    """Add up the rows of a vector or matrix within groups.

    Args:
        group: The number of each row's group, from 0.
        values: The rows to add.
        groups: How many groups there are.

    Returns:
        A row for each group, with zeros for an empty one.
    """
    rows = len(group)
    from scipy.sparse import csc_matrix  # Only here, since the `edges` stage imports this module too.

    return csc_matrix((np.ones(rows), group, np.arange(rows + 1)), shape=(groups, rows)) @ values
