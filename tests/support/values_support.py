"""Opens small sources, and shows what their cells are read as."""

from contextlib import contextmanager
from functools import reduce

from pyspark.sql import functions as F

from bipartite_spark.settings.inputs import Source
from bipartite_spark.sources.reading import read_source
from bipartite_spark.sources.validation import Validator


def read(spark, source):
    return read_source(spark, Source.model_validate(source), "edges.source")


def saved(folder, name, content):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def faults(table, *fields):
    validator = Validator(counting=True)
    validator.check(table.frame, [*table.rules, *(rule for field in fields for rule in field.rules)])
    return validator.faults()


def each_value(table, field, value=lambda column: column):
    """Each row's value, and whether it breaks a rule."""
    broken = reduce(lambda found, rule: found | rule.broken.eqNullSafe(True), field.rules, F.lit(False))
    return [tuple(row) for row in table.frame.select(value(field.value), broken).collect()]


@contextmanager
def session_with(spark, conf):
    before = {key: spark.conf.get(key) for key in conf}
    for key, value in conf.items():
        spark.conf.set(key, value)
    try:
        yield
    finally:
        for key, value in before.items():
            spark.conf.set(key, value)
