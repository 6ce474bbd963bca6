"""Planning on Spark. A design needs the whole graph, so each is worked out in one task.

`pipeline.planning` builds the `units` table from earlier data, and calls `evaluate_designs` for `bipartite plan` or
`draw_assignment` for `bipartite assign`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from scipy.sparse import csr_matrix

from bipartite_spark.planning.comparison import DesignEvaluation, evaluate_design
from bipartite_spark.planning.designs import design_of
from bipartite_spark.planning.graph import Graph
from bipartite_spark.planning.power import History, default_draws
from bipartite_spark.settings.analysis import PlanSettings
from bipartite_spark.settings.limits import enforce
from bipartite_spark.spark.passes import payloads
from bipartite_spark.spark.passes.batches import read_units, unit_columns
from bipartite_spark.stages.columns import as_map, as_table, union
from bipartite_spark.stages.diversion_units import diversion_key
from bipartite_spark.stages.inputs import Inputs, UnitTable
from bipartite_spark.stats.engine.batches import Units
from bipartite_spark.stats.engine.layout import Layout
from bipartite_spark.stats.engine.links import Links
from bipartite_spark.stats.numerics.arrays import Array
from bipartite_spark.stats.options import Options
from bipartite_spark.tables import CONTROL, TREATED, schema

_TOO_LARGE = "Use a shorter window, or a part of the outcome units: `where: pmod(hash(ID), 10) = 0`."


def with_everyone_in_the_test(inputs: Inputs, plan: PlanSettings) -> Inputs:
    """Pretend that every diversion unit with edges is in an experiment, so that the `units` stage can run.

    Args:
        inputs: The earlier data, which has no assignment.
        plan: The settings block `plan`, for the chance of treatment.

    Returns:
        The same inputs, with all those units in control.
    """
    chances = as_map([(TREATED, F.lit(plan.probability)), (CONTROL, F.lit(1 - plan.probability))])
    units = as_table(
        inputs.edges.select("diversion_unit").distinct(),
        "diversion_units",
        diversion_unit=F.col("diversion_unit"),
        arm=F.lit(CONTROL),
        treatment=F.lit(0),
        probabilities=chances,
    )
    return replace(inputs, diversion_units=units, metadata=replace(inputs.metadata, control=CONTROL, arms=(TREATED,)))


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
    graph = Graph.from_edges(np.repeat(units.key, links.degrees), links.keys, links.weights, later.keys)

    def matrix(own: Links) -> csr_matrix:
        return csr_matrix((own.weights, np.searchsorted(graph.keys, own.keys), own.starts), (len(own), len(graph.keys)))

    def by_metric(values: Array) -> dict[str, Array]:
        return dict(zip(layout.metrics, values.T, strict=True))

    history = History(
        graph=matrix(links),
        metrics=by_metric(units.metrics),
        realized=matrix(later) if layout.has_realized else None,
        covariates={str(index): values for index, values in enumerate(units.covariates.T)},
        earlier=by_metric(units.earlier) if layout.has_earlier else None,
        ratios=layout.ratios,
        unusable=layout.unusable_metrics,
    )
    name = plan.designs[position]
    design = design_of(name, graph, plan, options.inference.seed)
    yield position, evaluate_design(name, design, graph, history, options, plan.draws or default_draws(layout.links))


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
    links = units.rows.select(
        F.xxhash64("outcome_unit").alias("unit"), F.inline(F.arrays_zip("link_keys", "link_weights"))
    )
    if name == "cluster":
        enforce("edges in one task", units.layout.links, "edges", _TOO_LARGE)
    else:
        # Sizes are all that blocks need, so a diversion unit's edges travel as one.
        links = links.groupBy("link_keys").agg(F.lit(0).alias("unit"), F.sum("link_weights").alias("link_weights"))
    links = links.select(F.lit(None).cast("string").alias("diversion_unit"), "link_keys", "unit", "link_weights")
    rows = listed.select("*", F.lit(0).alias("unit"), F.lit(0.0).alias("link_weights")).union(links).repartition(1)
    return rows.mapInPandas(partial(_draw, name, plan, seed), schema("assignments"))


def _draw(name: str, plan: PlanSettings, seed: int, batches: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    rows = pd.concat(batches)
    listed, links = rows[rows.diversion_unit.notna()].sort_values("link_keys"), rows[rows.diversion_unit.isna()]
    units, keys, weights = (links[column].to_numpy() for column in ("unit", "link_keys", "link_weights"))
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
