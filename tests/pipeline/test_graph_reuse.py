"""A later run takes over the stored graph when nothing that it depends on has changed, and only then."""

import json
import os
import shutil
from datetime import date

import numpy as np
import pandas as pd
import pytest
from deltalake import write_deltalake
from stats_support import NUMBERS

import bipartite_spark as bp
from bipartite_spark.settings.loading import load_settings
from bipartite_spark.sources.files import stamps
from bipartite_spark.sources.reading import read_source
from bipartite_spark.stages.blocks import SourceBlocks
from bipartite_spark.stages.edges.reuse import graph_fingerprint

RANDOM = np.random.default_rng(0)
VISITS = pd.DataFrame(
    {
        "buyer": RANDOM.integers(0, 200, 900),
        "seller": RANDOM.integers(0, 60, 900),
        "weight": RANDOM.integers(1, 9, 900),
        "day": RANDOM.choice(["2026-01-02", "2026-01-03"], 900),
    }
)
WINDOW = {"time": "day", "window": ["2026-01-01", "2026-01-20"]}


@pytest.fixture
def conf(tmp_path, monkeypatch):
    monkeypatch.setattr(stamps, "SECONDS_TO_SETTLE", -1)
    VISITS.to_csv(tmp_path / "visits.csv", index=False)
    arms = pd.DataFrame({"seller": range(60), "treated": np.arange(60) % 2})
    buyers = pd.DataFrame({"buyer": range(200), "spend": np.random.default_rng(1).normal(9, 1, 200)})
    edges = {"outcome_unit": "buyer", "diversion_unit": "seller", "weight": "weight"}
    return {
        "name": "täglich 50%",
        "as_of": "2026-02-01",
        "output": str(tmp_path / "out put"),
        "edges": {"source": str(tmp_path / "visits.csv"), **edges},
        "assignment": {"source": arms, "diversion_unit": "seller", "treatment": "treated", "probability": 0.5},
        "outcomes": {"source": buyers, "outcome_unit": "buyer", "metrics": ["spend"]},
        "estimators": ["erl"],
        "inference": {"replicates": 0},
    }


def fingerprint(spark, conf, **edges):
    blocks = SourceBlocks.of(load_settings(conf | {"edges": conf["edges"] | edges}))
    return graph_fingerprint(blocks, read_source(spark, blocks.edges.source, "edges"))


def graph_from(work):
    return json.loads(work._run.stages["edges"]["details"])["graph_from"]


def test_the_second_day_gives_the_same_result_and_outlives_the_first(spark, conf, tmp_path):
    conf["edges"] |= WINDOW
    first = bp.run(conf, spark)
    work = bp.build_edges(conf | {"as_of": "2026-02-02", "keep": 1}, spark)
    second = bp.estimate(bp.fit_gps(bp.build_units(work)))
    assert graph_from(work) == first.run_id
    np.testing.assert_allclose(second.estimates[NUMBERS], first.estimates[NUMBERS])
    said = [result.checks.query("check == 'empty_window'").message.item() for result in (first, second)]
    assert said[0] == said[1]
    shutil.rmtree(next((tmp_path / "out put" / "edges").glob("*/as_of=2026-02-01")))
    assert work.edges.toPandas().weight.sum() == VISITS.weight.sum()


@pytest.mark.long_on_spark
def test_a_realised_graph_is_read_anew_beside_it(spark, conf):
    first = bp.build_edges(conf | {"realized_edges": {"source": VISITS[:100]}}, spark)
    second = bp.build_edges(conf | {"realized_edges": {"source": VISITS[:300]}, "as_of": "2026-02-02"}, spark)
    assert graph_from(second) == first.run_id
    weights = second.edges.toPandas().groupby("graph").weight.sum().to_dict()
    assert weights == {"edges": VISITS.weight.sum(), "realized": VISITS.weight[:300].sum()}


@pytest.mark.long_on_spark
def test_a_graph_whose_files_are_gone_is_built_again(spark, conf, tmp_path):
    bp.build_edges(conf, spark)
    next((tmp_path / "out put" / "edges").glob("name=*/**/*.parquet")).unlink()
    work = bp.build_edges(conf | {"as_of": "2026-02-02"}, spark)
    assert graph_from(work) is None
    assert work.edges.toPandas().weight.sum() == VISITS.weight.sum()


def test_a_file_that_changed_with_its_size_and_time_kept_is_read_again(spark, conf):
    path = conf["edges"]["source"]
    bp.build_edges(conf, spark)
    before = os.stat(path)
    VISITS.assign(weight=9).to_csv(path, index=False)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert os.stat(path).st_size == before.st_size
    work = bp.build_edges(conf, spark)
    assert graph_from(work) is None
    assert work.edges.toPandas().weight.sum() == 9 * 900


def test_each_change_of_the_settings_or_the_files_gives_another_fingerprint(spark, conf, tmp_path):
    path, folder = conf["edges"]["source"], tmp_path / "parts"
    changes = [
        {},
        {"weight": None},
        {"normalize": True},
        {"repeats": "once", "weight": None},
        {"where": "weight in (1, 2)"},
        WINDOW,
    ]
    changes += [
        {"outcome_unit": "seller", "diversion_unit": "buyer"},
        {"source": {"path": path, "options": {"sep": ","}}},
    ]
    found = [fingerprint(spark, conf, **change) for change in changes]
    found.append(fingerprint(spark, conf | {"as_of": "2026-01-03"}, **WINDOW))
    folder.mkdir()
    for step in (
        lambda: shutil.copy2(path, folder / "a.csv"),
        lambda: shutil.copy2(path, folder / "b.csv"),
        lambda: (folder / "b.csv").rename(folder / "c.csv"),
    ):
        step()
        found.append(fingerprint(spark, conf, source=str(folder)))
    assert len(set(found) - {None}) == len(found)
    assert fingerprint(spark, conf | {"as_of": date(2026, 3, 1), "estimators": ["tsls"]}, **WINDOW) == found[5]


def test_a_delta_table_changes_with_a_commit_and_with_being_made_again(spark, conf, tmp_path):
    table = tmp_path / "delta"
    pinned = {"path": str(table), "options": {"versionAsOf": "0"}}
    write_deltalake(table, VISITS)
    latest, first = (fingerprint(spark, conf, source=source) for source in (str(table), pinned))
    write_deltalake(table, VISITS, mode="append")
    assert fingerprint(spark, conf, source=str(table)) not in (latest, None)
    assert fingerprint(spark, conf, source=pinned) == first
    shutil.rmtree(table)
    write_deltalake(table, VISITS[:5])
    assert fingerprint(spark, conf, source=pinned) not in (first, None)


def test_what_may_change_unseen_has_no_fingerprint(spark, conf, monkeypatch):
    for where in ("day < current_date", "rand() < 0.5", "day < date 'today'", "weight > abs (1)"):
        assert fingerprint(spark, conf, where=where) is None
    assert fingerprint(spark, conf, source=VISITS) is None
    monkeypatch.setattr(stamps, "SECONDS_TO_SETTLE", 600)
    assert fingerprint(spark, conf) is None
