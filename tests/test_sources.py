"""Sources through Spark. Cases are gathered into few actions, since each costs about a second."""

import gzip
import json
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
from bipartite_spark.sources.files import HEAD_BYTES
from bipartite_spark.sources.formats import read_source
from bipartite_spark.sources.gate import Gate, tripped

ROWS = [("007", 12.5), ("7", 1234.25), ("9007199254740993", -3.0), ("café €", 0.0)]
CLEAN = "buyer id,spend\n007,12.5\n7,1234.25\n9007199254740993,-3\ncafé €,0\n"
RECORDS = "".join(json.dumps({"buyer id": name, "spend": spend}, ensure_ascii=False) + "\n" for name, spend in ROWS)
RECORDS = RECORDS.replace('"9007199254740993"', "9007199254740993")
SAVED = {
    "clean [1].csv": CLEAN.encode(),
    "zipped.csv.gz": gzip.compress(CLEAN.encode()),
    "excel.csv": (
        "\ufeffsep=;\r\nSales, March;\r\n;\r\n Buyer ID ;SPEND\r\n007;12,5\r\n;\r\n7;1.234,25\r\n"
        "9007199254740993;-3\r\ncafé €;0\r\n\r\n"
    ).encode(),
    "unicode.txt": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "windows.csv": CLEAN.encode("cp1252"),
    "quoted.csv": (
        '\ufeffnote,buyer id,spend\n"say ""hi"", ok",007,$12.50\n"two\nlines",7,"$1,234.25"\n'
        "C:\\,9007199254740993,-$3\n,café €,$0\n"
    ).encode(),
    "records.jsonl": RECORDS.encode(),
    "powershell.json": RECORDS.encode("utf-16"),
}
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


def test_every_way_to_save_a_table_gives_the_same_rows(spark, tmp_path):
    sources = {name: saved(tmp_path, name, content) for name, content in SAVED.items()}
    saved(tmp_path, "folder/a.csv", "buyer id,spend\n007,12.5\n7,1234.25\n")
    saved(tmp_path, "folder/b.csv", "Spend;buyer id\n-3;9007199254740993\n0;café €\n")
    saved(tmp_path, "folder/_SUCCESS", "done")
    frame = pd.DataFrame(ROWS, columns=["buyer id", "spend"])
    frame.to_parquet(tmp_path / "table.parquet")
    frame.assign(at=pd.Timestamp("2026-03-01")).astype({"at": "datetime64[ns]"}).to_parquet(tmp_path / "nanos.parquet")
    sources |= {
        "folder": tmp_path / "folder",
        "glob": tmp_path / "fold*" / "{a,b}.csv",
        "uri": (tmp_path / "excel.csv").as_uri(),
        "parquet": tmp_path / "table.parquet",
        "nanoseconds": tmp_path / "nanos.parquet",
        "pandas": frame.set_index("buyer id"),
    }
    parts = []
    for name, source in sources.items():
        table = read(spark, source)
        buyer, spend = table.identifier("buyer id", "id"), table.number("spend", "metric")
        rows = Gate().check(table.frame, [*table.rules, *buyer.rules, *spend.rules])
        assert table.is_numeric("spend", "metric"), name
        assert not table.is_numeric("buyer id", "id"), name
        parts.append(rows.select(F.lit(name), buyer.value, spend.value, F.expr("spend > 0 and `buyer id` != '7'")))
    found = reduce(lambda left, right: left.union(right), parts).collect()
    for name in sources:
        assert sorted(row[1:] for row in found if row[0] == name) == [(*row, row[0] == "007") for row in ROWS], name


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


