"""The table `diversion_units` for earlier data, which has no assignment of its own.

The `units` stage needs one. It is made up by a hash of each id, or takes its design from the test's real assignment or
from a drawn one. Since nothing was treated yet, any of these makes an A/A test.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bipartite_spark.settings import Settings
from bipartite_spark.settings.analysis import PlanSettings
from bipartite_spark.settings.inputs import Assignment
from bipartite_spark.spark.operations import entry
from bipartite_spark.stages.columns import as_map, as_table, union
from bipartite_spark.stages.diversion_units import takes_part
from bipartite_spark.stages.inputs import InputMetadata, Inputs
from bipartite_spark.tables import CONTROL, TREATED

_LOTS = 1 << 30


@dataclass(frozen=True)
class Assigned:
    """An assignment that has been read: its block of settings, the table `diversion_units` and its arms' names."""

    block: Assignment
    table: DataFrame
    metadata: InputMetadata


def stand_in(cluster: bool = False, block: bool = False, since: bool = False) -> Assignment:
    """A block `assignment` that only tells the `units` stage which columns of the design are in use."""
    used = {"cluster": cluster, "block": block, "since": since}
    named = {key: key for key in ("diversion_unit", "treatment", *filter(used.__getitem__, used))}
    return Assignment.model_validate({"source": {"table": "A/A"}, "probability": 0.5, "unlisted": "outside", **named})


def stated_chances(settings: Settings) -> dict[str, float]:
    """Each treated arm's chance, as far as the settings give it with no assignment to read."""
    chance = (settings.plan or PlanSettings()).probability
    if assignment := settings.assignment:
        if arms := {arm: own for arm, own in assignment.arm_chances.items() if arm != assignment.control and own}:
            return arms
        stated = [own for own in (assignment.probability, *assignment.stages.values()) if isinstance(own, float)]
        chance = next((own for own in reversed(stated) if 0 < own < 1), chance)
    return {TREATED: chance}


def with_coins(inputs: Inputs, chances: Mapping[str, float]) -> Inputs:
    """Put every diversion unit with edges in an experiment, each by a coin of its own.

    Args:
        inputs: The earlier data.
        chances: The chance of each treated arm, by its name.
    """
    table = _tossed(inputs.edges.select("diversion_unit").distinct(), CONTROL, chances)
    metadata = replace(inputs.metadata, control=CONTROL, arms=tuple(chances))
    return replace(inputs, diversion_units=table, metadata=metadata)


def with_drawn(inputs: Inputs, drawn: DataFrame, probability: float) -> Inputs:
    """Give the earlier data the clusters, blocks and treatments of `drawn`, which has rows of `assignments`."""
    columns = {name: F.col(name) for name in ("diversion_unit", "treatment", "cluster", "block")}
    arm = F.when(F.col("treatment") == 1, TREATED).otherwise(CONTROL)
    chances = _probabilities(CONTROL, {TREATED: probability})
    table = as_table(drawn, "diversion_units", arm=arm, probabilities=chances, **columns)
    return replace(inputs, diversion_units=table, metadata=replace(inputs.metadata, control=CONTROL, arms=(TREATED,)))


def with_assigned(inputs: Inputs, assigned: Assigned) -> Inputs:
    """Give the earlier data the real test's assignment.

    If the test has every diversion unit, so does the rehearsal: those that had gone by then get the average chances.
    """
    table, arms, control = assigned.table, assigned.metadata.arms, assigned.metadata.control or CONTROL
    if assigned.block.unlisted == "refuse":
        means = (F.avg(entry("probabilities", arm)).alias(f"arm_{place}") for place, arm in enumerate(arms))
        chances = dict(zip(arms, table.where(takes_part(assigned.metadata)).agg(*means).collect()[0], strict=True))
        gone = inputs.edges.select("diversion_unit").distinct().join(table, "diversion_unit", "left_anti")
        table = union([table, _tossed(gone, control, chances)])
    edges = inputs.edges
    if assigned.block.since:
        shares = table.select("diversion_unit", F.col("treatment").alias("share"))
        edges = edges.join(shares, "diversion_unit", "left")
        edges = edges.withColumn("treated_weight", F.col("weight") * F.col("share")).drop("share")
    metadata = replace(inputs.metadata, control=control, arms=arms)
    return replace(inputs, edges=edges, diversion_units=table, metadata=metadata)


def _tossed(ids: DataFrame, control: str, chances: Mapping[str, float]) -> DataFrame:
    lot = F.pmod(F.xxhash64("diversion_unit", F.lit("A/A")), _LOTS) / _LOTS
    arm, treated = F.lit(control), 0.0
    for name, chance in chances.items():
        arm = F.when((lot >= treated) & (lot < treated + chance), name).otherwise(arm)
        treated += chance
    return as_table(
        ids,
        "diversion_units",
        diversion_unit=F.col("diversion_unit"),
        arm=arm,
        treatment=(lot < treated).cast("int"),
        probabilities=_probabilities(control, chances),
        expected_treatment=F.lit(treated),
        treatment_variance=F.lit(treated * (1 - treated)),
    )


def _probabilities(control: str, chances: Mapping[str, float]) -> Column:
    every_arm = {**chances, control: 1 - sum(chances.values())}
    return as_map((name, F.lit(chance)) for name, chance in every_arm.items())
