"""The same rows give the same result in every format, however they are split into files, tasks and blocks."""

import csv
import io
import json
from datetime import datetime, timedelta, timezone
from functools import reduce

import numpy as np
import pandas as pd
import pytest
from deltalake import write_deltalake
from hypothesis import given, settings
from hypothesis import strategies as st
from pyspark.sql import functions as F
from source_support import checked, read, saved

import bipartite_spark as bp
from bipartite_spark.sources.files.batches import BatchLayout
from bipartite_spark.sources.files.options import TextOptions
from bipartite_spark.sources.files.streams import line_range
from bipartite_spark.sources.formats.csv_rows import RowParser
from bipartite_spark.sources.formats.dialect import Dialect
from bipartite_spark.sources.formats.json_rows import RecordParser, arrow_type

FORMATS = ("csv", "jsonl", "parquet", "delta", "pandas")
START = datetime(2026, 3, 1, tzinfo=timezone.utc)


def in_format(kind, frame, folder, rng):
    """A source with the rows shuffled and cut into files, each with its own order of columns and its own types."""
    frame = frame.iloc[rng.permutation(len(frame))]
    if kind == "pandas":
        return frame
    cuts = np.unique([0, len(frame), *rng.integers(1, len(frame), rng.integers(0, 5))])
    for number in range(len(cuts) - 1):
        part = frame.iloc[cuts[number] : cuts[number + 1]]
        if kind == "delta":
            write_deltalake(folder / kind, part.reset_index(drop=True), mode="append")
            continue
        part = part[rng.permutation(part.columns)]
        if rng.random() < 0.5:
            # As pandas saves a day on which all amounts are whole, and one on which an id was once empty.
            part = part.convert_dtypes(convert_string=False).astype({"buyer": float} if "buyer" in part else {})
        if kind == "csv":
            part = part.to_csv(index=False, sep=rng.choice(list(",\t|")))
        elif kind == "jsonl":
            part = part.to_json(orient="records", lines=True, date_format="iso", double_precision=15)
        saved(folder, f"{kind}/{number}.{kind}", part)
    return folder / kind


@pytest.mark.parametrize("seed", range(4))
def test_every_format_gives_the_rows_that_were_saved(spark, tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr("bipartite_spark.sources.files.scanning.SPLIT_BYTES", int(rng.integers(100, 2000)))
    sellers = ["007", "7", "café", 'say "hi", ok', "a|b", "1e5", "9007199254740993", "O'Brien", "two\nlines"]
    rows = [
        (int(rng.integers(1, 10**6)), str(rng.choice(sellers[: 8 + seed % 2])), spend, int(rng.integers(10**6)))
        for spend in rng.choice([0, 3, -2, 12.5, 1.234, 1e-5, 123456789012.5, np.nan], 40)
    ]
    frame = pd.DataFrame(rows, columns=["buyer", "seller", "spend", "placed"])
    frame["placed"] = pd.Series([START + timedelta(seconds=row[3]) for row in rows], dtype="datetime64[us, UTC]")
    parts = []
    for kind in FORMATS:
        table = read(spark, in_format(kind, frame, tmp_path, rng))
        ids = table.identifier("buyer", "x"), table.identifier("seller", "x")
        values = checked(table, *ids, table.number("spend", "x"), table.timestamp("placed", "x"))
        parts.append(values.select(F.lit(kind), "_0", "_1", "_2", F.unix_seconds("_3") - int(START.timestamp())))
    found = reduce(lambda left, right: left.union(right), parts).collect()
    expected = [(str(buyer), seller, None if np.isnan(spend) else spend, at) for buyer, seller, spend, at in rows]
    for kind in FORMATS:
        assert sorted((row[1:] for row in found if row[0] == kind), key=_by_time) == sorted(expected, key=_by_time)


def _by_time(row):
    return row[3], row[0]


@pytest.mark.long_on_spark
def test_every_format_gives_the_same_estimate(spark, tmp_path):
    rng = np.random.default_rng(0)
    edges = pd.DataFrame({"buyer": rng.integers(1, 200, 500), "seller": rng.integers(0, 60, 500)})
    edges["seller"] = edges.seller.map("{:03}".format)
    arms = pd.DataFrame({"seller": [f"{number:03}" for number in range(60)], "treated": rng.integers(0, 2, 60)})
    orders = edges.merge(arms).assign(spend=lambda rows: 5 + 10 * rows.treated + rng.normal(size=500).round(2))
    found = []
    for kind in FORMATS:
        log, assignment = (
            in_format(kind, frame, tmp_path / name, rng)
            for name, frame in (("orders", orders.drop(columns="treated")), ("arms", arms))
        )
        conf = {
            "name": kind,
            "edges": {"source": log, "outcome_unit": "buyer", "diversion_unit": "seller"},
            "assignment": {
                "source": assignment,
                "diversion_unit": "seller",
                "treatment": "treated",
                "probability": 0.5,
            },
            "outcomes": {"source": log, "outcome_unit": "buyer", "metrics": {"spend": {"sum": "spend"}}},
        }
        found.append(bp.run(conf, spark=spark).estimates[["estimate", "std_error"]].to_numpy(float))
    assert np.isfinite(found[0]).any()
    for other in found[1:]:
        np.testing.assert_allclose(other, found[0], rtol=1e-6)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.text("ab\r\n", max_size=40), st.integers(1, 9))
