"""The naive bootstrap (Doudchenko et al., section 5): a replicate reweights the units and refits all but the trees.

`gps_results` calls it for `inference.interval: refit`. Equal units are merged into cells, so that each task can hold
all of them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bipartite_spark.settings.limits import LIMITS, enforce
from bipartite_spark.stats.engine.batches import Units
from bipartite_spark.stats.engine.layout import Layout
from bipartite_spark.stats.engine.links import Links
from bipartite_spark.stats.engine.passes import Dataset, MultiPass, Pass, execute, single_pass
from bipartite_spark.stats.engine.scanning import InMemory
from bipartite_spark.stats.gps.estimates import flat_values, gps_points
from bipartite_spark.stats.gps.exposure_models import Models, refit_gps
from bipartite_spark.stats.intervals.variance import Estimate
from bipartite_spark.stats.numerics import hashing
from bipartite_spark.stats.numerics.arrays import Array, group_rows, rounded, sum_by
from bipartite_spark.stats.numerics.sufficient_statistics import Distinct, Totals
from bipartite_spark.stats.options import Options

_MOST_TASKS = 16
_READS = frozenset({"outcomes"})


@dataclass(frozen=True)
class Cells:
    """Units of equal exposure and adjusters, each cell with its count, its mean outcomes and their scatter."""

    units: Units
    scatter: Array

    @classmethod
    def of(cls, units: Units, scatter: Array | None = None) -> Cells:
        """Merge equal units. If they are cells already, `scatter` is what they hold."""
        first, cell = group_rows(_identity(units))
        count = np.bincount(cell, units.count)
        gaps = units.metrics - units.metrics[first][cell]
        offsets = sum_by(cell, gaps * units.count[:, None], len(first)) / count[:, None]
        squares = units.count[:, None] * (gaps - offsets[cell]) ** 2 + (0.0 if scatter is None else scatter)
        cells = replace(units.take(first), count=count, metrics=units.metrics[first] + offsets, links=Links.none())
        return cls(cells, sum_by(cell, squares, len(first)))

    @classmethod
    def join(cls, parts: Sequence[Cells]) -> Cells:
        """Merge the cells of several batches."""
        return cls.of(Units.join([part.units for part in parts]), np.concatenate([part.scatter for part in parts]))

    def resample(self, generator: np.random.Generator) -> Units:
        """n* ~ Poisson(n) and ȳ* ~ Normal(ȳ, s²/n*). For a cell of one unit, that is the Poisson bootstrap itself."""
        units, unit_of_row = self.units, self.units.unit_of_row
        if unit_of_row is None:
            count = generator.poisson(units.count)
        else:
            count = generator.poisson(size=unit_of_row.max() + 1)[unit_of_row]
        variances = self.scatter / units.count[:, None]
        spread = np.sqrt(variances / np.maximum(count, 1)[:, None])
        metrics = units.metrics + spread * generator.normal(size=(len(units), 1))
        drawn = replace(units, count=count.astype(float), metrics=metrics, metric_variances=variances)
        return drawn.take(np.flatnonzero(count))


def _identity(units: Units) -> Array:
    """What tells cells apart. With periods every row is its own cell, so that a unit's rows are drawn together."""
    if units.layout.periods:
        return np.column_stack([units.key >> 32, units.key & 0xFFFFFFFF, units.period]).astype(float)
    return rounded(np.column_stack([units.dose, units.adjusters, units.earlier]))


def refuse_too_many_cells(layout: Layout) -> MultiPass[None]:
    """Raise an `InputError` if one task could not hold the cells. It scans only if the rows are past the limit."""
    limit = LIMITS["rows for refit"]
    if layout.rows > limit:
        step = Pass(lambda units: {0: Distinct.of(hashing.row_hashes(_identity(units)), limit)}, reads=_READS)
        totals = yield from single_pass(step)
        enforce("rows for refit", len(totals[0].values), "inference.interval", "Use network, or set quantile_strata.")


def refit_replicates(data: Dataset, estimates: Sequence[Estimate], models: Models, options: Options) -> None:
    """Set the replicates of one segment's estimates, in place. Where an estimator has no answer, a replicate is NaN.

    Args:
        data: The units, whose tasks do the refitting.
        estimates: At least one, and all of the same segment.
        models: That segment's exposure models, whose trees and grid every replicate shares.
        options: The estimators, the number of replicates and the seed.
    """
    layout, wanted = data.layout, options.inference.replicates
    keys = [(estimate.estimator, estimate.metric, estimate.target) for estimate in estimates]
    trees = models["boosted"].trees if "boosted" in models else None
    grid, tasks = models["linear"].grid, min(_MOST_TASKS, -(-wanted // 100))

    # Segments have cells that are alike, and must not give them the same draws.
    stream = [None, *layout.segments].index(estimates[0].segment)

    def refit() -> MultiPass[list[float]]:
        refitted = yield from refit_gps(layout, options, trees)
        for model in refitted.values():
            model.grid = grid
        values = flat_values((yield from gps_points(layout, options, refitted, None)))
        return [values.get(key, np.nan) for key in keys]

    def work(totals: Totals, task: int) -> Array:
        cells, drawn = Cells.join(totals["cells"]), []
        if trees:
            trees.predict(cells.units)
        for replicate in np.array_split(np.arange(wanted), tasks)[task]:
            units = cells.resample(np.random.default_rng([options.inference.seed, replicate, stream]))
            drawn.append(execute(refit(), InMemory(units).scan) if len(units) else [np.nan] * len(keys))
        return np.array(drawn)

    gather = Pass(lambda units: {"cells": [Cells.of(units)]}, segment=estimates[0].segment, reads=_READS)
    for estimate, drawn in zip(estimates, np.vstack(data.tasks_on_totals(gather, work, tasks)).T, strict=True):
        estimate.replicates = drawn
