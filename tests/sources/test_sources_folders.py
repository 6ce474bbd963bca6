"""Sources of many files, of which none speaks for another, and folders whose log says which files count."""

import json
import struct
import zlib
from datetime import datetime, timezone
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake
from pyspark.sql import functions as F
from source_support import BOTH_WAYS, at, checked, read, saved, saved_as, spend_by_buyer

from bipartite_spark.errors import InputError

USED = ("buyer", "spend")


def orders(**columns):
    return pd.DataFrame({name: [value] for name, value in columns.items()})


@BOTH_WAYS
def test_a_column_that_is_not_used_may_come_and_go(spark, tmp_path, by_uri):
    saved(tmp_path, "text/1.csv", "buyer,spend\na,1\n")
    saved(tmp_path, "text/2.csv", "note;Spend;buyer\nx;2;b\n")
    saved(tmp_path, "typed/1.parquet", orders(buyer="a", spend=1, note=1.5))
    saved(tmp_path, "typed/2.parquet", orders(note=True, Spend=2, buyer="b", more="x"))
    for folder in ("text", "typed"):
        table = read(spark, at(tmp_path / folder, by_uri), [*USED, "Spend"])
        assert spend_by_buyer(table) == [("a", 1), ("b", 2)]
        with pytest.raises(InputError, match=r"no column `nots`.*Did you mean `note`"):
            table.number("nots", "x")


@BOTH_WAYS
@pytest.mark.parametrize("ending", ["csv", "jsonl", "parquet"])
def test_a_used_column_that_a_late_file_renames_is_refused(spark, tmp_path, ending, by_uri):
    for day in range(15):
        saved_as(tmp_path, f"{day:02}.{ending}", orders(buyer="a", **{"amount" if day == 13 else "spend": 1}))
    with pytest.raises(InputError, match=rf"has the column `spend`, and \S*13.{ending} does not"):
        read(spark, at(tmp_path, by_uri), USED)
    table = read(spark, at(tmp_path, by_uri, mergeSchema=True), USED)
    spend = checked(table, table.number("spend", "x")).collect()
    assert sorted(row[0] or 0 for row in spend) == [0, *[1] * 14]


def test_json_records_may_leave_a_key_out(spark, tmp_path):
    saved(tmp_path, "1.jsonl", '{"buyer": "a"}\n')
    saved(tmp_path, "2.jsonl", '{"buyer": "b", "spend": 2}\n')
    assert spend_by_buyer(read(spark, tmp_path)) == [("a", None), ("b", 2)]


@BOTH_WAYS
def test_parquet_files_may_hold_a_column_in_types_that_agree(spark, tmp_path, by_uri):
    saved(tmp_path, "1.parquet", orders(buyer=9007199254740993, spend=1))
    saved(tmp_path, "2.parquet", orders(buyer="b", spend=2.5))
    saved(tmp_path, "3.parquet", orders(buyer="c", spend=Decimal("0.25")).astype({"buyer": "category"}))
    saved(tmp_path, "4.parquet", orders(buyer=7, spend=4).astype("uint8"))
    expected = [("7", 4), ("9007199254740993", 1), ("b", 2.5), ("c", 0.25)]
    assert spend_by_buyer(read(spark, at(tmp_path, by_uri))) == expected
    saved(tmp_path, "5.parquet", orders(buyer="d", spend="free"))
    with pytest.raises(InputError, match=r"column `spend` holds .*double in \S*2.parquet.*string in \S*5.parquet"):
        read(spark, at(tmp_path, by_uri))


