"""The spline of `erl_spline` on a batch of outcome units, under the real assignment and under redraws of the design.

With x a unit's treated share, s its strength and u = s²/ΣW², the bend is s·f(x)·θ. The basis f has a hat function for
each of the knots 0.1 to 0.9, and the same times log u. It is zero at x = 0 and x = 1, so a launch is not part of it.
Both scans of `erl_spline` build a `Bend` for each batch.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from bipartite_spark.stats.design.erl_weights import exposure_weights, reciprocal
from bipartite_spark.stats.design.support import END
from bipartite_spark.stats.engine.batches import Units
from bipartite_spark.stats.numerics import hashing
from bipartite_spark.stats.numerics.arrays import Array

STEPS = 10
"""The spline is straight between the shares 0, 1/STEPS, …, 1. A *position* is a share times STEPS."""
KNOTS = STEPS - 1
COLUMNS = 2 * KNOTS
DRAWS = 32
"""The real assignment and 31 redraws."""

_LEVELS = 1 << 16
_SALT = 17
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
        targets: The place of each edge's diversion unit in `links.distinct`.
    """

    def __init__(self, units: Units, seed: int) -> None:
        links, per_strength = units.links, reciprocal(units.strength)
        self._strength, self.rows = units.strength, np.repeat(np.arange(len(units)), links.degrees)
        self._log_size = np.log(np.maximum(units.strength * exposure_weights(units), 1.0))
        self._position = np.clip(STEPS * units.planned_exposure[:, 0] * per_strength, 0, STEPS)
        self._steps = links.matrix()
        self._steps.data = links.weights * (STEPS * per_strength)[self.rows]
        self._levels = random_levels(links.distinct, seed)
        self.probabilities, self.targets = link_probabilities(units), self._steps.indices

        limits = np.zeros(len(links.distinct), dtype=np.uint16)
        limits[self.targets] = np.minimum(np.rint(self.probabilities * _LEVELS), _LEVELS - 1)
        self._positions = self._steps @ (self._levels < limits[:, None]).astype(float)
        self._positions[:, 0] = self._position

        # With one edge the share is 0 or 1, where the spline is zero.
        self._bending = np.flatnonzero(links.degrees > 1)
        fitted, self._slopes = _fit_lines(self._positions, self._bending, self._position)
        self._hats = np.maximum(1 - np.abs(self._position - np.arange(1, STEPS)[:, None]), 0) * (links.degrees > 1)
        self.terms, self.instruments = (
            self._with_size(self._hats * units.strength),
            self._with_size(self._hats - fitted),
        )

    def _with_size(self, by_knot: Array) -> Array:
        """From a row for each knot to a row for each unit, with all `COLUMNS`."""
        both = np.empty((COLUMNS, by_knot.shape[1]))
        both[:KNOTS] = by_knot
        np.multiply(by_knot, self._log_size, out=both[KNOTS:])
        return both.T

    def strength_at_ends(self, weights: Array) -> Array:
        """Return the weighted strength with almost nothing, and almost everything, treated in the average redraw."""
        redrawn, margin = self._positions[:, 1:], STEPS * END + 1e-9
        ends = (redrawn <= margin, redrawn >= STEPS - margin)
        return np.array([(weights * self._strength) @ np.count_nonzero(end, axis=1) for end in ends]) / (DRAWS - 1)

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
        for move, deviation in ((self._steps.data, self.probabilities), (-self._steps.data, 1 - self.probabilities)):
            flipped = np.clip(start + move, 0, STEPS)
            cell = np.minimum(flipped.astype(np.intp), STEPS - 1)
            flips.append((move, flipped - cell, cell, deviation))
        return flips

    def edge_terms(self, combinations: Array, factors: Array) -> Array:
        """Find the part of each unit's instruments that is due to the arm of each of its diversion units.

        That is (Z − p)·[f(x with it treated) − f(x with it in control) − slope·w]. An edge does not hold its Z, so both
        cases are given, and the diversion unit picks its own.

        Args:
            combinations: Each row combines the `COLUMNS` instruments into one.
            factors: What to multiply each unit's parts by.

        Returns:
            The parts by case (control, then treated), combination and edge.
        """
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