def test_the_parts_of_a_file_are_whole_lines_and_add_up_to_it(text, count):
    data, size = text.encode(), len(text)
    edges = [size * part // count for part in range(count + 1) if size >= count] or [0, size]
    parts = [b"".join(line_range(io.BytesIO(data), *edges[at : at + 2], size)) for at in range(len(edges) - 1)]
    assert b"".join(parts) == data
    assert all(part.endswith((b"\r", b"\n")) for part in [*filter(None, parts)][:-1])


@settings(derandomize=True, deadline=None, max_examples=200)
@given(
    rows=st.lists(st.tuples(*[st.text('xy,"\\ é\n', max_size=4)] * 2), min_size=1, max_size=4),
    junk=st.just("") | st.text('x,"\n ', max_size=5),
    multiline=st.booleans(),
    cut=st.integers(1, 6),
)
def test_arrow_reads_delimited_text_as_python_does(rows, junk, multiline, cut):
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    lines = f"{text.getvalue()}{junk}\n".encode().splitlines(keepends=True)
    dialect = Dialect("utf-8", ",", '"', '"', multiline, ("a", "b"), (("a", "b"),), "a,b\n")
    parser = RowParser(dialect, TextOptions(), BatchLayout.of_text("ab"))

    def rows_of(parts):
        batches = [parser.layout.batch(columns, len(columns[0]), faults) for columns, faults in parts]
        return [row for batch in batches for row in batch.to_pylist()]

    blocks = filter(None, (b"".join(lines[:cut]), b"".join(lines[cut:])))
    assert rows_of(parser._columns(blocks, [0, 1])) == rows_of(parser._by_python(lines, [0, 1]))
    if multiline and not junk and all("".join(row).strip() for row in rows):
        assert parser._by_arrow(b"".join(lines), [0, 1]) is not None


@settings(derandomize=True, deadline=None, max_examples=200)
@given(
    st.one_of(
        st.lists(kind | st.none(), min_size=1, max_size=4)
        for kind in (st.text(max_size=3), st.booleans(), st.integers(), st.floats() | st.integers())
    )
)
def test_arrow_reads_json_as_python_does(values):
    block = "".join(json.dumps({"a": value}) + "\n" for value in values).encode()
    types = {"a": arrow_type(value for value in values if value is not None)}
    parser = RecordParser(
        BatchLayout.of_text("a"), types, frozenset("a"), None, has_other_keys=True, checks_encoding=True
    )
    quick = parser._by_arrow(block)
    assert quick == parser._by_python(block) or (quick is None and any(type(v) in (int, float) for v in values))
