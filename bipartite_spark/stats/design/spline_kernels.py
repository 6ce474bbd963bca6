"""The compiled loops of `spline_basis.CompiledBend`. `Bend` has the plain form of each, and says what it means."""

from __future__ import annotations

import numpy as np

from bipartite_spark.stats.numerics.arrays import Array
from bipartite_spark.stats.numerics.compiled import kernel

_WORDS = 8
"""Each gives the levels of four draws."""
_DRAWS = 4 * _WORDS


@kernel
def redraw(
    starts: Array, streams: Array, limits: Array, moves: Array, real: Array, steps: int, margin: float, least: float
) -> tuple[Array, Array, Array]:
    """Redraw each unit's position, and fit its lines.

    Args:
        starts: That of `Links`.
        streams: Each edge's hash, from which its levels are drawn.
        limits: The level below which each edge is treated.
        moves: How far each edge moves its unit's position.
        real: Each unit's real position.
        steps: The position of a unit whose edges are all treated.
        margin: How near to an end a position counts as being there.
        least: The scatter below which a position counts as fixed.

    Returns:
        The lines' values at the real position and their slopes, by knot and unit; and the redraws at either end.
    """
    units = len(real)
    fitted, slopes, ends = np.zeros((steps - 1, units)), np.zeros((steps - 1, units)), np.zeros((2, units))
    words, positions, sums = np.empty(_WORDS, np.uint64), np.empty(_DRAWS), np.empty((steps + 2, 3))
    levels = words.view(np.uint16)
    for unit in range(units):
        for draw in range(_DRAWS):
            positions[draw] = 0.0
        for edge in range(starts[unit], starts[unit + 1]):
            stream, limit, move = streams[edge], limits[edge], moves[edge]
            for word in range(_WORDS):  # This is `hashing.scramble`.
                mixed = stream + np.uint64(word + 1) * np.uint64(0x9E3779B97F4A7C15)
                mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
                mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
                words[word] = mixed ^ (mixed >> np.uint64(31))
            for draw in range(len(levels)):
                positions[draw] += move * (levels[draw] < limit)
        low = high = 0
        for draw in range(1, _DRAWS):
            low += positions[draw] <= margin
            high += positions[draw] >= steps - margin
        ends[0, unit], ends[1, unit] = low, high
        if starts[unit + 1] - starts[unit] < 2:
            continue

        positions[0], total, squares = real[unit], 0.0, 0.0
        for cell in range(steps + 1):
            sums[cell, 0] = sums[cell, 1] = sums[cell, 2] = 0.0
        for draw in range(_DRAWS):
            position = positions[draw]
            cell = min(max(int(position), 0), steps)
            sums[cell, 0] += 1.0
            sums[cell, 1] += position
            sums[cell, 2] += position * position
            total += position
            squares += position * position
        mean = total / _DRAWS
        scatter = squares - total * mean
        per_scatter = 1 / scatter if scatter > least else 0.0
        for knot in range(1, steps):
            hats = (1 - knot) * sums[knot - 1, 0] + sums[knot - 1, 1] + (1 + knot) * sums[knot, 0] - sums[knot, 1]
            products = (1 - knot) * sums[knot - 1, 1] + sums[knot - 1, 2] + (1 + knot) * sums[knot, 1] - sums[knot, 2]
            slope = (products - hats * mean) * per_scatter
            fitted[knot - 1, unit], slopes[knot - 1, unit] = hats / _DRAWS + slope * (real[unit] - mean), slope
    return fitted, slopes, ends


@kernel
def edge_rows(
    starts: Array,
    left: Array,
    right: Array,
    moves: Array,
    chances: Array,
    splines: Array,
    positions: Array,
    log_sizes: Array,
    slopes: Array,
    factors: Array,
) -> tuple[Array, Array]:
    """What `Bend.edge_rows` returns.

    `splines` has the combinations' values by part, knot (with both ends), kind (plain, then times the log of size) and
    combination. `slopes` is by inner knot and unit, and `factors` by part and unit.
    """
    parts, knots, _, count = splines.shape
    steps = knots - 1
    rows, in_control = np.empty((len(moves), 2 * count + len(left))), np.zeros(len(left))
    spline, level, slope = np.empty((knots, count)), np.empty(count), np.empty(count)
    for unit in range(len(positions)):
        # The unit's own spline, with the parts added up, and its straight line through its real point.
        position, log_size, bends = positions[unit], log_sizes[unit], starts[unit + 1] - starts[unit] > 1
        cell = min(max(int(position), 0), steps - 1)
        for at in range(count):
            spline[0, at] = spline[steps, at] = rise = 0.0
            for knot in range(1, steps):
                value = 0.0
                for part in range(parts):
                    value += factors[part, unit] * (splines[part, knot, 0, at] + splines[part, knot, 1, at] * log_size)
                spline[knot, at] = value
                rise += value * slopes[knot - 1, unit]
            slope[at] = rise
            level[at] = bends * (spline[cell, at] + (spline[cell + 1, at] - spline[cell, at]) * (position - cell))
        for edge in range(starts[unit], starts[unit + 1]):
            for case in range(2):
                move, deviation = (-moves[edge], 1 - chances[edge]) if case else (moves[edge], chances[edge])
                flipped = min(max(position + move, 0.0), steps)
                cell = min(max(int(flipped), 0), steps - 1)
                for at in range(count):
                    there = spline[cell, at] + (spline[cell + 1, at] - spline[cell, at]) * (flipped - cell)
                    rows[edge, case * count + at] = (level[at] + slope[at] * move - there) * deviation
            for pair in range(len(left)):
                product = rows[edge, left[pair]] * rows[edge, right[pair]]
                rows[edge, 2 * count + pair] = (
                    rows[edge, count + left[pair]] * rows[edge, count + right[pair]] - product
                )
                in_control[pair] += product
    return rows, in_control
