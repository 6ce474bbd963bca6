"""Delimited text, through Spark's own reader, in the dialect that each file's head shows."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import reduce

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StringType, StructField, StructType

from bipartite_spark.settings.limits import LIMITS
from bipartite_spark.sources.cells import literal, trimmed
from bipartite_spark.sources.columns import Cell, Table, stored_name
from bipartite_spark.sources.dialect import WINDOWS_1252, Dialect, Row, UnreadableText, detect
from bipartite_spark.sources.files import LONG_LINE_REMEDY, File, SourceFiles, describe, literal_paths
from bipartite_spark.sources.gate import Rule
from bipartite_spark.sources.spelling import BLANKS, spellings
from bipartite_spark.sources.text_options import SPARK_ENCODINGS, TextOptions

HEADS_READ = 12
_MALFORMED, _OTHER_HEADER, _LINE = "_bipartite_malformed", "_bipartite_other_header", "_bipartite_line"

_Key = tuple[str, int]
"""A column across files: its name in lower case, and which of the columns of that name it is."""


def read_delimited(origin: SourceFiles, files: Sequence[File], stated: TextOptions) -> Table:
    groups, samples = _group_by_dialect(origin, files, stated)
    first = next(iter(groups))
    names = dict(zip(_keys(first.names), first.names, strict=True))
    names = {key: name for key, name in names.items() if name}
    for dialect, group in groups.items():
        if differing := {key for key in _keys(dialect.names) if key[0]} ^ set(names):
            problem = f"{group[0].shown} and {groups[first][0].shown} do not both have the column `{min(differing)[0]}`"
            raise origin.refuse(problem, "Give every file the same header, or choose the files with a glob.")
    partitions = {key: values for key, values in origin.partitions(files).items() if (key.lower(), 0) not in names}
    found = spellings(
        [*(samples[key] for key in names), *partitions.values()], stated, {dialect.delimiter for dialect in groups}
    )
    columns = [
        Cell(name, stored_name(position), "string", found[position])
        for position, name in enumerate([*names.values(), *partitions])
    ]
    parts = [_read(origin, group, dialect, stated, list(names), list(partitions)) for dialect, group in groups.items()]
    malformed = Rule(
        origin.where,
        f"has rows without the header's {len(first.names)} fields",
        "Quote each field that holds the delimiter. If fields hold line breaks, set options: {multiLine: true}.",
        F.col(_MALFORMED).isNotNull(),
        F.col(_MALFORMED),
    )
    reordered = Rule(
        origin.where,
        "has a header with its columns in another order, below the first or in a later file",
        "Give all the rows the same order of columns.",
        F.col(_OTHER_HEADER),
        F.col(_LINE),
    )
    rules = [malformed, reordered, *line_rules(_LINE, origin.where, stated)]
    return Table.of(reduce(lambda left, right: left.union(right), parts), columns, describe(files), rules)


def line_rules(line: str, where: str, stated: TextOptions) -> list[Rule]:
    """The rules for the lines of any text file."""
    limit, start = LIMITS["bytes in a line"], F.expr(f"left({line}, 200)")
    problem = f"has lines past the limit of {limit:,} bytes in a line"
    rules = [Rule(where, problem, LONG_LINE_REMEDY, F.expr(f"octet_length({line}) > {limit}"), start)]
    if not stated.encoding:
        # Spark puts U+FFFD for such bytes, which would make one id of two.
        remedy = "Save the file as UTF-8, or state its encoding: options: {encoding: windows-1252}."
        broken = F.expr(f"contains({line}, {literal(chr(0xFFFD))})")
        rules.append(Rule(where, "has bytes that are not UTF-8", remedy, broken, start))
    return rules


def decoded(cell: str, encoding: str) -> str:
    """SQL for a cell that Spark read in the nearest encoding that it has."""
    if encoding != "cp1252":
        return cell
    return f"translate({cell}, {literal(''.join(map(chr, WINDOWS_1252)))}, {literal(''.join(WINDOWS_1252.values()))})"


def _keys(names: Row) -> list[_Key]:
    seen: Counter[str] = Counter()
    keys = []
    for name in map(str.lower, names):
        keys.append((name, seen[name]))
        seen[name] += 1
    return keys


def _group_by_dialect(
    origin: SourceFiles, files: Sequence[File], stated: TextOptions
) -> tuple[dict[Dialect, list[File]], dict[_Key, list[str]]]:
    """The files of each dialect, and the values that their heads hold in each column."""
    groups: dict[Dialect, list[File]] = defaultdict(list)
    samples: dict[_Key, list[str]] = defaultdict(list)
    by_first_line: dict[bytes, Dialect] = {}
    for position, file in enumerate(files):
        if position >= HEADS_READ and groups:
            # A remote head costs a Spark job, so these are left to the rule on headers.
            known = by_first_line.get(origin.head(file, 1).data) if file.is_local else next(iter(groups))
            if known:
                groups[known].append(file)
                continue
        head = origin.head(file)
        try:
            detected = detect(head, stated)
        except UnreadableText as error:
            raise origin.refuse(f"{file.shown} {error.args[0]}", error.args[1]) from None
        if detected:
            dialect, rows = detected
            groups[dialect].append(file)
            if len(dialect.skipped) == 1 and head.data[:1] not in b"\r\n":
                by_first_line[head.data[: head.data.find(b"\n") + 1]] = dialect
            whole_rows = (row for row in rows if len(row) == len(dialect.names))
            for key, values in zip(_keys(dialect.names), zip(*whole_rows, strict=True), strict=False):
                samples[key] += values[: None if position == 0 else 2000]
    if not groups:
        raise origin.refuse(f"{files[0].shown} holds only blank lines")
    return groups, samples


def _read(
    origin: SourceFiles,
    files: list[File],
    dialect: Dialect,
    stated: TextOptions,
    keys: list[_Key],
    partitions: list[str],
) -> DataFrame:
    """The files' rows, with the columns in the order of `keys`."""
    fields = [f"_bipartite_field_{position}" for position in range(len(dialect.names))]
    folders = [f"_bipartite_folder_{position}" for position in range(len(partitions))]
    schema = StructType([StructField(name, StringType()) for name in (*fields, _MALFORMED, *partitions)])
    rows = origin.reader(files).csv(
        literal_paths(files),
        schema=schema,
        sep=dialect.delimiter.replace("\\", "\\\\"),
        quote=dialect.quote,
        escape=dialect.escape or '"',
        encoding=SPARK_ENCODINGS[dialect.encoding],
        multiLine=dialect.multiline,
        nullValue=stated.null_value,
        ignoreLeadingWhiteSpace=True,
        ignoreTrailingWhiteSpace=True,
        columnNameOfCorruptRecord=_MALFORMED,
    )
    rows = rows.select(*fields, _MALFORMED, *("`" + name.replace("`", "``") + "`" for name in partitions))
    cells = [decoded(name, dialect.encoding) for name in fields]
    # Spark counts a row's fields only if all of them are read, which this filter sees to.
    punctuation = literal(BLANKS + dialect.delimiter + dialect.quote)
    blank = f"{_equals(cells, ())} and coalesce(btrim({_MALFORMED}, {punctuation}), '') = ''"
    unwanted = [blank, *(_equals(cells, row) for row in dialect.skipped)]
    by_key = dict(zip(_keys(dialect.names), cells, strict=True))
    header = ", ".join(literal(name.lower()) for name in dialect.names if name)
    other_header = " and ".join(f"lower({by_key[key]}) in ({header})" for key in keys) if keys[1:] else "false"
    values = [*(by_key[key] for key in keys), *folders]
    return (
        rows.toDF(*fields, _MALFORMED, *folders)
        .where(f"case when {' then false when '.join(unwanted)} then false else true end")
        .selectExpr(
            *(f"{value} as {stored_name(position)}" for position, value in enumerate(values)),
            f"left({_MALFORMED}, 200) as {_MALFORMED}",
            f"{other_header} as {_OTHER_HEADER}",
            f"concat_ws({literal(dialect.delimiter)}, {', '.join(cells)}) as {_LINE}",
        )
    )


def _equals(cells: list[str], row: Row) -> str:
    """Spark cannot skip lines by number, so headers and titles are known by what they hold, wherever they are."""
    expected = (row + ("",) * len(cells))[: len(cells)]
    return " and ".join(
        f"{trimmed(cell)} <=> {literal(value) if value else 'null'}"
        for cell, value in zip(cells, expected, strict=True)
    )
