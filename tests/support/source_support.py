"""Saves files and reads them as sources."""

from types import SimpleNamespace

import pytest

from bipartite_spark.settings.inputs import Source
from bipartite_spark.sources.reading import read_source
from bipartite_spark.sources.validation import Validator

BOTH_WAYS = pytest.mark.parametrize("by_uri", [False, pytest.param(True, marks=pytest.mark.only_on("spark"))])


class _OnlyALocalDisk:
    """In place of a session: it names its master and its default file system, and any other use fails."""

    conf = SimpleNamespace(get=lambda *_: "local[1]")

    def sql(self, _):
        return SimpleNamespace(collect=lambda: [("fs.defaultFS", "file:///")])


def read(spark, source, wanted=None):
    """The source as a table, with the `wanted` columns or else all."""
    return read_source(
        spark or _OnlyALocalDisk(), Source.model_validate(source), "edges.source", wanted and set(wanted).__contains__
    )


def at(path, by_uri, **options):
    """A source for a local path or, `by_uri`, for the same through a mount table that only Hadoop knows."""
    if not by_uri:
        return {"path": path, "options": options}
    top = path.parts[1]
    return {
        "path": f"viewfs://store{path}",
        "options": {f"fs.viewfs.mounttable.store.link./{top}": f"file:///{top}", **options},
    }


def saved(folder, name, content):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    if hasattr(content, "to_parquet"):
        content.to_parquet(path, index=False)
    else:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def saved_as(folder, name, frame):
    """A pandas frame in the format that the name ends with."""
    if name.endswith(".csv"):
        return saved(folder, name, frame.to_csv(index=False))
    return saved(folder, name, frame.to_json(orient="records", lines=True) if name.endswith(".jsonl") else frame)


def checked(table, *fields):
    """The fields' values in every row, lazily, behind all the rules."""
    rows = Validator().check(table.frame, [*table.rules, *(rule for field in fields for rule in field.rules)])
    return rows.select(*(field.value.alias(f"_{position}") for position, field in enumerate(fields)))


def spend_by_buyer(table):
    rows = checked(table, table.identifier("buyer", "id"), table.number("spend", "metric")).collect()
    return sorted(map(tuple, rows))


def faults(table, *fields):
    validator = Validator(counting=True)
    validator.check(table.frame, [*table.rules, *(rule for field in fields for rule in field.rules)])
    return validator.faults()
