"""The commands `plan` and `assign`."""

from __future__ import annotations

import click

from bipartite_spark.cli.analysis import print_json
from bipartite_spark.cli.job import job, settings_options


@click.command(short_help="Before a test: what each design could detect.")
@settings_options
@click.option("--json", "as_json", is_flag=True, help="Print the rows of `plans` as one JSON array.")
def plan(conf: str, overrides: tuple[str, ...], as_json: bool) -> None:
    """Compare designs on the earlier edges and outcomes that CONF describes, and recommend one.

    \b
    Example:
      bipartite plan my_plan.yaml --set plan.lift=0.03
    """
    with job(as_json) as work:
        settings = work.settings(conf, overrides, "plan")
        spark = work.spark()
        from bipartite_spark.pipeline.planning import make_plan

        result = make_plan(settings, spark, work.step)
        if as_json:
            print_json(result.plans)
        else:
            work.out.print(f"\n{result}\n\nPower curves: {work.redact(str(result.report_path))}", soft_wrap=True)


@click.command(short_help="Draw the assignment of a design.")
@settings_options
def assign(conf: str, overrides: tuple[str, ...]) -> None:
    """Draw plan.design, or else the design that `bipartite plan` recommended, into the table `assignments`.

    \b
    Example:
      bipartite assign my_plan.yaml --set plan.design=cluster --set inference.seed=20260301
    """
    with job() as work:
        settings = work.settings(conf, overrides, "plan")
        spark = work.spark()
        import yaml

        from bipartite_spark.pipeline.planning import make_assignment
        from bipartite_spark.storage.partitions import named, sql

        counts = ("first(design)", "count(*)", "sum(treatment)")
        design, units, treated = make_assignment(settings, spark, work.step).selectExpr(*counts).collect()[0]
        output = settings.output
        assert output is not None
        source = f"{output}/assignments" if isinstance(output, str) else {"table": f"{output.schema_name}.assignments"}
        columns = ["diversion_unit", "treatment", "probability", *([design] if design != "bernoulli" else [])]
        block = {"source": source, "where": sql(named(settings.name)), **{column: column for column in columns}}
        advice = yaml.safe_dump({"assignment": {**block, "unlisted": "outside"}}, sort_keys=False, allow_unicode=True)
        message = f"The design `{design}` treats {treated:,} of {units:,} diversion units. Analyse the test with:"
        work.out.print(f"\n{message}\n\n{work.redact(advice)}", soft_wrap=True)
