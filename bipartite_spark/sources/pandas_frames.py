"""A pandas DataFrame as a Spark one, the same with Arrow on or off and in any time zone."""

from __future__ import annotations

from datetime import datetime

import pandas as pd
from pandas.api.types import infer_dtype
from pyspark.sql import DataFrame, SparkSession

_KINDS = {
    "boolean": "boolean",
    "integer": "bigint",
    "decimal": "double",
    "floating": "double",
    "mixed-integer-float": "double",
    "datetime64": "timestamp",
    "datetime": "timestamp",
    "date": "date",
}


def from_pandas(spark: SparkSession, frame: pd.DataFrame) -> DataFrame:
    """The columns and any named index. NaN, None and NaT all mean a missing value, as they do to pandas."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = (frame.reset_index(levels) if levels else frame).reset_index(drop=True)
    columns = [_column(frame.iloc[:, position]) for position in range(frame.shape[1])]
    plain = pd.DataFrame({f"c{position}": values for position, (values, _) in enumerate(columns)})
    carried = {"timestamp": "string", "date": "string", "float": "double"}
    schema = ", ".join(f"c{position} {carried.get(kind, kind)}" for position, (_, kind) in enumerate(columns))
    rows = spark.createDataFrame(plain if len(plain) else [], schema)
    typed = rows.selectExpr(*(f"cast(c{position} as {kind})" for position, (_, kind) in enumerate(columns)))
    return typed.toDF(*map(str, frame.columns))


def _column(values: pd.Series) -> tuple[pd.Series, str]:
    """Values that Spark takes without guessing, and their type."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    present = values.dropna()
    kind = "float" if str(values.dtype).lower() == "float32" else _KINDS.get(infer_dtype(present), "string")
    if kind == "bigint" and len(present) and not -(2**63) <= int(present.min()) <= int(present.max()) < 2**63:
        kind = "string"
    if kind == "timestamp":
        present = present.astype(object).map(_instant)
    convert = {"boolean": bool, "bigint": int, "double": float, "float": float}.get(kind, str)
    result = pd.Series([None] * len(values), dtype=object)
    result[present.index] = pd.Series([convert(value) for value in present], index=present.index, dtype=object)
    return result, kind


def _instant(moment: datetime) -> str:
    return moment.isoformat() + ("" if moment.tzinfo else "Z")
