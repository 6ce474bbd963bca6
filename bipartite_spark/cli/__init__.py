"""The `bipartite` command. Spark and the numerical libraries are imported only once the settings are sound."""

from __future__ import annotations

import sys
from collections.abc import Sequence

import click

from bipartite_spark.cli.analysis import check, report, run
from bipartite_spark.cli.examples import demo, study
from bipartite_spark.cli.initialising import init
from bipartite_spark.cli.outputs import clean, list_analyses
from bipartite_spark.cli.planning import assign, plan
from bipartite_spark.version import __version__


@click.group(
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    commands=[demo, init, run, check, report, study, plan, assign, list_analyses, clean],
)
@click.version_option(__version__, prog_name="bipartite", message="%(prog)s %(version)s")
def bipartite() -> None:
    """Effects, with honest intervals, for experiments that treat one side of a marketplace and measure the other.

    \b
    Examples:
      bipartite demo                       see it work on example logs
      bipartite init orders.csv arms.csv   write settings for your files
      bipartite check my_test.yaml         validate the settings and the data
      bipartite run my_test.yaml           estimate the effects

    Exit codes: 0 for success, 2 for bad settings or data, 3 for a failed check with --strict, 4 for a missing
    report with --require-report, 1 otherwise.
    """


def main(arguments: Sequence[str] | None = None) -> None:
    """Return on success, and raise SystemExit only on failure: a Databricks task counts any exit as a failure."""
    try:
        code = bipartite.main(arguments, prog_name="bipartite", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        code = error.exit_code
    except click.Abort:
        click.echo("Interrupted.", err=True)
        code = 1
    if code:
        sys.exit(code)
