"""Sources through Spark. Cases are gathered into few actions, since each costs about a second."""

import gzip
import json
from contextlib import contextmanager
from functools import reduce

import pandas as pd
import pytest
from pyspark.sql import functions as F

from bipartite_spark.errors import InputError
from bipartite_spark.settings.inputs import Source
from bipartite_spark.sources.formats import read_source
from bipartite_spark.sources.gate import Gate, tripped
from bipartite_spark.sources.scanning import HEAD_BYTES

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
