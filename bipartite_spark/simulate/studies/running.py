"""`bipartite study`: simulate many experiments with a known truth, and score the estimators on them."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from pyspark.sql import SparkSession

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.settings.values import is_uri
from bipartite_spark.simulate.studies.cases import DRAW_COLUMNS, STUDIES
from bipartite_spark.simulate.studies.draws import complete
from bipartite_spark.spark.session import explaining_engine_errors, session_for_output
from bipartite_spark.storage.delta import table_at
from bipartite_spark.storage.ownership import foreign_contents
from bipartite_spark.storage.reports import report_path, write_text


def run_study(
    kind: str,
    spark: SparkSession,
    out: str | Path,
    draws: int | None = None,
    progress: Callable[[str], None] = lambda _: None,
) -> Path | str:
    """Fill the Delta table OUT/draws, and write OUT/reports/KIND.html. Returns that page's path, or its URI.

    `draws` is the number for each setting of the study. Draws that the table has already are not computed again.
    """
    faults = []
    if kind not in STUDIES:
        faults.append(Fault("study", f"there is none called {kind!r}", f"Choose one of {', '.join(STUDIES)}."))
    if draws is not None and draws < 2:
        faults.append(Fault("draws", "must be at least 2"))
    folder = str(out).rstrip("/") if is_uri(str(out)) else str(Path(out).resolve())
    if Path(folder).is_file():
        faults.append(Fault("out", "is a file", "Name a folder.", example=folder))
    if faults:
        raise InputError(faults)

    cases = STUDIES[kind]
    wanted = {case.name: draws or case.draws for case in cases}
    spark = session_for_output(folder, spark)
    table = table_at(spark, f"{folder}/draws", ("study",))
    with explaining_engine_errors(spark):
        if faults := list(foreign_contents(table, f"{folder}/draws", ["study", "package_version", *DRAW_COLUMNS])):
            raise InputError(faults)
        rows = complete(table, kind, cases, wanted, progress)
    from bipartite_spark.simulate.studies.pages import study_page

    page = report_path(folder, kind, None)
    write_text(page, study_page(kind, cases, rows))
    return page if is_uri(page) else Path(page)
