"""The command `init`."""

from __future__ import annotations

import os
from datetime import datetime

import click

from bipartite_spark.cli.job import job
from bipartite_spark.errors import Fault, InputError


@click.command(short_help="Look at raw files, and write settings that run.")
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@click.option("--start", metavar="DATE", help="The test's first day, where the assignment does not show it.")
@click.option("--end", metavar="DATE", help="The day after its last.  [default: the end of the log]")
@click.option("--use", "answers", multiple=True, metavar="ROLE=NAME", help="Settle a guess, as in amount=net_sales.")
@click.option("--out", "conf", default="experiment.yaml", show_default=True, metavar="CONF", help="The file to write.")
def init(files: tuple[str, ...], start: str | None, end: str | None, answers: tuple[str, ...], conf: str) -> None:
    """Work out what each FILE is, choose the options from the rows before the test, and write commented settings.

    Give the event log, the assignment, and any tables of products, buyers or further events. Without an assignment
    the settings are for `plan` and `assign`. No file is overwritten.

    The roles of --use are log, outcome_unit, diversion_unit, time, amount, treatment, control, experiment and market.

    \b
    Examples:
      bipartite init orders.csv arms.csv --start 2026-03-02
      bipartite init lines.parquet products.parquet --out plans/pages.yaml
    """
    with job() as work:
        from bipartite_spark.drafting.roles import parse_answers

        said, begin, until = parse_answers(answers), _moment("--start", start), _moment("--end", end)
        name = _name(conf)
        from bipartite_spark.settings.values import is_uri

        spark = work.spark(next(filter(is_uri, files), files[0]))
        from bipartite_spark.drafting.summary import choices_text, guesses_text
        from bipartite_spark.pipeline.initialising import guess, tune, write

        with work.step("init"):
            draft, market = guess(spark, name, files, said, begin, until)
        work.out.print(f"\n{guesses_text(draft)}\n", soft_wrap=True)
        draft = tune(spark, draft, market, work.step)
        write(draft, conf)
        work.out.print(f"\n{choices_text(draft, conf)}", soft_wrap=True)


def _moment(option: str, text: str | None) -> datetime | None:
    from bipartite_spark.settings.values import parse_moment

    try:
        return None if text is None else parse_moment(text)
    except ValueError as error:
        raise InputError(Fault(option, str(error), example=text)) from None


def _name(conf: str) -> str:
    """The name of the analysis, once it is known that its file can be made."""
    from bipartite_spark.settings.values import absolute, is_uri

    path = absolute(conf)
    if os.path.lexists(path):
        raise InputError(Fault("--out", f"{conf} exists, and is never overwritten", "Give another name, or remove it."))
    folder = os.path.dirname(path)
    while not is_uri(conf) and not os.path.lexists(folder):
        folder = os.path.dirname(folder)
    if is_uri(conf) or not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
        raise InputError(Fault("--out", "is not in a folder of this machine that can be written", "Give another path."))
    return os.path.splitext(os.path.basename(path))[0].strip() or "experiment"
