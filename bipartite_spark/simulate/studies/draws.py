"""A study's draws: computed by Spark tasks, and stored in a Delta table so that a stopped study can go on.

`run_study` calls `complete`, and passes the rows on to be scored.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from itertools import groupby

import pandas as pd
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from bipartite_spark.simulate.studies.cases import DRAW_COLUMNS, Case
from bipartite_spark.spark.passes.pickling import Portable
from bipartite_spark.storage.delta import OutputTable
from bipartite_spark.version import __version__

_IN_A_TASK, _MOST_TASKS = 25, 1000
_FEWEST_IN_A_COMMIT, _MOST_COMMITS = 250, 8


def complete(
    table: OutputTable, study: str, cases: Sequence[Case], wanted: Mapping[str, int], progress: Callable[[str], None]
) -> pd.DataFrame:
    """Compute and store the draws that the table lacks.

    Args:
        table: The table of draws, which may not exist yet.
        study: The study's name.
        cases: Its cases.
        wanted: How many draws each case should have, by its name.
        progress: Gets a line of text at the start and after each commit.

    Returns:
        The rows of the first `wanted[name]` draws of each case, sorted.
    """
    stored = _read(table, study)
    present = set(zip(stored.case, stored.draw, strict=True))
    # In order of their numbers, so that all cases advance together.
    missing = sorted(
        (draw / wanted[case.name], place, draw)
        for place, case in enumerate(cases)
        for draw in range(wanted[case.name])
        if (case.name, draw) not in present
    )
    total = sum(wanted.values())
    progress(f"{total - len(missing):,} of {total:,} draws are stored")
    in_a_commit = max(_FEWEST_IN_A_COMMIT, -(-len(missing) // _MOST_COMMITS))
    for start in range(0, len(missing), in_a_commit):
        batch = [(place, draw) for _, place, draw in missing[start : start + in_a_commit]]
        rows = _compute(table.spark, cases, batch)
        table.append(rows, {"study": study, "package_version": __version__})
        progress(f"{total - len(missing) + start + len(batch):,} of {total:,} draws are stored")
    stored = _read(table, study) if missing else stored
    # Two studies at once may both have stored a draw. Their rows are equal.
    keys = ["case", "draw", "form", "estimator", "interval"]
    return stored[stored.draw < stored.case.map(wanted)].drop_duplicates(keys).sort_values(keys, ignore_index=True)


def _read(table: OutputTable, study: str) -> pd.DataFrame:
    """Another version's draws are left alone, since its estimators may differ."""
    rows = table.read()
    if rows is None:
        return pd.DataFrame(columns=list(DRAW_COLUMNS))
    own = (F.col("study") == study) & (F.col("package_version") == __version__)
    return rows.where(own).select(*DRAW_COLUMNS).toPandas()


def _compute(spark: SparkSession, cases: Sequence[Case], batch: Sequence[tuple[int, int]]) -> DataFrame:
    """`batch` has the place of a case and the number of a draw."""
    tasks = min(-(-len(batch) // _IN_A_TASK), _MOST_TASKS)
    rows = Portable(lambda place, draws: cases[place].rows(draws))

    def task(group):  # type: ignore[no-untyped-def]  # Spark reads type hints as a choice of UDF kind.
        own = groupby(sorted(batch[int(group["id"].iloc[0]) :: tasks]), key=lambda pair: pair[0])
        return pd.concat([rows(place, (draw for _, draw in pairs)) for place, pairs in own])

    schema = ", ".join(f"`{name}` {kind}" for name, kind in DRAW_COLUMNS.items())
    # Without a stated number of partitions Spark would merge these few rows into one.
    return spark.range(tasks).repartition(tasks, "id").groupBy("id").applyInPandas(task, schema)