def test_faults_far_below_the_head_are_counted_in_a_file_that_is_split(spark, tmp_path):
    filler = "b1,s1,1.5,a note that takes up some room\n"
    clean = "buyer,seller,spend,note\n" + filler * (HEAD_BYTES // len(filler) + 50)
    tail = b'b2,s1,1,x,extra\nb3,s1,1,"two\nlines"\ncaf\xe9,s1,1,x\n,s1,1,x\nb4,s1,N/A,x\nseller,buyer,spend,note\n'
    with session_with(spark, {"spark.sql.files.maxPartitionBytes": "200000"}):
        table = read(spark, saved(tmp_path, "log.csv", clean.encode() + tail))
        assert table.frame.select(F.spark_partition_id()).distinct().count() > 1
        with pytest.raises(Exception, match="BAD_ROW") as error:
            Gate().check(table.frame, table.rules[:1]).select("buyer").collect()
        assert tripped(error.value)
        found = faults(table, table.identifier("buyer", "id"), table.number("spend", "metric"))
    assert [(fault.count, fault.example) for fault in found] == [
        (2, "b2,s1,1,x,extra"),
        (1, "seller,buyer,spend,note"),
        (1, "caf\ufffd,s1,1,x"),
        (1, ", s1, 1, x"),
        (1, "caf\ufffd"),
        (2, "N/A"),
    ]
    assert "multiLine" in found[0].remedy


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


def test_json_finds_a_key_below_the_head_and_counts_broken_lines(spark, tmp_path):
    filler = json.dumps({"buyer": "b1", "context": {"country": "DE"}, "pad": "x" * 500}) + "\n"
    tail = '{"buyer": "b2", "refund": 2.5, "context": {"country": "FR"}}\n{"buyer": \n{"buyer": "a"}{"buyer": "b"}\n'
    table = read(spark, saved(tmp_path, "log.jsonl", filler * (HEAD_BYTES // len(filler) + 5) + tail))
    refund = table.number("refund", "x")
    rows = table.frame.where("context.country = 'FR' and buyer like 'b%'").select(refund.value)
    assert rows.collect() == [(2.5,)]
    assert [fault.count for fault in faults(table)] == [2]
    with pytest.raises(InputError, match="no column `refnud`"):
        table.number("refnud", "x")


def test_folder_names_are_columns_and_later_files_are_not_read(spark, tmp_path):
    saved(tmp_path, "text/seller=007/a.csv", "buyer\nb1\n")
    saved(tmp_path, "records/seller=007/a.json", '{"buyer": "b1"}\n')
    (tmp_path / "typed/seller=007").mkdir(parents=True)
    pd.DataFrame({"buyer": ["b1"]}).to_parquet(tmp_path / "typed/seller=007/a.parquet")
    tables = [read(spark, tmp_path / name) for name in ("text", "records", "typed")]
    saved(tmp_path, "text/seller=007/b.csv", "buyer\nb2\n")
    parts = [table.frame.select("buyer", table.identifier("seller", "x").value) for table in tables]
    assert parts[0].union(parts[1]).union(parts[2]).collect() == [("b1", "007")] * 3
    assert tables[0].version.startswith("1 file, 9 bytes")


def test_delta_is_pinned_to_the_version_that_was_opened(spark, tmp_path):
    from deltalake import write_deltalake

    path = tmp_path / "orders"
    write_deltalake(path, pd.DataFrame({"buyer": ["b1"]}))
    spark.sql(f"create table source_orders using delta location '{path}'")
    try:
        tables = [read(spark, source) for source in (path, path.as_uri(), {"table": "default.source_orders"})]
        write_deltalake(path, pd.DataFrame({"buyer": ["b2"]}), mode="append")
        assert [table.version for table in tables] == ["Delta version 0"] * 3
        assert tables[0].frame.union(tables[1].frame).union(tables[2].frame).count() == 3
        assert read(spark, path).version == "Delta version 1"
    finally:
        spark.sql("drop table source_orders")
    with pytest.raises(InputError, match="is a Delta table"):
        read(spark, {"path": path, "format": "parquet"})


def test_a_view_is_a_table_and_a_name_is_never_sql(spark):
    spark.range(2).createOrReplaceTempView("source_view")
    assert read(spark, {"table": "source_view"}).columns == ["id"]
    with pytest.raises(InputError, match=r"edges\.source: cannot be read"):
        read(spark, {"table": "source_view; drop view source_view"})


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("empty.csv", b"", "is empty"),
        ("blank.csv", b"\n \n", "only blank lines"),
        ("book.xlsx", b"PK\x03\x04....", "Excel"),
        ("zipped.csv", gzip.compress(b"a,b\n"), "End its name in .gz"),
        ("cut.csv.gz", gzip.compress(b"a,b\n1,2\n")[:-9], "cannot be read"),
        ("binary.csv", bytes(range(200)), "is not text"),
        ("cut.parquet", b"PAR1", "not a whole Parquet file"),
        ("_hidden.csv", b"a\n1\n", "Rename it"),
        ("long.csv", None, "limit of 16,777,216 bytes in a line"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_local_file_that_cannot_be_read_is_refused_without_spark(tmp_path, name, content, message):
    path = saved(tmp_path, name, b"a,b\n" + b"x" * (17 << 20) if content is None else content)
    with pytest.raises(InputError, match=message):
        read(None, path)


def test_wrong_paths_and_options_name_the_nearest(spark, tmp_path):
    path = saved(tmp_path, "orders.csv", CLEAN)
    with pytest.raises(InputError, match=r"there is no data at .*Did you mean `orders.csv`"):
        read(spark, tmp_path / "order.csv")
    with pytest.raises(InputError, match=r"options.delimeter: is not an option.*Did you mean `delimiter`"):
        read(None, {"path": path, "options": {"delimeter": ";"}})
    with pytest.raises(InputError, match="not JSON Lines"):
        read(spark, {"path": saved(tmp_path, "other.csv", '[\n{"a": 1}\n]'), "format": "json"})
    saved(tmp_path, "other.csv", "buyer id,amount\n1,2\n")
    with pytest.raises(InputError, match="do not both have the column `amount`"):
        read(None, tmp_path)
    saved(tmp_path, "README.md", "Orders")
    with pytest.raises(InputError, match="several kinds"):
        read(None, tmp_path)
