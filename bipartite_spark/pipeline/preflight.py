"""`bipartite check`: whether the data is valid, and whether the test can measure anything. Nothing is written.

`checking` validates the data, and `forecasting` works out the interval's width from the rows before the test.
"""

from __future__ import annotations

import textwrap
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace

import pandas as pd
from pyspark.sql import SparkSession

from bipartite_spark.errors import InputError
from bipartite_spark.pipeline import checking
from bipartite_spark.pipeline.api import Conf
from bipartite_spark.pipeline.forecasting import forecast
from bipartite_spark.pipeline.planning import stated_design
from bipartite_spark.pipeline.rehearsals import Rehearsals
from bipartite_spark.pipeline.running import Progress
from bipartite_spark.planning import mock_assignment
from bipartite_spark.planning.forecast import Forecast
from bipartite_spark.planning.mock_assignment import Assigned
from bipartite_spark.planning.windows import day_text, start_of_test, with_outcomes
from bipartite_spark.settings import Settings
from bipartite_spark.settings.before_the_test import has_history, primary, settings_to_check
from bipartite_spark.settings.loading import load_settings
from bipartite_spark.settings.redaction import redact
from bipartite_spark.sources.sql.conditions import engine_reason
from bipartite_spark.spark.session import session_for
from bipartite_spark.stages.blocks import SourceBlocks
from bipartite_spark.stages.edges.window_checks import timing_checks
from bipartite_spark.stats.results import table_frame
from bipartite_spark.terminal import as_text, checks_view, graph_view

_OF_THE_TEST_ITSELF = ("as_of", "windows", "late_entry", "realized_graph_changed")
"""The checks that mean nothing while earlier rows stand in for the test's."""
_OF_THE_ASSIGNMENT = ("sample_ratio", "graph_changed")


@dataclass(frozen=True, repr=False, eq=False)
class CheckResult:
    """What `bipartite check` finds. It prints as the command does.

    Attributes:
        checks: The rows of the table `checks` that need no estimate.
        summaries: Those of `summaries`, which describe the graph.
        forecast: The expected widths and the remedies, with the settings of the best in `best` and `yaml`.
        pending: What the test still lacks, such as its rows or its assignment.

    Example:
        ```python
        found = bp.check("badge.yaml")
        if found.forecast.best:
            result = bp.run(found.forecast.best)
        ```
    """

    checks: pd.DataFrame
    summaries: pd.DataFrame
    forecast: Forecast
    pending: tuple[str, ...] = ()

    @property
    def widths(self) -> pd.DataFrame:
        """For each `metric`, the expected `width` of its relative interval: 0.2 is 20 points, and infinity no bound."""
        return self.forecast.widths

    @property
    def remedies(self) -> pd.DataFrame:
        """Each `remedy` that was tried, with its `width`, its `assumption` and whether it is `chosen`."""
        return self.forecast.remedies

    def __repr__(self) -> str:
        data = "The settings and the data are valid." if not self.pending else "The data so far is valid."
        if self.forecast.width == float("inf"):
            data = f"{data[:-1]}, but they will probably not measure a launch."
        parts = [as_text(graph_view(self.summaries)).rstrip(), as_text(checks_view(self.checks))]
        return "\n\n".join([*parts, textwrap.fill(" ".join([data, *self.pending]), 110), repr(self.forecast)])


def check(conf: Conf, spark: SparkSession | None = None) -> CheckResult:
    """Validate the settings and the data, and say how wide the interval will be. Nothing is written.

    The width comes from the rows before the test alone, so the test needs no rows and no assignment yet. If it is too
    wide, remedies are compared.

    Args:
        conf: The path of a settings file, a dict with the same keys, or `Settings`. Any source may be a DataFrame.
        spark: The session to use. By default the active one, or else a new one on the settings' `engine`.

    Returns:
        The checks, the graph's statistics, the expected widths and the remedies.

    Raises:
        InputError: If the settings or the data are bad.

    Example:
        ```python
        found = bp.check("badge.yaml")
        print(found)
        found.widths[["metric", "width"]]
        ```
    """
    settings = settings_to_check(lambda purpose: load_settings(conf, purpose=purpose))
    return make_check(settings, session_for(settings, spark))


