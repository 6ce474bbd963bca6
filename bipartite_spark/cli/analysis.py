"""The commands `run`, `check` and `report`."""

from __future__ import annotations

import json
import math
from datetime import date
from typing import TYPE_CHECKING, Any

import click

from bipartite_spark.cli.job import Job, job, settings_options
from bipartite_spark.pipeline import STAGES

if TYPE_CHECKING:
    import pandas as pd

    from bipartite_spark.result import Result
    from bipartite_spark.terminal import Truth


@click.command(short_help="Estimate the effects, store them and write the report.")
@settings_options
@click.option("--stage", type=click.Choice(STAGES), help="Run one stage. `edges` begins a run; the others continue it.")
@click.option("--run-id", metavar="ID", help="Any label for the run, such as a scheduler's own.")
@click.option("--json", "as_json", is_flag=True, help="Print the rows of `estimates` as one JSON array.")
@click.option("--strict", is_flag=True, help="Exit with 3 if a check fails. The results are still written.")
@click.option("--require-report", is_flag=True, help="Exit with 4 if the report is not written. The tables still are.")
def run(
    conf: str,
    overrides: tuple[str, ...],
    stage: str | None,
    run_id: str | None,
    as_json: bool,
    strict: bool,
    require_report: bool,
) -> None:
    """Run the analysis that the settings file CONF describes.

    \b
    Examples:
      bipartite run my_test.yaml
      bipartite run my_test.yaml --set as_of=2026-03-15 --set inference.level=0.9 --json
      bipartite run my_test.yaml --stage edges --run-id nightly-42
    """
    with job(as_json) as work:
        settings = work.settings(conf, overrides)
        if stage in (None, "edges"):
            work.check_columns()
        spark = work.spark()
        from bipartite_spark.pipeline.running import advance, open_run

        stages = STAGES if stage is None else (stage,)
        partial = open_run(settings, spark, stages[0], run_id)
        result = advance(partial, stages, work.step)
        if result is None:
            work.say(f"Run {partial.run_id} continues with --stage {STAGES[STAGES.index(stages[0]) + 1]}.")
        if as_json:
            print_json([] if result is None else result.estimates)
        elif result is not None:
            show(work, result)
        if require_report and result is not None and result.report_path is None:
            work.say("The report is missing. `bipartite report` can draw it from the stored tables.")
            raise click.exceptions.Exit(4)
        if strict and result is not None and (result.checks.verdict == "fail").any():
            work.say("A check failed.")
            raise click.exceptions.Exit(3)


@click.command(short_help="Validate the data, and say how wide the interval will be.")
@settings_options
def check(conf: str, overrides: tuple[str, ...]) -> None:
    """Validate the settings file CONF and its data, and say how wide the interval will be. Nothing is written.

    The width comes from the rows before the test, which needs no rows and no assignment yet. If it is too wide, the
    remedies are compared.

    \b
    Example:
      bipartite check my_test.yaml --set plan.lift=0.05
    """
    with job() as work:
        from bipartite_spark.settings.before_the_test import settings_to_check

        settings = settings_to_check(lambda purpose: work.settings(conf, overrides, purpose, stores=False))
        work.check_columns()
        spark = work.spark()
        from bipartite_spark.pipeline.preflight import make_check

        work.out.print(f"\n{make_check(settings, spark, work.step)}", soft_wrap=True)


@click.command(short_help="Draw the report again from the stored tables.")
@settings_options
def report(conf: str, overrides: tuple[str, ...]) -> None:
    """Draw the report of CONF again from the stored tables. The sources are not read.

    \b
    Example:
      bipartite report my_test.yaml --set as_of=2026-03-15
    """
    with job() as work:
        settings = work.settings(conf, overrides)
        spark = work.spark()
        from bipartite_spark.pipeline.running import redraw

        with work.step("report"):
            click.echo(work.redact(redraw(settings, spark)))


def show(work: Job, result: Result, truth: Truth | None = None) -> None:
    """Print a result and the place of its report. A demo also gives the `truth`, by metric and effect."""
    from bipartite_spark.terminal import result_view

    work.out.line()
    work.out.print(result_view(result.estimates, result.checks, truth, result.contrasts))
    if result.report_path:
        work.out.print(f"\nReport: {work.redact(result.report_path)}", soft_wrap=True)


def print_json(rows: pd.DataFrame | list[dict[str, Any]]) -> None:
    """Print rows as one array of strict JSON, which has null for NaN and the infinities."""
    records = rows if isinstance(rows, list) else rows.to_dict("records")
    plain = [{column: _plain(value) for column, value in record.items()} for record in records]
    click.echo(json.dumps(plain, allow_nan=False))


def _plain(value: Any) -> Any:
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value.isoformat() if isinstance(value, date) else value
