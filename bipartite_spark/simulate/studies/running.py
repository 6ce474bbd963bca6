"""Runs a study from end to end: checks the arguments, completes the draws, and writes the page.

`bipartite study` and the notebook of the paper's simulations call it.
"""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from bipartite_spark.errors import Fault, InputError

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


def run_study(
    kind: str,
    spark: SparkSession,
    out: str | Path,
    draws: int | None = None,
    progress: Callable[[str], None] = lambda _: None,
) -> Path | str:
    """Simulate many experiments with a known truth, and write a page on how the estimators score.

    The draws go into the Delta table OUT/draws, and the page to OUT/reports/KIND.html. Draws that this version of the
    package has stored there already are not computed again, so a stopped study goes on.

    Args:
        kind: "static" or "dynamic" for errors over the paper's grids, or "coverage" for the coverage of intervals.
        spark: The session whose tasks compute the draws.
        out: The folder or URI for the table and the page.
        draws: How many for each of the study's cases, at least 2. By default each case's own number, from 30 to 1,000.
        progress: Gets a line of text whenever more draws are stored.

    Returns:
        The page's path, or its URI if `out` is one.

    Raises:
        InputError: If `kind` or `draws` is not valid, `out` is a file, or OUT/draws holds something else.

    Example:
        ```python
        page = bp.run_study("static", spark, "studies", draws=2, progress=print)
        ```
    """
    # Here, so that importing this package loads neither Spark nor the estimators.
    from bipartite_spark.settings.values import is_uri
    from bipartite_spark.simulate.studies.cases import DRAW_COLUMNS, STUDIES
    from bipartite_spark.simulate.studies.draws import complete
    from bipartite_spark.spark.paths import qualified
    from bipartite_spark.spark.session import explaining_engine_errors, session_for_output
    from bipartite_spark.storage.ownership import foreign_contents
    from bipartite_spark.storage.reports import report_path, write_text
    from bipartite_spark.storage.store import table_at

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
    folder = qualified(spark, folder)
    table = table_at(spark, f"{folder}/draws", ("study",))
    with explaining_engine_errors(spark):
        if faults := list(foreign_contents(table, f"{folder}/draws", ["study", "package_version", *DRAW_COLUMNS])):
            raise InputError(faults)
        rows = complete(table, kind, cases, wanted, progress)
    from bipartite_spark.simulate.studies.pages import study_page

    page = report_path(folder, kind, None)
    write_text(page, study_page(kind, cases, rows), spark)
    return page if is_uri(page) else Path(page)
