"""The shuffle of blocks, against pandas."""

import errno
import itertools
import os
import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from bipartite_spark.errors import BipartiteError
from bipartite_spark.spark import blocks
from bipartite_spark.spark.passes import parking
from bipartite_spark.spark.passes.parking import parked
from bipartite_spark.spark.session import embedded_engine


@pytest.fixture(scope="module")
def visits():
    random = np.random.default_rng(0)
    week = random.choice(np.array(["1", "2", None]), 3000)
    return pd.DataFrame(
        {"buyer": random.integers(0, 900, 3000).astype(str), "week": week, "weight": random.random(3000)}
    )


def assert_summed(found, visits):
    expected = visits.fillna("none").groupby(["buyer", "week"], as_index=False).sum()
    pd.testing.assert_frame_equal(found.fillna("none").sort_values(["buyer", "week"], ignore_index=True), expected)


def test_repeats_are_added_up_and_nothing_stays_parked(spark, visits):
    engine = embedded_engine(spark)
    before = engine and set(os.listdir(engine.parking))
    assert_summed(blocks.summed(spark.createDataFrame(visits), ["buyer", "week"], ["weight"]).toPandas(), visits)
    many = spark.range(600_000).selectExpr("string(id % 500000) buyer", "1d weight")
    assert blocks.summed(many, ["buyer"], ["weight"]).selectExpr("count(*)", "sum(weight)").first() == (
        500_000,
        600_000,
    )
    assert not engine or set(os.listdir(engine.parking)) == before


def test_a_task_holds_few_rows_at_once_and_keeps_apart_keys_with_one_hash(visits, monkeypatch):
    monkeypatch.setattr(blocks, "_MOST_DEALT_BYTES", 10_000)
    monkeypatch.setattr(blocks, "_ROWS_IN_A_BLOCK", 600)
    table = pa.Table.from_pandas(visits).append_column(
        blocks.HASH, [(visits.buyer.astype(int) // 2 - 256).values << 55]
    )
    buckets = {}
    for address, value in blocks.deal(0, 32, table.to_batches(100)):
        buckets.setdefault(address, []).append(value)
    assert min(map(len, buckets.values())) > 3
    merged = [
        blocks.merge_repeats(["buyer", "week"], ["weight"], block)
        for (block,) in blocks.blocks(buckets.values(), [table.schema])
    ]
    assert 5 < len(merged) < len(buckets)
    assert_summed(pa.concat_tables(merged).to_pandas(), visits)


@pytest.mark.parametrize(("rows", "files"), [(3, 0), (30_001, 1)])
def test_large_arrays_wait_in_a_file_until_they_are_unpickled(tmp_path, rows, files):
    value = {
        "odd": np.arange(rows, dtype=np.int8),
        "by column": np.asfortranarray(np.arange(2.0 * rows).reshape(-1, 2)),
    }
    ticket = parked(value, str(tmp_path))
    assert len(ticket) < 1000
    assert len(os.listdir(tmp_path)) == files
    np.testing.assert_equal(pickle.loads(ticket), value)
    assert not os.listdir(tmp_path)


@pytest.mark.only_on("embedded")
def test_a_full_scratch_disk_gives_the_remedy_and_is_emptied(spark, monkeypatch):
    opened = itertools.count()

    def with_room_for_five(path, mode):
        if next(opened) >= 5:
            raise OSError(errno.ENOSPC, "No space left on device")
        return open(path, mode)

    engine, rows = embedded_engine(spark), spark.range(0, 300_000, 1, 1).selectExpr("string(id) buyer", "1d weight")
    monkeypatch.setattr(parking, "_FEWEST_BYTES", 0)
    monkeypatch.setattr(parking, "open", with_room_for_five, raising=False)
    with pytest.raises(BipartiteError, match="temporary disk space"), engine.within_memory():
        blocks.summed(rows, ["buyer"], ["weight"]).count()
    assert not os.listdir(engine.parking)
