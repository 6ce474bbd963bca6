"""Planning on Spark. A design needs the whole graph, so each is worked out in one task.

`pipeline.planning` builds the `units` table from earlier data, and calls `evaluate_designs` for `bipartite plan` or
`draw_assignment` for `bipartite assign`. `pipeline.rehearsals` calls `rehearse` for the width of an interval.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bipartite_spark.planning.comparison import DesignEvaluation, evaluate_design
from bipartite_spark.planning.designs import design_of
from bipartite_spark.planning.graph import Graph
from bipartite_spark.planning.power import History, Sensitivity, analyse_draws, default_draws
from bipartite_spark.planning.redraws import link_matrix, redraws
from bipartite_spark.settings.analysis import PlanSettings
from bipartite_spark.settings.limits import LIMITS, enforce
from bipartite_spark.spark.passes import payloads
from bipartite_spark.spark.passes.batches import EVERYTHING, read_diversion_units, read_units, unit_columns
from bipartite_spark.spark.passes.dataset import SparkDataset
from bipartite_spark.stages.columns import union
from bipartite_spark.stages.diversion_units import diversion_key
from bipartite_spark.stages.inputs import UnitTable
from bipartite_spark.stats.engine.batches import DiversionUnits, Units
from bipartite_spark.stats.engine.layout import Layout
from bipartite_spark.stats.numerics.arrays import Array
from bipartite_spark.stats.numerics.hashing import scramble
from bipartite_spark.stats.options import Options
from bipartite_spark.tables import schema

_MARKET = 106
MOST_LINKS_REDRAWN = 2_000_000
"""For a width alone, one task holds no more links than these. They fit the 1 GB that serverless compute gives it."""
_LINKS_TO_DRAW, _DRAWS_FOR_A_WIDTH = 5_000_000, (5, 41)
"""The draws for a width are at most as many as make this many links in all, within these bounds."""
_TOO_LARGE = "Use a shorter window, or a part of the outcome units: `where: pmod(hash(ID), 10) = 0`."


def evaluate_designs(units: UnitTable, plan: PlanSettings, options: Options) -> list[DesignEvaluation]:
    """Evaluate each design that is asked for, in a task of its own.

    Args:
        units: The `units` table of the earlier data.
        plan: The settings block `plan`.
        options: The level and the seed of the analysis to come.

    Returns:
        The evaluations, in the order of `plan.designs`.

    Raises:
        InputError: The graph has more edges than one task may hold.
    """
    enforce("edges in one task", units.layout.links, "edges", _TOO_LARGE)
    rows = units.rows.select(*unit_columns(units.layout, frozenset({"outcomes", "design", "links"}))).repartition(1)
    tasks = (partial(_evaluate_in_task, position, units.layout, plan, options) for position in range(len(plan.designs)))
    return payloads.collect(union(payloads.from_batches(rows, task) for task in tasks))


def _evaluate_in_task(
    position: int, layout: Layout, plan: PlanSettings, options: Options, batches: Iterator[pa.RecordBatch]
) -> Iterator[tuple[int, DesignEvaluation]]:
    units = Units.join([read_units(batch, layout) for batch in batches])
    links, later = units.links, units.realized_links
    rows = _row_keys(units.key, units.market if layout.markets else None)
    graph = Graph.from_edges(np.repeat(rows, links.degrees), links.keys, links.weights, later.keys)

    def by_metric(values: Array) -> dict[str, Array]:
        return dict(zip(layout.metrics, np.moveaxis(values, 1, 0), strict=True))

    history = History(
        graph=link_matrix(links, graph.keys),
        metrics=by_metric(units.metrics),
        realized=link_matrix(later, graph.keys) if layout.has_realized else None,
        covariates={str(index): values for index, values in enumerate(units.covariates.T)},
        earlier=by_metric(units.earlier) if layout.has_earlier else None,
        ratios=layout.ratios,
        unusable=layout.unusable_metrics,
        unit=units.key if layout.markets else None,
        market=units.market if layout.markets else None,
        weight=units.weight if layout.has_weights else None,
        earlier_windows=by_metric(units.earlier_windows) if layout.earlier_windows else None,
    )
    name = plan.designs[position]
    design = design_of(name, graph, plan, options.inference.seed)
    yield position, evaluate_design(name, design, graph, history, options, plan.draws or default_draws(layout.links))


def _row_keys(units: Array, markets: Array | None) -> Array:
    """What a design counts as one outcome unit. With markets, only the diversion units within one are rivals."""
    return units if markets is None else units ^ scramble(markets, _MARKET).view(np.int64)


def rehearse(
    units: UnitTable, diversion_units: DataFrame, options: Options, noise: float, draws: int | None, rough: bool
) -> dict[str, Sensitivity]:
    """Analyse earlier data under A/A draws of the design that it was built with.

    The draws are made in one task. A graph too large for that is analysed once, by scans, under the assignment that it
    came with: at that size one draw's width is close to any other's.

    Args:
        units: The `units` table of the earlier data.
        diversion_units: Those that take part, as `select_diversion_units` gives them.
        options: The estimator, the level and the seed.
        noise: The real test's standard errors as a multiple of those here.
        draws: How many draws to make. By default, as few as settle the median widths.
        rough: Whether a third of that default will do, for a comparison with other draws of the same seed.

    Returns:
        The sensitivity of each metric and ratio.
    """
    layout = units.layout
    if layout.links > (LIMITS["edges in one task"] if draws else MOST_LINKS_REDRAWN):
        data = SparkDataset(units.rows, diversion_units, layout, collect_limit=0)
        return analyse_draws([data], options, layout.unusable_metrics, noise=noise)
    parts = [
        payloads.from_batches(
            units.rows.select(*unit_columns(layout, EVERYTHING)),
            lambda batches: ((0, read_units(batch, layout)) for batch in batches),
        ),
        payloads.from_batches(diversion_units, lambda batches: ((0, read_diversion_units(batch)) for batch in batches)),
    ]
    fewest, most = _DRAWS_FOR_A_WIDTH
    enough = max(min(_LINKS_TO_DRAW // max(layout.links, 1), most) // (3 if rough else 1), fewest)
    task = partial(_rehearse_in_task, options, noise, draws or enough, not draws)
    return payloads.collect(payloads.large_by_address(union(parts), task))[0]


def _rehearse_in_task(
    options: Options,
    noise: float,
    draws: int,
    until_settled: bool,
    address: int,
    parts: Iterator[Units | DiversionUnits],
) -> Iterator[tuple[int, dict[str, Sensitivity]]]:
    batches = list(parts)
    units = Units.join([batch for batch in batches if isinstance(batch, Units)])
    diversion = DiversionUnits.join([batch for batch in batches if isinstance(batch, DiversionUnits)])
    del batches
    layout = units.layout
    is_even = len(layout.arms) == 1 and not layout.has_entry and bool((diversion.probabilities == 0.5).all())
    datasets = islice(redraws(units, diversion, options.inference.seed), draws)
    unusable = layout.unusable_metrics
    yield address, analyse_draws(datasets, options, unusable, is_even=is_even, noise=noise, until_settled=until_settled)


def draw_assignment(
    diversion_units: DataFrame, units: UnitTable, name: str, plan: PlanSettings, seed: int
) -> DataFrame:
    """Draw the assignment, in one task.

    Args:
        diversion_units: The table of that name, with every unit to assign.
        units: The `units` table of the earlier data, for the graph.
        name: The design's name.
        plan: The settings block `plan`.
        seed: The seed of the clustering and of the draw.

    Returns:
        The rows of `assignments`, not yet computed.

    Raises:
        InputError: The graph has more edges than one task may cluster.
    """
    # The units were built without an assignment, so their links have these keys.
    listed = diversion_units.select("diversion_unit", diversion_key(assignment=None).alias("link_keys"))
    market = F.xxhash64("market") if units.layout.markets else F.lit(0)
    links = units.rows.select(
        F.xxhash64("outcome_unit").alias("unit"),
        market.alias("market"),
        F.inline(F.arrays_zip("link_keys", "link_weights")),
    )
    nowhere = F.lit(0).alias("unit"), F.lit(0).alias("market")
    if name == "cluster":
        enforce("edges in one task", units.layout.links, "edges", _TOO_LARGE)
    else:
        # Sizes are all that blocks need, so a diversion unit's edges travel as one.
        links = links.groupBy("link_keys").agg(*nowhere, F.sum("link_weights").alias("link_weights"))
    unlisted = F.lit(None).cast("string").alias("diversion_unit")
    links = links.select(unlisted, "link_keys", "unit", "market", "link_weights")
    rows = listed.select("*", *nowhere, F.lit(0.0).alias("link_weights")).union(links).repartition(1)
    return rows.mapInPandas(partial(_draw, name, plan, seed, bool(units.layout.markets)), schema("assignments"))


def _draw(
    name: str, plan: PlanSettings, seed: int, has_markets: bool, batches: Iterator[pd.DataFrame]
) -> Iterator[pd.DataFrame]:
    rows = pd.concat(batches)
    listed, links = rows[rows.diversion_unit.notna()].sort_values("link_keys"), rows[rows.diversion_unit.isna()]
    units, keys, weights = (links[column].to_numpy() for column in ("unit", "link_keys", "link_weights"))
    units = _row_keys(units, links.market.to_numpy() if has_markets else None)
    graph = Graph.from_edges(units, keys, weights, listed.link_keys.to_numpy())
    design = design_of(name, graph, plan, seed)
    ids = listed.diversion_unit.to_numpy()[np.searchsorted(listed.link_keys.to_numpy(), graph.keys)]
    yield pd.DataFrame(
        {
            "diversion_unit": ids,
            "cluster": ids[np.searchsorted(graph.keys, design.keys)][design.cluster],
            "treatment": design.draw(seed)[design.cluster].astype(np.int32),
            "probability": plan.probability,
            "block": None if design.block is None else design.block.astype(str),
            "design": name,
        }
    )
