"""Files in each format, read by tasks and, on Apache Spark, fetched from behind a URI."""

import bz2
import gzip
import io
import json
import zipfile
from datetime import datetime
from functools import reduce

import openpyxl
import pandas as pd
import pytest
from pyspark.sql import functions as F
from source_support import BOTH_WAYS, at, checked, faults, read, saved, saved_as, spend_by_buyer

from bipartite_spark.errors import InputError
from bipartite_spark.sources.files.scanning import HEAD_BYTES
from bipartite_spark.sources.validation import broke_a_rule
from bipartite_spark.spark import machine

ROWS = [("007", 12.5), ("7", 1234.25), ("9007199254740993", -3.0), ("café €", 0.0)]
CLEAN = "buyer id,spend\n007,12.5\n7,1234.25\n9007199254740993,-3\ncafé €,0\n"
RECORDS = "".join(json.dumps({"buyer id": name, "spend": spend}, ensure_ascii=False) + "\n" for name, spend in ROWS)
RECORDS = RECORDS.replace('"9007199254740993"', "9007199254740993")
SAVED = {
    "clean.csv": CLEAN.encode(),
    "zipped.csv.gz": gzip.compress(CLEAN.encode()),
    "zipped.csv.bz2": bz2.compress(CLEAN.encode()),
    "old mac.csv": CLEAN.replace("\n", "\r").encode(),
    "unmarked.csv": CLEAN.encode("utf-16-be"),
    "wide.csv": CLEAN.encode("utf-32"),
    "by spark.csv": ("buyer id,spend,note\n" + "".join(f'{a}, "{b}" ,"say \\"hi\\", ok"\n' for a, b in ROWS)).encode(),
    "array.json": json.dumps(list(map(json.loads, RECORDS.splitlines())), indent=2).encode(),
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


def zipped(members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


def workbook(**sheets):
    book, packed = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(packed)
    return packed.getvalue()


@pytest.fixture
def small_splits(spark, monkeypatch):
    """Files of a few hundred kilobytes are split, whoever fetches them."""
    monkeypatch.setattr("bipartite_spark.sources.files.scanning.SPLIT_BYTES", 200_000)
    spark.conf.set("spark.sql.files.maxPartitionBytes", "200000")
    yield
    spark.conf.unset("spark.sql.files.maxPartitionBytes")


@BOTH_WAYS
def test_every_way_to_save_a_table_gives_the_same_rows(spark, tmp_path, by_uri):
    frame = pd.DataFrame(ROWS, columns=["buyer id", "spend"])
    contents = SAVED | {
        "export.csv.zip": zipped({"export.csv": CLEAN, "__MACOSX/._export.csv": "x"}),
        "book.xlsx": workbook(orders=[["Sales"], [], ["buyer id", "spend", "note"], *ROWS[:3], [*ROWS[3], "a\nb"]]),
        "table.parquet": frame,
    }
    if not by_uri:
        contents |= {"09:30 [1] #100%41?.csv": CLEAN, "09:30 [1] #100%41?.parquet": frame}
    sources = {name: at(saved(tmp_path, name, content), by_uri) for name, content in contents.items()}
    saved(tmp_path, "folder/a.csv", "buyer id,spend\n007,12.5\n7,1234.25\n")
    saved(tmp_path, "folder/b.csv", "Spend;buyer id\n-3;9007199254740993\n0;café €\n")
    saved(tmp_path, "folder/_SUCCESS", "done")
    sources |= {
        "folder": at(tmp_path / "folder", by_uri),
        "glob": at(tmp_path / "fold*" / "{a,b}.csv", by_uri),
        "stated": at(saved(tmp_path, "chinese.csv", CLEAN.encode("gb18030")), by_uri, encoding="gb18030"),
        "file uri": saved(tmp_path, "with space.csv", CLEAN).as_uri(),
        "pandas": frame.set_index("buyer id"),
    }
    parts = []
    for name, source in sources.items():
        table = read(spark, source)
        assert table.is_numeric("spend", "metric"), name
        assert not table.is_numeric("buyer id", "id"), name
        rows = checked(table, table.identifier("buyer id", "id"), table.number("spend", "metric"))
        parts.append(rows.select(F.lit(name), "*"))
    found = reduce(lambda left, right: left.union(right), parts).collect()
    for name in sources:
        assert sorted(row[1:] for row in found if row[0] == name) == ROWS, name


@BOTH_WAYS
@pytest.mark.usefixtures("small_splits")
def test_faults_far_below_the_head_are_counted_in_a_file_that_is_split(spark, tmp_path, by_uri):
    filler = "b1,s1,1.5,a note that takes up some room\n"
    clean = "buyer,seller,spend,note\n" + filler * (HEAD_BYTES // len(filler) + 50)
    tail = b'b2,s1,1,x,extra\nb3,s1,1,"open\ncaf\xe9,s1,1,x\nbuyer,seller,spend,note\n,,,\nseller,buyer,spend,note\n'
    table = read(spark, at(saved(tmp_path, "log.csv", clean.encode() + tail), by_uri), ["spend"])
    assert table.frame.select(F.spark_partition_id()).distinct().count() >= min(2, machine.cores())
    assert table.frame.count() == clean.count(filler) + 4
    with pytest.raises(Exception, match="BAD_ROW") as error:
        checked(table, table.text("spend", "x")).collect()
    assert broke_a_rule(error.value)
    found = faults(table)
    assert [(fault.count, fault.example) for fault in found] == [
        (2, "b2,s1,1,x,extra"),
        (1, "seller,buyer,spend,note"),
        (1, "caf\ufffd,s1,1,x"),
    ]
    assert "multiLine" in found[0].remedy


@BOTH_WAYS
@pytest.mark.usefixtures("small_splits")
@pytest.mark.parametrize(("encoding", "note"), [("utf-8", '"one\nb0,5,two"'), ("utf-16", "Њ"), ("cp1252", "é" * 9)])
def test_a_long_file_loses_no_row_where_it_is_cut(spark, tmp_path, by_uri, encoding, note):
    text = "buyer,spend,note\r\n" + "".join(f"b{row},{row},{note}\r\n" for row in range(30_000))
    table = read(spark, at(saved(tmp_path, "log.csv", text.encode(encoding)), by_uri))
    rows = checked(table, table.identifier("buyer", "x"), table.number("spend", "x"), table.text("note", "x"))
    totals = rows.agg(F.count_distinct("_0"), F.sum("_1"), F.count_distinct("_2")).collect()
    assert tuple(totals[0]) == (30_000, sum(range(30_000)), 1)


@BOTH_WAYS
def test_a_gzip_that_is_cut_off_below_its_head_is_refused(spark, tmp_path, by_uri):
    whole = gzip.compress(b"buyer,spend\n" + b"".join(b"b%d,1\n" % row for row in range(150_000)), 1)
    with pytest.raises(InputError, match=r"log.csv.gz cannot be read: Compressed file ended"):
        raise InputError(faults(read(spark, at(saved(tmp_path, "log.csv.gz", whole[:-100]), by_uri))))


@BOTH_WAYS
def test_json_finds_a_key_below_the_head_and_counts_broken_lines(spark, tmp_path, by_uri):
    filler = json.dumps({"buyer": "b1", "pad": "x" * 500}) + "\n"
    tail = '{"buyer": "b2", "r\\u00e9fund": 2.5}\n{"buyer": \n{"buyer": "a"}{"buyer": "b"}\n'
    path = saved(tmp_path, "log.jsonl", filler * (HEAD_BYTES // len(filler) + 5) + tail)
    table = read(spark, at(path, by_uri), ["buyer", "réfund", "refnud"])
    refund = table.number("réfund", "x").value
    rows = table.frame.where(refund.isNotNull()).select(table.text("buyer", "x").value, refund)
    assert rows.collect() == [("b2", 2.5)]
    assert [fault.count for fault in faults(table)] == [2]
    with pytest.raises(InputError, match=r"no column `refnud`.*`pad`"):
        table.number("refnud", "x")


def test_a_workbook_needs_its_sheet_named_if_it_has_several(spark, tmp_path):
    orders = [["buyer", "spend", "day"], [7, 1.234, datetime(2026, 3, 1)]]
    path = saved(tmp_path, "book.xlsx", workbook(notes=[["read me"]], orders=orders))
    with pytest.raises(InputError, match=r"has 2 sheets with data.*`notes`, `orders`"):
        read(spark, path)
    table = read(spark, at(path, False, sheet="orders"))
    rows = checked(table, table.identifier("buyer", "x"), table.number("spend", "x"), table.text("day", "x"))
    assert rows.collect() == [("7", 1.234, "2026-03-01")]


@pytest.mark.parametrize("ending", ["csv", "jsonl", "parquet"])
def test_only_the_wanted_columns_of_a_wide_file_reach_the_engine(spark, tmp_path, ending):
    frame = pd.DataFrame([["b1", *range(2000), 2.5]], columns=["buyer", *(f"x{at}" for at in range(2000)), "spend"])
    table = read(spark, saved_as(tmp_path, f"wide.{ending}", frame), ["buyer", "spend"])
    assert len(table.columns) == 2002
    assert len(table.frame.columns) < 10
    assert spend_by_buyer(table) == [("b1", 2.5)]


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
        ("wide.csv", b",".join(b"c%d" % at for at in range(50_000)), "50,000 is past the limit of 20,000 columns"),
        ("two.zip", zipped({"a.csv": "a\n1\n", "b.csv": "a\n2\n"}), "zip archive of 2 files"),
        ("cut.json", b'[{"a": 1},\n{"a"', "nor a whole JSON array"),
        ("one.json", b'{\n"a": [1]\n}', "not JSON Lines"),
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
    saved(tmp_path, "README.md", "Orders")
    with pytest.raises(InputError, match="several kinds"):
        read(None, tmp_path)
