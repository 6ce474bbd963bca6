"""The validation in `bipartite check`, and the count of all faults that follows a run's first bad row.

Nothing is written. `preflight` is the command as a whole.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import pandas as pd
from pyspark.sql import DataFrame, SparkSession

from bipartite_spark.errors import BipartiteError, Fault, InputError
from bipartite_spark.settings import Settings
from bipartite_spark.sources.validation import Validator, broke_a_rule
from bipartite_spark.spark.operations import can_checkpoint, checkpointed
from bipartite_spark.spark.session import explaining_engine_errors
from bipartite_spark.stages.edges.stage import read_inputs
from bipartite_spark.stages.inputs import Inputs, Materialize
from bipartite_spark.stages.units.stage import build_units, unit_rows


def _count_faults(settings: Settings, spark: SparkSession, inputs: Inputs | None = None) -> list[Fault]:
    """Every fault in the sources or, given what was read from them, in how they join."""
    validator = Validator(counting=True)
    refused: tuple[Fault, ...] = ()
    try:
        unit_rows(inputs or read_inputs(settings, spark, _left_lazy, validator), settings, validator)
    except InputError as error:
        refused = error.faults
    return [*validator.faults(), *refused]


def check(settings: Settings, spark: SparkSession) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Validate the data, and describe the graph.

    Returns:
        The rows of `checks` and of `summaries` that need no estimate.

    Raises:
        InputError: With every fault in the data.
    """
    return describe(settings, spark, validated_inputs(settings, spark))


def validated_inputs(settings: Settings, spark: SparkSession) -> Inputs:
    """Read the sources as a run does, and store nothing. An `InputError` has every fault in them."""
    holds = can_checkpoint(spark)
    # A checkpoint evaluates every tripwire. A lazy plan might not, so there the faults are counted first.
    if not holds and (faults := _count_faults(settings, spark)):
        raise InputError(faults)
    with explaining_engine_errors(spark), all_faults_together(settings, spark):
        return read_inputs(settings, spark, _checkpointed if holds else _left_lazy, Validator())


def describe(settings: Settings, spark: SparkSession, inputs: Inputs) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rest of `check`, on inputs that have been read."""
    from bipartite_spark.stages.estimation import Estimation

    with explaining_engine_errors(spark), all_faults_together(settings, spark, inputs):
        units = build_units(inputs, settings, unstored(spark), Validator())
        return Estimation(settings, units, inputs.diversion_units, inputs.metadata).describe()


def unstored(spark: SparkSession) -> Materialize:
    """Hold tables in the session, for work that is not a run. A session that cannot hold them computes them anew."""
    return _checkpointed if can_checkpoint(spark) else _left_lazy


@contextmanager
def all_faults_together(settings: Settings, spark: SparkSession, inputs: Inputs | None = None) -> Iterator[None]:
    """Turn the first bad row that stops a stage into an `InputError` that counts all of them.

    Args:
        settings: The analysis.
        spark: The session.
        inputs: What the `edges` stage read. Given this, only faults in how those tables join are looked for.
    """
    try:
        yield
    except Exception as error:
        if not broke_a_rule(error):
            raise
        faults = _count_faults(settings, spark, inputs)
        if not faults:
            raise BipartiteError("A source changed while it was being read: a bad row has gone. Run again.") from error
        raise InputError(faults) from None


def _checkpointed(_table: str, rows: DataFrame) -> DataFrame:
    return checkpointed(rows)


def _left_lazy(_table: str, rows: DataFrame) -> DataFrame:
    return rows
