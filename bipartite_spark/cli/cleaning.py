"""The command `clean`."""

from __future__ import annotations

import click
from rich.filesize import decimal

from bipartite_spark.cli.job import job, settings_options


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