def make_check(settings: Settings, spark: SparkSession, progress: Progress = nullcontext) -> CheckResult:
    """`check`, for settings that are loaded and a session that is chosen. `progress` spans each step."""
    with progress("check"):
        result, assigned = validated(settings, spark)
    is_undrawn = settings.edges is not None and assigned is None
    earlier = settings.assignment is None and not any(map(has_history, settings.outcome_blocks.values()))
    design = stated_design(settings) if is_undrawn else None
    with progress("forecast"):
        try:
            found = forecast(settings, spark, assigned=assigned, design=design, earlier=earlier)
        except Exception as error:  # The data is valid, whatever the engine makes of the rows before it.
            if isinstance(error.__context__, KeyboardInterrupt):
                raise
            found = replace(result.forecast, basis=redact(f"The rehearsal failed: {engine_reason(error)}", settings))
    return replace(result, forecast=found)


def validated(settings: Settings, spark: SparkSession) -> tuple[CheckResult, Assigned | None]:
    """The checks of the test's own data or, if it has no rows yet, of the data so far; and any assignment."""
    try:
        return _described(settings, spark)
    except InputError:
        so_far = None
        if settings.edges and (settings.is_experiment or settings.assignment is None):
            # A fault that stops this look at the data is among those that were found.
            with suppress(Exception):
                so_far = Rehearsals(spark).data_so_far(settings)
        if so_far is None:
            raise
    pending = [f"The test has no rows yet: `outcomes.window` starts on {day_text(start_of_test(settings))}."]
    unassigned = so_far.model_copy(update={"assignment": None})
    if so_far.assignment and so_far.assignment.since:
        so_far = unassigned
        pending.append("The assignment changes over time, so it is checked once the test has rows.")
    try:
        result, assigned = _described(so_far, spark)
    except InputError as error:
        if not all(fault.where in ("assignment", "assignment.source") for fault in error.faults):
            raise
        result, assigned = _described(unassigned, spark)
        pending.append(redact(f"There is no assignment yet ({error.faults[0].problem}).", settings))
    kept = result.checks[~result.checks.check.isin(_OF_THE_TEST_ITSELF)].to_dict("records")
    checks = table_frame("checks", [*timing_checks(SourceBlocks.of(settings)), *kept])
    own = result.pending if settings.assignment is None else ()
    return replace(result, checks=checks, pending=(*pending, *own)), assigned


def _described(settings: Settings, spark: SparkSession) -> tuple[CheckResult, Assigned | None]:
    """The checks and summaries, with no forecast yet. Without an assignment, every diversion unit gets a coin."""
    unknown, inputs = Forecast(primary(settings)), checking.validated_inputs(settings, spark)
    if settings.assignment or settings.edges is None:
        block = settings.assignment
        assigned = Assigned(block, inputs.diversion_units, inputs.metadata) if block else None
        return CheckResult(*checking.describe(settings, spark, inputs), unknown), assigned
    inputs = mock_assignment.with_coins(inputs, mock_assignment.stated_chances(settings))
    blocks = [block.model_copy(update={"diversion_unit": None}) for block in settings.outcome_blocks.values()]
    mocked = {"assignment": mock_assignment.stand_in(), "estimators": ("erl",), "headline": None, "decision": None}
    checks, summaries = checking.describe(with_outcomes(settings, blocks).model_copy(update=mocked), spark, inputs)
    checks = checks[~checks.check.isin([*_OF_THE_ASSIGNMENT, "realized_graph_changed"])].reset_index(drop=True)
    return CheckResult(checks, summaries, unknown, ("There is no `assignment` yet, which a run needs.",)), None