@BOTH_WAYS
def test_nanosecond_times_are_read_from_any_part_of_a_folder(spark, tmp_path, by_uri, monkeypatch):
    monkeypatch.setattr("bipartite_spark.sources.files.scanning.SPLIT_BYTES", 1000)
    start = 1_772_400_000_000_000
    for name, kind, scale in (("a", pa.timestamp("us"), 1), ("b", pa.timestamp("ns", "Asia/Tokyo"), 1000)):
        times = pa.array([(start + row) * scale + scale // 2 for row in range(100)], kind)
        (tmp_path / f"shop={name}").mkdir()
        pq.write_table(pa.table({"at": times}), tmp_path / f"shop={name}/0.parquet", row_group_size=7)
    table = read(spark, at(tmp_path, by_uri))
    rows = checked(table, table.text("shop", "x"), table.timestamp("at", "x")).select("_0", F.unix_micros("_1"))
    assert sorted(map(tuple, rows.collect())) == [(name, start + row) for name in "ab" for row in range(100)]


@pytest.mark.parametrize("ending", ["csv", "jsonl"])
def test_any_daily_file_may_show_that_the_day_comes_first(spark, tmp_path, ending):
    for day in range(1, 29):
        saved_as(tmp_path, f"{day:02}.{ending}", orders(buyer=f"b{day}", placed=f"{day:02}/03/2026"))
    table = read(spark, tmp_path)
    found = checked(table, table.timestamp("placed", "x")).select(F.unix_seconds("_0")).collect()
    expected = [datetime(2026, 3, day, tzinfo=timezone.utc).timestamp() for day in range(1, 29)]
    assert sorted(row[0] for row in found) == expected


@BOTH_WAYS
def test_folder_names_are_columns_and_later_files_are_not_read(spark, tmp_path, by_uri):
    contents = {"csv": "buyer\nb1\n", "json": '{"buyer": "b1"}\n', "parquet": orders(buyer="b1")}
    for ending, content in contents.items():
        for seller in ("007", "a%2Fb", "__HIVE_DEFAULT_PARTITION__"):
            saved(tmp_path, f"{ending}/seller={seller}/a.{ending}", content)
        table = read(spark, at(tmp_path / ending, by_uri))
        saved(tmp_path, f"{ending}/seller=007/b.{ending}", content)
        rows = checked(table, table.text("buyer", "x"), table.text("seller", "x")).collect()
        assert sorted(map(tuple, rows), key=str) == [("b1", "007"), ("b1", "a/b"), ("b1", None)]
        assert table.version.startswith("3 files")


@BOTH_WAYS
def test_rows_that_a_table_has_deleted_are_never_read(spark, tmp_path, by_uri):
    path = tmp_path / "lake" / "my orders"
    write_deltalake(path, pd.DataFrame({"buyer": ["1", "2"], "spend": [10, 20], "m": "a"}), partition_by="m")
    DeltaTable(path).delete("buyer = '2'")
    assert spend_by_buyer(read(spark, path)) == [("1", 10)]
    for inside in (path / "m=a", path / "*" / "*.parquet", next(path.glob("m=a/*.parquet")), path.parent):
        with pytest.raises(InputError, match=r"files of the Delta table at \S*lake/my orders, "):
            read(spark, at(inside, by_uri))
    saved(tmp_path, "ice/metadata/v1.metadata.json", "{}")
    with pytest.raises(InputError, match="Iceberg"):
        read(spark, at(saved(tmp_path, "ice/data/m=a/1.parquet", orders(buyer="1")).parent, by_uri))


def test_a_row_that_a_deletion_vector_marks_is_left_out(spark, tmp_path):
    write_deltalake(tmp_path, pd.DataFrame({"buyer": ["a", "b", "c"], "spend": [1, 2, 3]}))
    first = map(json.loads, (tmp_path / "_delta_log" / f"{0:020}.json").read_text().splitlines())
    added = next(action["add"] for action in first if "add" in action)
    # The Delta protocol's portable roaring bitmap, holding the row number 1.
    bitmap = struct.pack("<IQIIIHHIH", 1681511377, 1, 0, 12346, 1, 0, 0, 16, 1)
    content = struct.pack(">BI", 1, len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap))
    saved(tmp_path, "deletion_vector_00000000-0000-0000-0000-000000000000.bin", content)
    vector = {"storageType": "u", "pathOrInlineDv": "0" * 20, "offset": 1, "sizeInBytes": len(bitmap), "cardinality": 1}
    features = {"readerFeatures": ["deletionVectors"], "writerFeatures": ["deletionVectors"]}
    actions = [
        {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}},
        {"remove": {"path": added["path"], "dataChange": True}},
        {"add": {**added, "deletionVector": vector}},
    ]
    saved(tmp_path, f"_delta_log/{1:020}.json", "\n".join(map(json.dumps, actions)))
    assert spend_by_buyer(read(spark, tmp_path)) == [("a", 1), ("c", 3)]


@BOTH_WAYS
def test_only_the_files_that_a_stream_has_committed_are_read(spark, tmp_path, by_uri):
    for number in range(4):
        saved(tmp_path, f"m=a/part-{number}.parquet", orders(buyer=number, spend=1))
    status = {"isDir": False, "modificationTime": 0, "blockReplication": 1, "blockSize": 1 << 25, "action": "add"}
    for batch, numbers in {"0": [0], "9.compact": [0, 1], "10": [2]}.items():
        files = [tmp_path / f"m=a/part-{number}.parquet" for number in numbers]
        entries = [
            json.dumps({"path": str(at(file, by_uri)["path"]), "size": file.stat().st_size, **status}) for file in files
        ]
        saved(tmp_path, f"_spark_metadata/{batch}", "\n".join(["v1", *entries]))
    # Spark reads the log with the session's settings, and not with a source's options.
    for key, value in at(tmp_path, by_uri)["options"].items():
        spark.conf.set(key, value)
    for path in (tmp_path, tmp_path / "m=a", tmp_path / "*" / "*.parquet"):
        assert spend_by_buyer(read(spark, at(path, by_uri))) == [("0", 1), ("1", 1), ("2", 1)]


def test_delta_is_pinned_to_the_version_that_was_opened(spark, tmp_path):
    write_deltalake(tmp_path, orders(buyer="b1", spend=1))
    tables = [read(spark, source) for source in (tmp_path, tmp_path.as_uri())]
    write_deltalake(tmp_path, orders(buyer="b2", spend=2), mode="append")
    tables.append(read(spark, at(tmp_path, False, versionAsOf=0)))
    assert [(table.version, spend_by_buyer(table)) for table in tables] == [("Delta version 0", [("b1", 1)])] * 3
    assert read(spark, tmp_path).version == "Delta version 1"
    with pytest.raises(InputError, match="is a Delta table"):
        read(spark, {"path": tmp_path, "format": "parquet"})


@pytest.mark.only_on("spark")
def test_a_table_of_the_catalog_is_pinned_too(spark, tmp_path):
    write_deltalake(tmp_path, orders(buyer="b1", spend=1))
    spark.sql(f"create table source_orders using delta location '{tmp_path}'")
    try:
        table = read(spark, {"table": "default.source_orders"})
        write_deltalake(tmp_path, orders(buyer="b2", spend=2), mode="append")
        assert (table.version, spend_by_buyer(table)) == ("Delta version 0", [("b1", 1)])
    finally:
        spark.sql("drop table source_orders")


@pytest.mark.only_on("embedded")
def test_an_option_that_the_engine_would_ignore_is_refused(spark, tmp_path):
    path = saved(tmp_path, "1.parquet", orders(buyer="a", spend=1))
    with pytest.raises(InputError, match="modifiedAfter: is not an option of the embedded engine"):
        read(spark, at(path, False, modifiedAfter="2099-01-01T00:00:00"))
    saved(tmp_path, "notes.txt", "not data")
    assert spend_by_buyer(read(spark, at(tmp_path, False, pathGlobFilter="*.parquet"))) == [("a", 1)]
