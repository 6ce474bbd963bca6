"""Before an experiment: compare the designs, and draw the assignment."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import TypeVar

from pyspark.sql import DataFrame, SparkSession

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.pipeline.api import Conf
from bipartite_spark.pipeline.checking import all_faults_together, unstored
from bipartite_spark.pipeline.forecasting import forecast
from bipartite_spark.pipeline.lengths import compare_lengths
from bipartite_spark.pipeline.rehearsals import Rehearsals, rehearsal_options
from bipartite_spark.pipeline.running import Progress
from bipartite_spark.planning.comparison import plan_rows, power_curves
from bipartite_spark.planning.mock_assignment import with_coins
from bipartite_spark.planning.result import PlanResult
from bipartite_spark.planning.tasks import draw_assignment, evaluate_designs
from bipartite_spark.planning.windows import Staging, day_text
from bipartite_spark.settings import Settings
from bipartite_spark.settings.analysis import PlanSettings
from bipartite_spark.settings.before_the_test import has_history, primary, require_primary
from bipartite_spark.settings.loading import load_settings
from bipartite_spark.sources.validation import Validator
from bipartite_spark.spark.session import explaining_engine_errors, session_for
from bipartite_spark.stages.edges.stage import read_inputs
from bipartite_spark.stages.inputs import Inputs, Materialize, UnitTable
from bipartite_spark.stages.units.stage import build_units
from bipartite_spark.storage import partitions
from bipartite_spark.storage.frames import own_columns
from bipartite_spark.storage.reports import report_path, write_text
from bipartite_spark.storage.store import Store
from bipartite_spark.tables import TREATED

T = TypeVar("T")

_CLUSTERS_SET_ASIDE = Fault(
    "dominant_units",
    "`set_aside` cannot be planned with the design `cluster`, since the analysis would set the larger clusters aside",
    "Use `dominant_units: warn`, or another design.",
)


def plan(conf: Conf, spark: SparkSession | None = None) -> PlanResult:
    """Work out what each design could detect, from the `edges` and `outcomes` of a time before the test.

    With an `output`, the figures are stored in the table `plans`, and drawn as a page.

    Args:
        conf: The path of a settings file, a dict with the same keys, or `Settings`. Any source may be a DataFrame.
        spark: The session to use. By default the active one, or else a new one on the settings' `engine`.

    Returns:
        The detectable effect and power of each design and the one to use, the interval's expected width with any
        remedies, and what each of `plan.weeks` would detect.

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
    metric, asked = require_primary(settings), _asked(settings)
    store = _store(settings, spark, ["plans", *(["plan_lengths"] if asked.weeks else [])])
    with progress("units"), explaining_engine_errors(spark):
        staging = _staging(settings, spark)
        _, units = _earlier_data(staging.moved, spark, asked, unstored(spark))
    with progress("plan"):
        appraisals = evaluate_designs(units, asked, rehearsal_options(settings))
    warnings = tuple(str(check["message"]) for check in units.layout.checks if check["verdict"] in ("warn", "fail"))
    rows, curves = plan_rows(appraisals, asked, metric), power_curves(appraisals, asked)
    result = PlanResult(
        settings.name,
        asked,
        metric,
        rows,
        curves,
        (*_remarks(settings, asked, staging), *warnings),
        settings.realized_edges is not None,
        lower_is_better=rehearsal_options(settings).lower_is_better,
    )
    with progress("forecast"), explaining_engine_errors(spark):
        # With an assignment, the windows may be those of the test itself.
        has_dates = any(map(has_history, settings.outcome_blocks.values()))
        earlier = staging.placement is None and not (settings.assignment and has_dates)
        design, planned = result.recommended or asked.designs[0], _for_the_plan(settings, asked)
        result = replace(result, forecast=forecast(planned, spark, design=design, earlier=earlier))
        if asked.weeks:
            result = replace(result, lengths=compare_lengths(planned, Rehearsals(spark, earlier=earlier), design))
    if store is None:
        return result
    with progress("report"), explaining_engine_errors(spark):
        store.overwrite("plans", rows, settings.name, settings.as_of)
        if asked.weeks or store.read("plan_lengths", partitions.named(settings.name)) is not None:
            store.overwrite("plan_lengths", result.lengths, settings.name, settings.as_of)
        path = report_path(store.files, settings.name, settings.as_of).removesuffix("html") + "plan.html"
        write_text(path, result.to_html(), spark)
    return replace(result, report_path=path)


