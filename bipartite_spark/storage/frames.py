"""Small stored tables, between pandas and the engine.

A result has the same columns and types whether it was just computed or was read back from Delta. Each function takes
`table`, a name in `tables.COLUMNS`.
"""

from __future__ import annotations

from collections.abc import Callable
from datetime import date
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from bipartite_spark.tables import COLUMNS, RUN_COLUMNS, schema

_PYTHON_TYPES: dict[str, Callable[[Any], Any]] = {
    "string": str,
    "double": float,
    "int": int,
    "bigint": int,
    "boolean": bool,
}


def no_rows(spark: SparkSession, table: str) -> DataFrame:
    """The table's own columns, with no rows."""
    nulls = [f"CAST(NULL AS {kind}) AS `{column}`" for column, kind in COLUMNS[table].items()]
    return spark.range(0, 0, 1, 1).selectExpr(*nulls)


def own_columns(table: str, rows: DataFrame) -> DataFrame:
    """Exactly the table's own columns, in its order and with its types."""
    return rows.selectExpr(*(f"CAST(`{column}` AS {kind}) AS `{column}`" for column, kind in COLUMNS[table].items()))


def with_newer_columns(table: str, rows: DataFrame) -> DataFrame:
    """Stored rows, with nulls for the columns that the version which made their table did not have."""
    stored = set(rows.columns)
    lacking = [f"CAST(NULL AS {kind}) AS `{name}`" for name, kind in COLUMNS[table].items() if name not in stored]
    return rows.selectExpr("*", *lacking) if lacking else rows


def to_spark(spark: SparkSession, table: str, rows: pd.DataFrame) -> DataFrame:
    """The table's own columns in one partition, which keeps their order. NaN becomes null."""
    if rows.empty:
        return no_rows(spark, table)
    plain = pd.DataFrame({column: _plain(rows[column], kind) for column, kind in COLUMNS[table].items()})
    return spark.createDataFrame(plain, schema(table)).coalesce(1)


def to_pandas(table: str, rows: DataFrame | None) -> pd.DataFrame:
    """Collect stored rows. Times come as UTC, whatever the zones of the session and the process."""
    times = [column for column, kind in COLUMNS[table].items() if kind == "timestamp"]
    if rows is not None and times:
        rows = rows.withColumns({column: F.unix_micros(column) for column in times})
    frame = pd.DataFrame() if rows is None else pd.DataFrame(rows.collect(), columns=rows.columns)
    frame = frame.reindex(columns=[*RUN_COLUMNS, *COLUMNS[table]])
    for column in times:
        frame[column] = pd.to_datetime(frame[column].astype("Int64"), unit="us", utc=True)
    return _typed(table, frame)


def as_stored(table: str, rows: pd.DataFrame, name: str, as_of: date | None, run_id: str) -> pd.DataFrame:
    """Rows with the table's own columns, as they would read back from the stored table."""
    frame = rows.assign(name=name, as_of=as_of, run_id=run_id)[[*RUN_COLUMNS, *COLUMNS[table]]]
    return _typed(table, frame.reset_index(drop=True))


def _plain(values: pd.Series, kind: str) -> pd.Series:
    if kind == "timestamp":
        return values.reset_index(drop=True)
    convert = _PYTHON_TYPES.get(kind, dict)
    pairs = zip(values, values.isna(), strict=True)
    return pd.Series([None if missing else convert(value) for value, missing in pairs], dtype=object)


def _typed(table: str, frame: pd.DataFrame) -> pd.DataFrame:
    for column, kind in COLUMNS[table].items():
        if kind == "string":
            frame[column] = _plain(frame[column], kind)
        elif kind in ("int", "bigint", "double"):
            whole = kind != "double" and frame[column].notna().all()
            frame[column] = pd.to_numeric(frame[column]).astype("int64" if whole else "float64")
        elif kind == "boolean":
            frame[column] = frame[column].eq(True)
    return frame
