"""The commands `demo` and `study`, which need no data of the user's."""

from __future__ import annotations

from pathlib import Path

import click

from bipartite_spark.cli.analysis import show
from bipartite_spark.cli.job import job

DEMOS = ("experiment", "shop", "events", "grocer", "reviews", "dynamic")
"""As in `simulate.demos.writing`, which would load NumPy for `--help`."""


@click.command(short_help="Write example logs, run them, and compare with the truth.")
@click.argument("name", type=click.Choice(DEMOS), default="experiment")
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Where the logs, config.yaml and the results go.  [default: out/demo-NAME]",
)
def demo(name: str, out: Path | None) -> None:
    """Write example logs and DIR/config.yaml, run it, and print the estimates beside the truth.

    \b
    Examples:
      bipartite demo
      bipartite demo events --out my_demo
    """
    with job() as work:
        from bipartite_spark.simulate.demos.writing import write_demo

        example = write_demo(name, out or Path("out", f"demo-{name}"))
        settings = work.settings(str(example.config))
        spark = work.spark()
        from bipartite_spark.pipeline.running import advance, open_run

        result = advance(open_run(settings, spark), progress=work.step)
        assert result is not None
        work.out.print(f"\n{example.story}")
        show(work, result, example.truth)
        work.out.print(f"Settings: {example.config}", soft_wrap=True)


@click.command(short_help="Simulate data with a known truth, and score the estimators.")
@click.argument("kind", type=click.Choice(["static", "dynamic", "coverage"]))
@click.option("--out", metavar="DIR", help="Where the tables and the report go.  [default: out/study-KIND]")
@click.option("--draws", type=click.IntRange(min=2), metavar="N", help="Data sets to simulate for each setting.")
def study(kind: str, out: str | None, draws: int | None) -> None:
    """Simulate many data sets with a known truth, and report how each estimator does.

    \b
    Examples:
      bipartite study static
      bipartite study coverage --draws 200 --out my_study
    """
    with job() as work:
        from bipartite_spark.settings.values import absolute

        folder = absolute(out or f"out/study-{kind}")
        spark = work.spark(folder)
        from bipartite_spark.simulate.studies.running import run_study

        click.echo(run_study(kind, spark, folder, draws, work.say))
