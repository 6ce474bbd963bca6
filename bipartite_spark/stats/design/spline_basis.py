"""The spline of `erl_spline` on a batch of outcome units, under the real assignment and under redraws of the design.

With x a unit's treated share, s its strength and u = s²/ΣW², the bend is s·f(x)·θ. The basis f has a hat function for
each of the knots 0.1 to 0.9, and the same times log u. It is zero at x = 0 and x = 1, so a launch is not part of it.
Both scans of `erl_spline` build a `Bend` for each batch, with `bend_of`.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np
from scipy.sparse import csr_matrix

from bipartite_spark.stats.design.erl_weights import exposure_weights, reciprocal
from bipartite_spark.stats.design.support import END
from bipartite_spark.stats.engine.batches import Units
from bipartite_spark.stats.numerics import compiled, hashing
from bipartite_spark.stats.numerics.arrays import Array, side_by_side
from bipartite_spark.stats.numerics.compiled import as_input

STEPS = 10
"""The spline is straight between the shares 0, 1/STEPS, …, 1. A *position* is a share times STEPS."""
KNOTS = STEPS - 1
COLUMNS = 2 * KNOTS
DRAWS = 32
"""The real assignment and 31 redraws."""

_LEVELS = 1 << 16
_SALT = 17
_END_MARGIN = STEPS * END + 1e-9
_ROWS_IN_CACHE = 512
_LEAST_SCATTER = 1e-4
"""Below this sum of squares over the draws, a unit's position counts as fixed."""


