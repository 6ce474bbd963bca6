"""The commands on a whole output: `list` and `clean`."""

from __future__ import annotations

import click
from rich.filesize import decimal

from bipartite_spark.cli.job import job, settings_options


@click.command("list", short_help="List the analyses in an output.")
@click.argument("output")
@click.option("--schema", metavar="CATALOG.SCHEMA", help="Where the tables are, if OUTPUT holds only the reports.")
def list_analyses(output: str, schema: str | None) -> None:
    """List the analyses in the folder or URI OUTPUT, each with its latest date, headline and decision.

    OUTPUT/reports/index.html shows the same, with a link to each report.

    \b
    Example:
      bipartite list out/experiments
    """
    with job() as work:
        from bipartite_spark.settings.fields import checked_output

        place = checked_output(output if schema is None else {"schema": schema, "files": output})
        spark = work.spark(place)
        from bipartite_spark.pipeline import listing
        from bipartite_spark.spark.session import explaining_engine_errors
        from bipartite_spark.storage.store import Store
        from bipartite_spark.terminal import listing_view

        with explaining_engine_errors(spark):
            work.out.print(listing_view(listing.list_analyses(Store(spark, place))))


@click.command(short_help="Free the space of deleted runs.")
@settings_options
def clean(conf: str, overrides: tuple[str, ...]) -> None:
    """Delete the files of deleted runs from the output of CONF, and compact its small tables.

    No result changes, and it is safe beside a running job. It cleans every analysis in that output.

    \b
    Example:
      bipartite clean my_test.yaml
    """
    with job() as work:
        settings = work.settings(conf, overrides)
        assert settings.output is not None
        spark = work.spark()
        from bipartite_spark.pipeline import cleaning

        with work.step("clean"):
            freed = cleaning.clean(settings.output, spark)
        sizes = [size for size in freed.values() if size is not None]
        work.out.print(f"Cleaned {len(freed)} tables" + (f", and freed {decimal(sum(sizes))}." if sizes else "."))
