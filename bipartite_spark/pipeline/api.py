"""The functions that the package's root offers."""

from __future__ import annotations

import os
from collections.abc import Mapping
from datetime import date, datetime
from typing import Any, Literal

from pydantic import ValidationError
from pyspark.sql import SparkSession

from bipartite_spark.errors import BipartiteError, Fault, InputError
from bipartite_spark.pipeline.running import advance, open_run
from bipartite_spark.pipeline.stages import PartialRun
from bipartite_spark.result import Result
from bipartite_spark.settings import Settings
from bipartite_spark.settings.loading import load_settings
from bipartite_spark.settings.model import CatalogOutput
from bipartite_spark.settings.values import absolute
from bipartite_spark.spark.session import explaining_engine_errors, session_for, session_for_output
from bipartite_spark.storage import run_lookup
from bipartite_spark.storage.store import Store

Conf = str | os.PathLike[str] | Mapping[str, Any] | Settings


def run(conf: Conf, spark: SparkSession | None = None, *, run_id: str | None = None) -> Result:
    """Run a whole analysis, from a settings file, a dict or `Settings`. Any source may be a DataFrame.

    Without `spark`, the active session is used, or the package starts one on the `engine` of the settings. Without
    `output`, nothing is stored.
    """
    result = advance(_begin(conf, spark, run_id))
    assert result is not None
    return result


def build_edges(conf: Conf, spark: SparkSession | None = None, *, run_id: str | None = None) -> PartialRun:
    """Step 1: begin a run and read the sources. It then has `.edges`, `.diversion_units` and `.outcomes`."""
    work = _begin(conf, spark, run_id)
    advance(work, ["edges"])
    return work


def build_units(work: PartialRun) -> PartialRun:
    """Step 2: find each outcome unit's exposure and adjusters. The run then has `.units`."""
    advance(_partial(work), ["units"])
    return work


def fit_gps(work: PartialRun) -> PartialRun:
    """Step 3: fit the models of exposure. The run then has `.gps`."""
    advance(_partial(work), ["gps"])
    return work


def estimate(work: PartialRun) -> Result:
    """Step 4: estimate the effects and, with an `output`, commit the run."""
    result = advance(_partial(work), ["estimates"])
    assert result is not None
    return result


def load(
    output: str | os.PathLike[str] | Mapping[str, str] | CatalogOutput,
    name: str,
    as_of: date | str | None = None,
    spark: SparkSession | None = None,
) -> Result:
    """The stored result of an analysis. `as_of` is its date, "latest", or None if it has no date."""
    place, day = _output(output), _day(as_of)
    session = session_for_output(place, spark)
    with explaining_engine_errors(session):
        return Result(run_lookup.current_run(Store(session, place), name, day))


def _begin(conf: Conf, spark: SparkSession | None, label: str | None) -> PartialRun:
    settings = load_settings(conf)
    return open_run(settings, session_for(settings, spark), label=label)


def _partial(work: PartialRun) -> PartialRun:
    if not isinstance(work, PartialRun):
        raise BipartiteError(f"This step takes what the step before it returned, not a {type(work).__name__}.")
    return work


def _output(output: str | os.PathLike[str] | Mapping[str, str] | CatalogOutput) -> str | CatalogOutput:
    if isinstance(output, str | os.PathLike):
        return absolute(os.fspath(output))
    try:
        return CatalogOutput.model_validate(output)
    except ValidationError:
        raise InputError(Fault("output", "must be a folder, a URI or {schema: catalog.schema, files: DIR}")) from None


def _day(as_of: date | str | None) -> date | Literal["latest"] | None:
    if as_of is None:
        return None
    if as_of == "latest":
        return "latest"
    try:
        return as_of.date() if isinstance(as_of, datetime) else date.fromisoformat(str(as_of))
    except ValueError:
        raise InputError(Fault("as_of", 'must be a date such as 2026-03-01, or "latest"', example=str(as_of))) from None