def make_assignment(settings: Settings, spark: SparkSession, progress: Progress = nullcontext) -> DataFrame:
    """`assign`, for settings that are loaded and a session that is chosen. `progress` spans each step."""
    asked = _asked(settings)
    store = _store(settings, spark, ["assignments"])
    with explaining_engine_errors(spark):
        design = _chosen_design(settings, store)
        if design == "cluster" and settings.dominant_units == "set_aside":
            raise InputError(_CLUSTERS_SET_ASIDE)
        with progress("units"):
            materialize, so_far = unstored(spark), _unless_bad(lambda: Rehearsals(spark).data_so_far(settings))
            # A dominant unit is assigned like any other. Only the analysis sets it aside.
            everyone = (so_far or settings).model_copy(update={"dominant_units": "warn"})
            inputs, units = _earlier_data(everyone, spark, asked, materialize)
        with progress("assign"):
            rows = draw_assignment(inputs.diversion_units, units, design, asked, settings.inference.seed)
            drawn = materialize("assignments", rows)
            return drawn if store is None else own_columns("assignments", _stored_once(drawn, settings, store))


def stated_design(settings: Settings) -> str | None:
    """`plan.design`, or else the only one in `plan.designs`, or else None."""
    asked = settings.plan or PlanSettings()
    return asked.design or (None if asked.designs[1:] else asked.designs[0])


def _asked(settings: Settings) -> PlanSettings:
    """The block `plan` with its defaults, once the other settings are known to allow a plan."""
    asked = settings.plan or PlanSettings()
    if settings.has_periods:
        raise InputError(Fault("outcomes.period", "cannot be used to plan an experiment", "Plan on one window."))
    if asked.weeks and not any(map(has_history, settings.outcome_blocks.values())):
        remedy = "Give the outcomes as events, with a `time` and a `window` that has a start."
        raise InputError(Fault("plan.weeks", "needs outcomes that can be measured over another length of time", remedy))
    if settings.dominant_units != "set_aside" or "cluster" not in asked.designs:
        return asked
    if "designs" in asked.model_fields_set:
        raise InputError(_CLUSTERS_SET_ASIDE)
    return asked.model_copy(update={"designs": tuple(name for name in asked.designs if name != "cluster")})


def _staging(settings: Settings, spark: SparkSession) -> Staging:
    """The windows as they are or, if they are those of a test that has no rows yet, moved back."""
    rehearsals = Rehearsals(spark)
    moved = _unless_bad(lambda: rehearsals.stage(settings) if rehearsals.is_still_to_come(settings) else None)
    return moved if moved and primary(settings) not in moved.left_out else Staging(settings)


def _unless_bad(look: Callable[[], T]) -> T | None:
    """The result of a first look at the data, or None if that fails. Reading it in full then finds every fault."""
    with suppress(Exception):
        return look()
    return None


def _remarks(settings: Settings, asked: PlanSettings, staging: Staging) -> Iterator[str]:
    if placement := staging.placement:
        days = f"{day_text(placement.start)} until {day_text(placement.until)}"
        yield f"The test has no rows yet, so the designs were tried on those from {days}."
        if not staging.is_whole:
            yield f"That is {staging.scale:.0%} of its length, so it may detect more than the table of designs says."
    if asked.designs != (settings.plan or asked).designs or (settings.plan is None and "cluster" not in asked.designs):
        yield "The design `cluster` is left out, since `dominant_units: set_aside` would set large clusters aside."


def _for_the_plan(settings: Settings, asked: PlanSettings) -> Settings:
    """The settings with the plan's chance of treatment, and with no word on an assignment, which plays no part."""
    given = {key: value for key, value in settings.given().items() if key != "assignment"}
    return load_settings(given | {"plan": settings.plan and asked}, purpose="plan")


def _store(settings: Settings, spark: SparkSession, tables: list[str]) -> Store | None:
    """The output, if there is one, once it is known that the tables can be written there."""
    if settings.output is None:
        return None
    store = Store(spark, settings.output)
    with explaining_engine_errors(spark):
        store.require_own(tables, settings.source_paths)
    return store


def _earlier_data(
    settings: Settings, spark: SparkSession, asked: PlanSettings, materialize: Materialize
) -> tuple[Inputs, UnitTable]:
    """The outcome units as the analysis will count them. A file shared with `run` may name an assignment to come."""
    settings = settings.model_copy(update={"assignment": None, "quantile_strata": None})
    with all_faults_together(settings, spark):
        inputs = with_coins(read_inputs(settings, spark, materialize, Validator()), {TREATED: asked.probability})
        inputs = replace(inputs, diversion_units=materialize("diversion_units", inputs.diversion_units))
        return inputs, build_units(inputs, settings, materialize, Validator())


def _chosen_design(settings: Settings, store: Store | None) -> str:
    if design := stated_design(settings):
        return design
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
