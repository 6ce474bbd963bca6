"""JSON Lines. Each line is read as a map of text, so no scan is spent on a schema and no id is rounded."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StringType, StructField, StructType

from bipartite_spark.sources.cells import literal, trimmed
from bipartite_spark.sources.columns import Cell, Table
from bipartite_spark.sources.delimited import decoded, line_rules
from bipartite_spark.sources.dialect import UnreadableText, decode
from bipartite_spark.sources.files import File, SourceFiles, describe, literal_paths
from bipartite_spark.sources.gate import Rule
from bipartite_spark.sources.spelling import BLANKS, spellings
from bipartite_spark.sources.text_options import SPARK_ENCODINGS, TextOptions

LINE, _RECORD = "_bipartite_line", "_bipartite_record"
_MOST_KEYS = 1000
_ONE_A_LINE = "Write one object on each line, as pandas does with to_json(orient='records', lines=True)."


def read_lines(origin: SourceFiles, files: Sequence[File], stated: TextOptions) -> tuple[DataFrame, list[str], bool]:
    """The lines that are not blank, with the columns of the folders; those of the head; and whether that is all."""
    head = origin.head(files[0])
    try:
        text, encoding = decode(head, stated.encoding)
    except UnreadableText as error:
        raise origin.refuse(f"{files[0].shown} {error.args[0]}", error.args[1]) from None
    folders = list(origin.partitions(files))
    schema = StructType([StructField(name, StringType()) for name in (LINE, *folders)])
    # Only the CSV reader decodes. JSON holds no raw control character, so each line is one field.
    options = {"sep": "\x01", "quote": "", "encoding": SPARK_ENCODINGS[encoding]}
    reader = origin.reader(files).options(**options, multiLine=encoding.startswith(("utf-16", "utf-32")))
    lines = reader.csv(literal_paths(files), schema=schema)
    lines = lines.withColumn(LINE, F.expr(trimmed(decoded(LINE, encoding)))).where(f"{LINE} is not null")
    first = [line.strip(BLANKS) for line in text.replace("\r", "\n").split("\n") if line.strip(BLANKS)]
    return lines, first, head.complete and len(files) == 1


def read_json(origin: SourceFiles, files: Sequence[File], stated: TextOptions) -> Table:
    lines, first, complete = read_lines(origin, files, stated)
    records = [record for record in map(_record, first) if record is not None]
    if not records or first[0].startswith("[") or first[0] == "{":
        raise origin.refuse(f"{files[0].shown} is not JSON Lines", _ONE_A_LINE)
    keys = list(dict.fromkeys(key for record in records for key in record))[:_MOST_KEYS]
    folders = origin.partitions(files)
    hidden = {name: f"_bipartite_folder_{position}" for position, name in enumerate(folders)}
    # No filter is moved below a generator. One that was would parse the line again for each key that it names.
    parsed = f"explode_outer(array(from_json({LINE}, 'map<string,string>'))) as {_RECORD}"
    stored = lines.toDF(LINE, *hidden.values()).selectExpr("*", parsed)

    def columns(values: dict[str, list[str]]) -> list[Cell]:
        # JSON's numbers have a decimal point wherever they were written.
        found = spellings(list(values.values()), stated, delimiters=",")
        places = [hidden.get(key) or f"try_element_at({_RECORD}, {literal(key)})" for key in values]
        return [Cell(key, place, "string", spelled) for key, place, spelled in zip(values, places, found, strict=True)]

    def search(key: str) -> Cell | None:
        """The scan ends at the first rows that have the key, so only a mistyped name costs a whole one."""
        values = stored.selectExpr(f"try_element_at({_RECORD}, {literal(key)}) as value").dropna().limit(100).collect()
        return columns({key: [row.value for row in values]})[0] if values else None

    # Spark would read the first of several objects on a line, and drop the others.
    several = f"contains({LINE}, '}}{{') and from_json(concat('[', {LINE}, ']'), 'array<string>') is null"
    broken = F.expr(f"{_RECORD} is null or not endswith({LINE}, '}}') or ({several})")
    malformed = Rule(
        origin.where, "has lines that are not one JSON object", _ONE_A_LINE, broken, F.substring(LINE, 1, 200)
    )
    values = {key: [_text(record[key]) for record in records if record.get(key) is not None] for key in keys}
    rules = [malformed, *line_rules(LINE, origin.where, stated)]
    table = Table.of(stored, columns(values | folders), describe(files), rules)
    table.search = None if complete and len(keys) < _MOST_KEYS else search
    return table


def _record(line: str) -> dict[str, Any] | None:
    try:
        record = json.loads(line, parse_int=str, parse_float=str, parse_constant=str)
    except (ValueError, RecursionError):
        return None
    return record if isinstance(record, dict) else None


def _text(value: Any) -> str:
    return str(type(value)() if isinstance(value, dict | list) else value).strip(BLANKS)