def random_levels(keys: Array, seed: int) -> Array:
    """Return `DRAWS` independent whole numbers below 2¹⁶ for each key, which depend on it and the seed alone."""
    streams = hashing.scramble(hashing.scramble(keys, _SALT), seed)
    words = np.empty((len(keys), DRAWS // 4), dtype="<u8")
    for word in range(words.shape[1]):
        words[:, word] = hashing.scramble(streams, word)
    return words.view("<u2")


def link_probabilities(units: Units) -> Array:
    """Return each edge's chance of treatment. Where those were not stored, that is its outcome unit's mean chance."""
    if units.layout.has_link_probabilities and units.links.probabilities is not None:
        return units.links.probabilities
    return np.repeat(units.expected_exposure[:, 0] * reciprocal(units.strength), units.links.degrees)


def _from_powers() -> Array:
    """The map from the sums of 1, t and t² in each cell to those of each hat function, of each times t, of t and t²."""
    cells, knots = np.arange(STEPS + 1), np.arange(1, STEPS)[:, None]
    rising, falling = 1.0 * (cells == knots - 1), 1.0 * (cells == knots)
    intercept, slope = rising * (1 - knots) + falling * (1 + knots), rising - falling
    plain = np.kron(np.eye(3)[1:], np.ones(STEPS + 1))
    return np.vstack([np.hstack([intercept, slope, 0 * slope]), np.hstack([0 * slope, intercept, slope]), plain])


_FROM_POWERS = _from_powers()


def _fit_lines(positions: Array, rows: Array, at: Array | float | None) -> tuple[Array, Array]:
    """Regress each unit's hat functions on its position, over the draws.

    Counting the draws into the cells between the knots is several times faster than evaluating the functions.

    Args:
        positions: By outcome unit and draw.
        rows: The units to fit. The others get zeros.
        at: A position for each unit, or one for all. None is each unit's mean position.

    Returns:
        The lines' values at that position, and their slopes, by knot and unit.
    """
    sums = np.zeros((len(_FROM_POWERS), len(positions)))
    offsets = np.repeat(np.arange(_ROWS_IN_CACHE) * (STEPS + 1), DRAWS)
    for start in range(0, len(rows), _ROWS_IN_CACHE):
        own = rows[start : start + _ROWS_IN_CACHE]
        drawn = positions.take(own, axis=0).ravel()
        cells = drawn.astype(np.intp)
        cells += offsets[: len(cells)]
        powers = [np.bincount(cells, power, len(own) * (STEPS + 1)) for power in (None, drawn, drawn**2)]
        sums[:, own] = _FROM_POWERS @ np.hstack([power.reshape(len(own), -1) for power in powers]).T
    hats, products, (total, squares) = np.split(sums, [KNOTS, 2 * KNOTS])
    mean = total / DRAWS
    scatter = squares - total * mean
    slopes = (products - hats * mean) * reciprocal(scatter * (scatter > _LEAST_SCATTER))
    return hats / DRAWS + (0.0 if at is None else slopes * (at - mean)), slopes


class Bend:
    """The spline for one batch.

    Each unit's hat functions are regressed on its treated share over the `DRAWS` assignments. As the real one is
    exchangeable with the others, its residual is uncorrelated with any straight line in that unit's share.

    Args:
        units: A batch with its links and the group `design`.
        seed: The seed of the redraws.

    Attributes:
        terms: s·f(x) under the real assignment, with `COLUMNS` columns.
        instruments: The real assignment's residuals of f(x), in the same shape.
        probabilities: Each edge's chance of treatment.
        rows: The place of each edge's outcome unit in the batch.
    """

    def __init__(self, units: Units, seed: int) -> None:
        links, per_strength = units.links, reciprocal(units.strength)
        self._links, self._seed, self._strength = links, seed, units.strength
        self.rows, self.probabilities = np.repeat(np.arange(len(units)), links.degrees), link_probabilities(units)
        self._log_size = np.log(np.maximum(units.strength * exposure_weights(units), 1.0))
        self._position = np.clip(STEPS * units.planned_exposure[:, 0] * per_strength, 0, STEPS)
        self._moves = links.weights * (STEPS * per_strength)[self.rows]
        # With one edge the share is 0 or 1, where the spline is zero.
        self._bending = np.flatnonzero(links.degrees > 1)
        limits = np.minimum(np.rint(self.probabilities * _LEVELS), _LEVELS - 1).astype(np.uint16)
        fitted, self._slopes, self._draws_at_ends = self._redrawn(limits)
        self._hats = np.maximum(1 - np.abs(self._position - np.arange(1, STEPS)[:, None]), 0) * (links.degrees > 1)
        self.terms, self.instruments = (
            self._with_size(self._hats * units.strength),
            self._with_size(self._hats - fitted),
        )

    @cached_property
    def _steps(self) -> csr_matrix:
        """How far each diversion unit of `links.distinct` moves each unit's position."""
        steps = self._links.matrix()
        steps.data = self._moves
        return steps

    @cached_property
    def _levels(self) -> Array:
        return random_levels(self._links.distinct, self._seed)

    def _redrawn(self, limits: Array) -> tuple[Array, Array, Array]:
        """What `_fit_lines` gives at the real positions, and each unit's number of redraws at the two ends.

        An edge is treated in the draws whose level is below its limit.
        """
        by_key = np.zeros(len(self._levels), dtype=np.uint16)
        by_key[self._steps.indices] = limits
        positions = self._steps @ (self._levels < by_key[:, None]).astype(float)
        positions[:, 0] = self._position
        ends = (positions[:, 1:] <= _END_MARGIN, positions[:, 1:] >= STEPS - _END_MARGIN)
        return *_fit_lines(positions, self._bending, self._position), np.count_nonzero(ends, axis=2)

    def _with_size(self, by_knot: Array) -> Array:
        """From a row for each knot to a row for each unit, with all `COLUMNS`."""
        both = np.empty((COLUMNS, by_knot.shape[1]))
        both[:KNOTS] = by_knot
        np.multiply(by_knot, self._log_size, out=both[KNOTS:])
        return both.T

    def strength_at_ends(self, weights: Array) -> Array:
        """Return the weighted strength with almost nothing, and almost everything, treated in the average redraw."""
        return self._draws_at_ends @ (weights * self._strength) / (DRAWS - 1)

    def total_at_knots(self, weights: Array) -> Array:
        """Return the weighted total of `terms` if every unit's share were at a knot, with a row for each knot."""
        strength = weights * self._strength
        return np.kron([strength.sum(), strength @ self._log_size], np.eye(KNOTS))

    def total_in_rollouts(self, shares: tuple[float, ...], weights: Array) -> Array:
        """Return the expected weighted total of `terms`, with a row for each share of diversion units treated.

        The draws are a Latin hypercube: each diversion unit is treated in its due share of them. What rounding that
        share to whole draws does is taken out by reading each unit's line at its expected position.
        """
        totals = np.zeros((len(shares), COLUMNS))
        if shares:
            within_stratum = self._levels.sum(axis=1, keepdims=True) % _LEVELS / _LEVELS
            luck = (np.argsort(self._levels, axis=1, kind="stable") + within_stratum) / DRAWS
            for place, share in enumerate(shares):
                # A line needs both arms of a diversion unit among the draws.
                expected = STEPS * share if 1 < share * DRAWS < DRAWS - 1 else None
                hats, _ = _fit_lines(self._steps @ (luck < share).astype(float), self._bending, expected)
                totals[place] = (weights * self._strength) @ self._with_size(hats)
        return totals

    @cached_property
    def _flips(self) -> list[tuple[Array, Array, Array, Array]]:
        """For edges in control, then treated: the move to the other arm, the place in a cell it leads to, |Z − p|."""
        start, flips = self._position[self.rows], []
        for move, deviation in ((self._moves, self.probabilities), (-self._moves, 1 - self.probabilities)):
            flipped = np.clip(start + move, 0, STEPS)
            cell = np.minimum(flipped.astype(np.intp), STEPS - 1)
            flips.append((move, flipped - cell, cell, deviation))
        return flips

    def edge_rows(self, parts: Sequence[tuple[Array, Array]], left: list[int], right: list[int]) -> tuple[Array, Array]:
        """Find the part of each unit's instruments that is due to the arm of each of its diversion units.

        That is (Z − p)·[f(x with it treated) − f(x with it in control) − slope·w]. An edge does not hold its Z, so both
        cases are given, and the diversion unit picks its own.

        Args:
            parts: Pairs whose terms are added up: a matrix of which each row combines the `COLUMNS` instruments into
                one, and what to multiply each unit's terms by.
            left: With `right`, the pairs of combinations whose products are wanted.
            right: See `left`.

        Returns:
            For each edge, the combinations in control, those if treated, and how much more each product is if treated.
            And each product's sum over the edges in control.
        """
        cases = reduce(np.add, (self._edge_terms(*part) for part in parts))
        if_control, if_treated = cases[:, left] * cases[:, right]
        return side_by_side(cases[0].T, cases[1].T, (if_treated - if_control).T), if_control.sum(axis=1)

    def _edge_terms(self, combinations: Array, factors: Array) -> Array:
        """By case (control, then treated), combination and edge."""
        rows, terms = self.rows, np.empty((2, len(combinations), len(self.rows)))
        log_size, factors = self._log_size[rows], factors[rows]
        at_knots = combinations.reshape(-1, 2, KNOTS)
        lines = [own[:, 0] + own[:, 1] * self._log_size for own in (at_knots @ self._hats, at_knots @ self._slopes)]
        for place, values in enumerate(np.pad(at_knots, ((0, 0), (0, 0), (1, 1)))):
            (plain, sized), (plain_rise, sized_rise) = values, np.diff(values)
            level, slope = (line[place][rows] for line in lines)
            for case, (move, past, cell, deviation) in enumerate(self._flips):
                spline = plain[cell] + plain_rise[cell] * past + (sized[cell] + sized_rise[cell] * past) * log_size
                # The unit's straight line through its real point, less the spline, where the other arm would put it.
                terms[case, place] = (level + slope * move - spline) * deviation * factors
        return terms


class CompiledBend(Bend):
    """The same, with the loops over edges and draws in `spline_kernels`."""

    def _redrawn(self, limits: Array) -> tuple[Array, Array, Array]:
        from bipartite_spark.stats.design.spline_kernels import redraw

        streams = hashing.scramble(hashing.scramble(self._links.keys, _SALT), self._seed)
        edges = as_input(self._links.starts, np.int64), streams, limits, self._moves
        return redraw(*edges, self._position, STEPS, _END_MARGIN, _LEAST_SCATTER)

    def edge_rows(self, parts: Sequence[tuple[Array, Array]], left: list[int], right: list[int]) -> tuple[Array, Array]:
        from bipartite_spark.stats.design.spline_kernels import edge_rows

        at_knots = np.array([combinations for combinations, _ in parts]).reshape(len(parts), -1, 2, KNOTS)
        splines = np.pad(at_knots, ((0, 0), (0, 0), (0, 0), (1, 1))).transpose(0, 3, 2, 1)
        units = self._position, self._log_size, self._slopes, [factors for _, factors in parts]
        whole = (as_input(values, np.int64) for values in (self._links.starts, left, right))
        return edge_rows(*whole, *map(as_input, (self._moves, self.probabilities, splines, *units)))


def bend_of(units: Units, seed: int) -> Bend:
    """The `Bend` of a batch, in the form that is faster on this data."""
    return (CompiledBend if compiled.pays(units.layout.links) else Bend)(units, seed)
