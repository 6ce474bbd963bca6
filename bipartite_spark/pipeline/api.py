"""The functions that run an analysis from Python, and load a stored one.

The package's root exports them. Each loads the settings, finds a session and hands on to `running`, as the command
line does.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from datetime import date, datetime
from typing import Any, Literal

from pyspark.sql import SparkSession

from bipartite_spark.errors import BipartiteError, Fault, InputError
from bipartite_spark.pipeline.running import advance, open_run
from bipartite_spark.pipeline.stages import PartialRun
from bipartite_spark.result import Result
from bipartite_spark.settings import Settings
from bipartite_spark.settings.fields import checked_output
from bipartite_spark.settings.loading import load_settings
from bipartite_spark.settings.model import CatalogOutput
from bipartite_spark.spark.session import explaining_engine_errors, session_for, session_for_output, would_start_spark
from bipartite_spark.stages.edges.early_columns import refuse_missing_columns
from bipartite_spark.storage import run_lookup
from bipartite_spark.storage.store import Store

Conf = str | os.PathLike[str] | Mapping[str, Any] | Settings


def run(conf: Conf, spark: SparkSession | None = None, *, run_id: str | None = None) -> Result:
    """Run a whole analysis: read the sources, estimate the effects and check them.

    With an `output` in the settings, the tables and the report are stored there. Without one, nothing is stored.

    Args:
        conf: The path of a settings file, a dict with the same keys, or `Settings`. Any source may be a DataFrame.
        spark: The session to use. By default the active one, or else a new one on the settings' `engine`.
        run_id: A label for the run, such as a scheduler's own id. By default one is made up.

    Returns:
        The estimates, the checks and the report.

    Raises:
        InputError: If the settings or the data are bad. An earlier result is left as it was.

    Example:
        ```python
        result = bp.run("badge.yaml")
        print(result.estimates.query("headline"))
        ```
    """
    result = advance(_begin(conf, spark, run_id))
    assert result is not None
    return result


def build_edges(conf: Conf, spark: SparkSession | None = None, *, run_id: str | None = None) -> PartialRun:
    """Begin a run and read its sources. This is step 1 of the 4 that make up `run`.

    Args:
        conf: The path of a settings file, a dict with the same keys, or `Settings`. Any source may be a DataFrame.
        spark: The session to use. By default the active one, or else a new one on the settings' `engine`.
        run_id: A label for the run, such as a scheduler's own id. By default one is made up.

    Returns:
        The run, with `.edges`, `.diversion_units` and `.outcomes`.

    Raises:
        InputError: If the settings or the data are bad.

    Example:
        ```python
        work = bp.build_edges("badge.yaml")
        work.edges.show(5)
        ```
    """
    work = _begin(conf, spark, run_id)
    advance(work, ["edges"])
    return work


def build_units(work: PartialRun) -> PartialRun:
    """Find each outcome unit's exposure and adjusters. This is step 2.

    Args:
        work: What `build_edges` returned.

    Returns:
        The same run, now with `.units`.

    Raises:
        InputError: If the sources do not fit together.

    Example:
        ```python
        work = bp.build_units(bp.build_edges("badge.yaml"))
        work.units.select("outcome_unit", "exposure").show(5)
        ```
    """
    advance(_partial(work), ["units"])
    return work


def fit_gps(work: PartialRun) -> PartialRun:
    """Fit the models of exposure that give the generalised propensity score (GPS). This is step 3.

    Args:
        work: What `build_units` returned.

    Returns:
        The same run, now with `.gps`.

    Example:
        ```python
        work = bp.fit_gps(bp.build_units(bp.build_edges("badge.yaml")))
        print(work.gps)
        ```
    """
    advance(_partial(work), ["gps"])
    return work


def estimate(work: PartialRun) -> Result:
    """Estimate the effects and, with an `output`, commit the run and write its report. This is step 4.

    Args:
        work: What `fit_gps` returned.

    Returns:
        The same result as `run` gives.

    Example:
        ```python
        result = bp.estimate(bp.fit_gps(bp.build_units(bp.build_edges("badge.yaml"))))
        ```
    """
    result = advance(_partial(work), ["estimates"])
    assert result is not None
    return result


def load(
    output: str | os.PathLike[str] | Mapping[str, str] | CatalogOutput,
    name: str,
    as_of: date | str | None = None,
    spark: SparkSession | None = None,
) -> Result:
    """Read the stored result of an analysis. Its sources are not read.

    Args:
        output: The `output` of the settings: a folder, a URI, or `{"schema": ..., "files": ...}` for a catalog.
        name: The `name` of the settings.
        as_of: The result's date, `"latest"` for the newest, or None for a result that has no date.
        spark: The session to use. By default the active one, or else a new one.

    Returns:
        The current result under that name and date.

    Raises:
        InputError: If there is no such result.

    Example:
        ```python
        result = bp.load("out/checkout-badge", "checkout-badge")
        ```
    """
    place, day = checked_output(output), _day(as_of)
    session = session_for_output(place, spark)
    with explaining_engine_errors(session):
        return Result(run_lookup.current_run(Store(session, place), name, day))


def _begin(conf: Conf, spark: SparkSession | None, label: str | None) -> PartialRun:
    settings = load_settings(conf)
    if spark is None and would_start_spark(settings):
        refuse_missing_columns(settings)
    return open_run(settings, session_for(settings, spark), label=label)


def _partial(work: PartialRun) -> PartialRun:
    if not isinstance(work, PartialRun):
        raise BipartiteError(f"This step takes what the step before it returned, not a {type(work).__name__}.")
    return work


def _day(as_of: date | str | None) -> date | Literal["latest"] | None:
    if as_of is None:
        return None
    if as_of == "latest":
        return "latest"
    try:
        return as_of.date() if isinstance(as_of, datetime) else date.fromisoformat(str(as_of))
    except ValueError:
        raise InputError(Fault("as_of", 'must be a date such as 2026-03-01, or "latest"', example=str(as_of))) from None
