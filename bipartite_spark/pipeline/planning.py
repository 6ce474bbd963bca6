"""Before an experiment: compare the designs, and draw the assignment."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import replace

from pyspark.sql import DataFrame, SparkSession

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.pipeline.api import Conf
from bipartite_spark.pipeline.checking import all_faults_together
from bipartite_spark.pipeline.running import Progress
from bipartite_spark.planning.comparison import plan_rows, power_curves
from bipartite_spark.planning.result import PlanResult
from bipartite_spark.planning.tasks import draw_assignment, evaluate_designs, with_everyone_in_the_test
from bipartite_spark.settings import Settings
from bipartite_spark.settings.analysis import PlanSettings, Schedule
from bipartite_spark.settings.loading import load_settings
from bipartite_spark.settings.messages import nearest
from bipartite_spark.sources.validation import Validator
from bipartite_spark.spark.operations import can_checkpoint, checkpointed
from bipartite_spark.spark.session import explaining_engine_errors, session_for
from bipartite_spark.stages.edges.stage import read_inputs
from bipartite_spark.stages.inputs import Inputs, Materialize, UnitTable
from bipartite_spark.stages.units.stage import build_units
from bipartite_spark.stats.options import Options
from bipartite_spark.storage import partitions
from bipartite_spark.storage.frames import own_columns
from bipartite_spark.storage.reports import report_path, write_text
from bipartite_spark.storage.store import Store


def plan(conf: Conf, spark: SparkSession | None = None) -> PlanResult:
    """Work out what each design could detect, from the `edges` and `outcomes` of a time before the test.

    With an `output`, the figures are stored in the table `plans`, and drawn as a page.

    Args:
        conf: The path of a settings file, a dict with the same keys, or `Settings`. Any source may be a DataFrame.
        spark: The session to use. By default the active one, or else a new one on the settings' `engine`.

    Returns:
        The detectable effect and power of each design, and the one to use.

    Raises:
        InputError: If the settings or the data are bad.

    Example:
        ```python
        planned = bp.plan("plan.yaml")
        print(planned.recommended)
        ```
    """
    settings = load_settings(conf, purpose="plan")
    return make_plan(settings, session_for(settings, spark))


def assign(conf: Conf, spark: SparkSession | None = None) -> DataFrame:
    """Draw which diversion units are treated. The same data and `inference.seed` give the same draw.

    The design is `plan.design`, or else the only one in `plan.designs`, or else the one that a stored plan recommends.
    With an `output`, the draw is stored in the table `assignments`, and never replaced by a different one.

    Args:
        conf: The path of a settings file, a dict with the same keys, or `Settings`. Any source may be a DataFrame.
        spark: The session to use. By default the active one, or else a new one on the settings' `engine`.

    Returns:
        One row for each diversion unit, with its `treatment` and `probability`.

    Raises:
        InputError: If the settings or the data are bad, or the name already has a different assignment.

    Example:
        ```python
        treated = bp.assign("plan.yaml").where("treatment = 1")
        ```
    """
    settings = load_settings(conf, purpose="plan")
    return make_assignment(settings, session_for(settings, spark))


def make_plan(settings: Settings, spark: SparkSession, progress: Progress = nullcontext) -> PlanResult:
    """`plan`, for settings that are loaded and a session that is chosen. `progress` spans each step."""
    asked = settings.plan or PlanSettings()
    metrics = [name for block in settings.outcome_blocks.values() for name in block.metrics]
    primary = settings.decision.primary if settings.decision else metrics[0]
    if primary not in metrics:
        raise InputError(Fault("decision.primary", f"`{primary}` is not a metric", nearest(primary, metrics)))
    store = _store(settings, spark, "plans")
    with progress("units"), explaining_engine_errors(spark):
        _, units = _earlier_data(settings, spark, asked, _materializer(spark))
    with progress("plan"):
        appraisals = evaluate_designs(units, asked, _last_look(settings))
    warnings = tuple(str(check["message"]) for check in units.layout.checks if check["verdict"] in ("warn", "fail"))
    rows, curves = plan_rows(appraisals, asked, primary), power_curves(appraisals, asked)
    result = PlanResult(settings.name, asked, primary, rows, curves, warnings, settings.realized_edges is not None)
    if store is None:
        return result
    with progress("report"), explaining_engine_errors(spark):
        store.overwrite("plans", rows, settings.name, settings.as_of)
        path = report_path(store.files, settings.name, settings.as_of).removesuffix("html") + "plan.html"
        write_text(path, result.to_html())
    return replace(result, report_path=path)


def make_assignment(settings: Settings, spark: SparkSession, progress: Progress = nullcontext) -> DataFrame:
    """`assign`, for settings that are loaded and a session that is chosen. `progress` spans each step."""
    asked = settings.plan or PlanSettings()
    store = _store(settings, spark, "assignments")
    with explaining_engine_errors(spark):
        design = _chosen_design(settings, asked, store)
        with progress("units"):
            materialize = _materializer(spark)
            inputs, units = _earlier_data(settings, spark, asked, materialize)
        with progress("assign"):
            rows = draw_assignment(inputs.diversion_units, units, design, asked, settings.inference.seed)
            drawn = materialize("assignments", rows)
            return drawn if store is None else own_columns("assignments", _stored_once(drawn, settings, store))


def _store(settings: Settings, spark: SparkSession, table: str) -> Store | None:
    """The output, if there is one, once it is known that the table can be written there."""
    if settings.output is None:
        return None
    store = Store(spark, settings.output)
    with explaining_engine_errors(spark):
        store.require_own([table], settings.source_paths)
    return store


def _materializer(spark: SparkSession) -> Materialize:
    """A plan is not a run, and stores no `edges` or `units`. A session that cannot hold them computes them anew."""
    return (lambda _, rows: checkpointed(rows)) if can_checkpoint(spark) else (lambda _, rows: rows)


def _earlier_data(
    settings: Settings, spark: SparkSession, asked: PlanSettings, materialize: Materialize
) -> tuple[Inputs, UnitTable]:
    """The outcome units as the analysis will count them. A file shared with `run` may name an assignment to come."""
    if settings.has_periods:
        raise InputError(Fault("outcomes.period", "cannot be used to plan an experiment", "Plan on one window."))
    settings = settings.model_copy(update={"assignment": None, "quantile_strata": None})
    with all_faults_together(settings, spark):
        inputs = with_everyone_in_the_test(read_inputs(settings, spark, materialize, Validator()), asked)
        inputs = replace(inputs, diversion_units=materialize("diversion_units", inputs.diversion_units))
        return inputs, build_units(inputs, settings, materialize, Validator())


def _last_look(settings: Settings) -> Options:
    """Given `inference.looks`, the look that may spend most: the last of a list, or the first of a schedule."""
    looks = settings.inference.looks
    day = looks.first if isinstance(looks, Schedule) else max(looks or (), default=None)
    return Options(("erl",), inference=settings.inference, as_of=day, curves=False, checks=False)


def _chosen_design(settings: Settings, asked: PlanSettings, store: Store | None) -> str:
    if asked.design is not None:
        return asked.design
    if len(asked.designs) == 1:
        return asked.designs[0]
    if store is not None:
        stored = store.collect("plans", partitions.partition(settings.name, settings.as_of))
        if stored.recommended.any():
            return stored.design[stored.recommended].iloc[0]
    remedy = "Set it to bernoulli, block or cluster, or run `bipartite plan` first."
    raise InputError(Fault("plan.design", "is needed, since no stored plan recommends a design", remedy))


def _stored_once(drawn: DataFrame, settings: Settings, store: Store) -> DataFrame:
    stored = store.read("assignments", partitions.named(settings.name))
    if stored is None or stored.isEmpty():
        return store.overwrite("assignments", drawn, settings.name, settings.as_of)
    rows = own_columns("assignments", stored)
    changed = drawn.exceptAll(rows).union(rows.exceptAll(drawn)).select("diversion_unit").distinct().count()
    if changed:
        problem = f"{settings.name!r} already has an assignment, and this one differs for {changed:,} diversion units"
        remedy = "It may be in use, so it is kept. Give a new experiment a new name, and a new inference.seed."
        raise InputError(Fault("name", problem, remedy))
    return stored
