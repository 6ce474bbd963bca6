"""How a cell becomes an id, a number, a label or a time."""

from contextlib import contextmanager
from datetime import date, datetime, timezone
from decimal import Decimal
from functools import reduce

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F

from bipartite_spark.errors import InputError
from bipartite_spark.settings.inputs import Source
from bipartite_spark.sources.formats import read_source
from bipartite_spark.sources.gate import Gate

INSTANT = int(datetime(2026, 3, 1, 23, 30, tzinfo=timezone.utc).timestamp())
MIDNIGHT = int(datetime(2026, 3, 1, tzinfo=timezone.utc).timestamp())


def read(spark, source):
    return read_source(spark, Source.model_validate(source), "edges.source")


def saved(folder, name, content):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def faults(table, *fields):
    gate = Gate(counting=True)
    gate.check(table.frame, [*table.rules, *(rule for field in fields for rule in field.rules)])
    return gate.faults()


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


@pytest.mark.parametrize("ansi", ["true", "false"])
def test_a_cell_is_read_rightly_or_breaks_a_rule(spark, ansi):
    numbers = {"12.5": 12.5, " -3 ": -3, "1e3": 1000, "1,234.5": 1234.5, "1 234": 1234, "−2": -2, "TRUE": 1, ".5": 0.5}
    not_numbers = ["NaN", "inf", "-Infinity", "N/A", "1d", "1e999", "1,234", "12,5", "0x1p3", "-", "1.2.3"]
    times = dict.fromkeys(["2026-03-01", "2026/3/1", "20260301", "1 Mar 2026", "March 1, 2026"], MIDNIGHT)
    times |= dict.fromkeys(
        [
            "2026-03-01T23:30:00Z",
            "2026-03-01 23:30:00",
            "2026-03-01 23:30",
            "2026-03-01T23:30Z",
            "2026-03-02T08:30:00+09:00",
            "2026-03-01 23:30:00.000 UTC",
            "2026-03-02 00:30:00 Europe/Berlin",
            "Sun, 01 Mar 2026 23:30:00 +0000",
            "2026-03-01 11:30 PM",
            str(INSTANT),
            str(INSTANT * 1000),
            str(INSTANT * 10**9),
        ],
        INSTANT,
    )
    not_times = ["01/03/2026", "2026-02-30", "2026", "now", "23:30", "46082", "3/1/26", "2026-03-01 25:00"]
    texts = [*numbers, *not_numbers, *times, *not_times, "", " "]
    with session_with(spark, {"spark.sql.ansi.enabled": ansi, "spark.sql.session.timeZone": "Asia/Tokyo"}):
        table = read(spark, pd.DataFrame({"cell": texts}))
        as_number = dict(zip(texts, each_value(table, table.number("cell", "x")), strict=True))
        as_time = dict(zip(texts, each_value(table, table.timestamp("cell", "x"), F.unix_seconds), strict=True))
    for found, good, bad in ((as_number, numbers, not_numbers), (as_time, times, not_times)):
        expected = {text: (value, False) for text, value in good.items()} | dict.fromkeys(bad, (None, True))
        expected |= dict.fromkeys(["", " "], (None, False))
        assert {text: found[text] for text in expected} == expected


def test_typed_columns_keep_their_values_in_any_zone(spark):
    columns = {
        "seller.id": "7.0D",
        "a`b": "cast(70 as decimal(38,18))",
        "spend (USD)": "cast(0.0000004 as decimal(38,18))",
        "${x}": "true",
        "naive": "timestamp_ntz'2026-03-01 23:30:00'",
        "zoned": "timestamp'2026-03-01 23:30:00Z'",
        "day": "date'2026-03-01'",
        "millis": f"{INSTANT}000L",
    }
    with session_with(spark, {"spark.sql.session.timeZone": "Asia/Tokyo"}):
        table = read(spark, spark.range(1).selectExpr(*columns.values()).toDF(*columns))
        row = table.frame.select(
            *(table.identifier(name, "x").value for name in ("seller.id", "a`b", "naive", "zoned", "day")),
            *(table.number(name, "x").value for name in ("Spend (usd) ", "${x}")),
            *(F.unix_seconds(table.timestamp(name, "x").value) for name in ("naive", "zoned", "millis", "day")),
        ).first()
    clock = "2026-03-01 23:30:00"
    assert tuple(row) == ("7", "70", clock, clock, "2026-03-01", 4e-7, 1.0, INSTANT, INSTANT, INSTANT, MIDNIGHT)
    with pytest.raises(InputError, match="holds date values, not numbers"):
        table.number("day", "x")
    with pytest.raises(InputError, match=r"no column `seller_id`.*Did you mean `seller.id`.*`millis`"):
        table.identifier("seller_id", "x")


def test_pandas_columns_of_every_type(spark):
    frame = pd.DataFrame(
        {
            "big": np.array([2**63 + 1, 1], dtype="uint64"),
            "nullable": pd.array([9007199254740993, None], dtype="Int64"),
            "mixed": [7, "007"],
            "category": pd.Categorical(["a", None]),
            "day": [date(2026, 3, 1), None],
            "decimal": [Decimal("0.0000004"), None],
            "naive": pd.to_datetime(["2026-03-01 23:30", None]),
        },
        index=[5, 5],
    )
    with session_with(spark, {"spark.sql.session.timeZone": "Asia/Tokyo"}):
        table = read(spark, frame)
        rows = table.frame.select(
            *(table.text(name, "x").value for name in frame.columns[:5]),
            table.number("decimal", "x").value,
            F.unix_seconds(table.timestamp("naive", "x").value),
        ).collect()
    assert [tuple(row) for row in rows] == [
        (str(2**63 + 1), "9007199254740993", "7", "a", "2026-03-01", 4e-7, INSTANT),
        ("1", None, "007", None, None, None, None),
    ]


def test_float_ids_match_integers_only_where_no_digit_is_lost(spark, tmp_path):
    table = read(spark, spark.sql("select explode(array(7D, 9007199254740992D, 1.5D, double('nan'), null)) as id"))
    assert each_value(table, table.identifier("id", "x")) == [("7", False), *[(None, True)] * 4]
    table = read(spark, saved(tmp_path, "ids.csv", "pandas,excel\n7.0,12\n9007199254740992.0,1.23457E+15\n"))
    assert each_value(table, table.identifier("pandas", "x")) == [("7", False), (None, True)]
    assert [broken for _, broken in each_value(table, table.identifier("excel", "x"))] == [False, True]


def test_what_is_ambiguous_is_refused_until_an_option_settles_it(spark, tmp_path):
    path = saved(tmp_path, "orders.csv", "amount;day\n1.234;01/03/2026\n")
    table = read(spark, path)
    number, day = faults(table, table.number("amount", "x"), table.timestamp("day", "x"))
    assert "decimal" in number.remedy
    assert "dayFirst" in day.remedy
    table = read(spark, {"path": path, "options": {"decimal": ",", "dayFirst": True}})
    assert table.frame.where("day = '2026-03-01' and amount = 1234").count() == 1


def test_sql_on_an_unreadable_cell_has_a_rule(spark, tmp_path):
    table = read(spark, saved(tmp_path, "orders.csv", "amount,other,size\n1,N/A,38\nN/A,2,XL\n2,3,40\n"))
    gate = Gate(counting=True)
    gate.check(table.frame, table.rules_for_sql("Amount > 0 and size != 'other'", "where"))
    assert [(fault.count, "`amount`" in fault.problem) for fault in gate.faults()] == [(1, True)]
    gate = Gate(counting=True)
    gate.check(table.frame, table.rules_for_sql("size > 39", "where"))
    assert [fault.example for fault in gate.faults()] == ["XL"]
