"""The all-or-nothing protocol, with tables of a few rows in place of an analysis."""

import json
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from urllib.parse import quote

import pandas as pd
import pytest
from deltalake import DeltaTable
from pipeline_support import read_table
from pyspark.sql import functions as F

from bipartite_spark import BipartiteError, InputError
from bipartite_spark.settings.loading import load_settings
from bipartite_spark.storage import run_lookup
from bipartite_spark.storage.frames import to_spark
from bipartite_spark.storage.store import RunKey, Store
from bipartite_spark.storage.stored_run import Superseded
from bipartite_spark.tables import COLUMNS, FORMAT_VERSION

ODD_NAME = "../it's \"a\" \\n `x` <script> ${HOME} 100% é' OR '1'='1"
OUTCOMES = {"source": "unused.csv", "outcome_unit": "id", "metrics": ["spend"], "exposure": "exposure"}


def settings_for(output, name="test", **more):
    output = output if isinstance(output, dict) else str(output)
    return load_settings({"name": name, "output": output, "outcomes": OUTCOMES, **more})


def rows_of(table, **values):
    return pd.DataFrame(values).reindex(columns=list(COLUMNS[table]))


def first_stage(run, settings, value):
    with run.working():
        run.materialize("outcomes", to_spark(run.spark, "outcomes", rows_of("outcomes", exposure=[value])))
        run.finish("edges", settings, run.started, {}, {}, {})
    return run


def last_stage(run, value, keep=None):
    with run.working():
        run.commit(rows_of("estimates", estimate=[value]))
        run.tidy(keep)
    return run


def whole_run(spark, settings, value, label=None, keep=None):
    return last_stage(first_stage(run_lookup.begin_run(spark, settings, label), settings, value), value, keep)


def stored(output, table, *columns):
    return sorted(read_table(output, table)[list(columns)].itertuples(index=False, name=None))


def test_a_rerun_replaces_its_own_name_alone_and_text_stays_text(spark, tmp_path):
    output = tmp_path / "it's ${HOME} `out` ü"
    odd, plain = settings_for(output, ODD_NAME), settings_for(output, "007")
    with ThreadPoolExecutor(2) as threads:  # Both names create each table at once.
        list(threads.map(lambda settings: whole_run(spark, settings, 1.0, "a'b/../c"), [odd, plain]))
    run = whole_run(spark, odd, 2.0, "a'b/../c")

    assert run.key.run_id != "a'b/../c"
    expected = sorted([("007", "a'b/../c", 1.0), (ODD_NAME, run.key.run_id, 2.0)])
    assert stored(output, "estimates", "name", "run_id", "estimate") == expected
    assert stored(output, "outcomes", "name", "run_id", "exposure") == expected
    assert stored(output, "runs", "label") == [("a'b/../c",)] * 3
    assert [path.name for path in tmp_path.iterdir()] == [output.name]
    assert sorted(path.name for path in output.glob("[!.]*")) == ["estimates", "outcomes", "runs"]
    protocol = DeltaTable(str(output / "outcomes")).protocol()
    assert (protocol.min_reader_version, protocol.min_writer_version) == (1, 2)


def test_runs_that_overlap_or_die_never_touch_the_current_result(spark, tmp_path):
    settings = settings_for(tmp_path)
    whole_run(spark, settings, 1.0, "nightly")
    died = run_lookup.begin_run(spark, settings, "died")
    died.materialize("outcomes", to_spark(spark, "outcomes", rows_of("outcomes", exposure=[2.0])))
    slower = first_stage(run_lookup.begin_run(spark, settings, "nightly"), settings, 3.0)
    newer = first_stage(run_lookup.begin_run(spark, settings), settings, 4.0)

    with pytest.raises(Superseded):
        last_stage(slower, 3.0)
    assert stored(tmp_path, "estimates", "run_id", "estimate") == [("nightly", 1.0)]
    assert stored(tmp_path, "outcomes", "exposure") == [(1.0,), (2.0,), (4.0,)]
    with pytest.raises(Superseded):
        run_lookup.resume_run(spark, settings, "units", "edges", "nightly")

    # A run that is still reading its sources is newer, and must survive the other's tidying.
    newest = run_lookup.begin_run(spark, settings)
    newest.materialize("outcomes", to_spark(spark, "outcomes", rows_of("outcomes", exposure=[5.0])))
    resumed = run_lookup.resume_run(spark, settings, "units", "edges", None)
    assert resumed.key == newer.key
    last_stage(resumed, 4.0)
    assert stored(tmp_path, "estimates", "estimate") == [(4.0,)]
    assert stored(tmp_path, "outcomes", "exposure") == [(4.0,), (5.0,)]


def test_a_run_that_stalls_inside_its_commit_cannot_overwrite_a_newer_result(spark, tmp_path, monkeypatch):
    settings = settings_for(tmp_path)
    stalled = first_stage(run_lookup.begin_run(spark, settings), settings, 1.0)
    replace = Store.replace

    def overtaken(*arguments):
        monkeypatch.undo()
        whole_run(spark, settings, 2.0)
        replace(*arguments)

    monkeypatch.setattr(Store, "replace", overtaken)
    with pytest.raises(Superseded):
        last_stage(stalled, 1.0)
    assert stored(tmp_path, "estimates", "estimate") == stored(tmp_path, "outcomes", "exposure") == [(2.0,)]


def test_nothing_is_recorded_or_committed_after_a_failed_write(spark, tmp_path):
    settings = settings_for(tmp_path)
    run = first_stage(run_lookup.begin_run(spark, settings), settings, 1.0)
    (tmp_path / "checks").write_text("a file where the table should be")

    def write_then_commit():
        with run.working():
            run.save("checks", rows_of("checks", check=["balance"]))
            run.finish("gps", settings, run.started, {}, {}, {})
            run.commit(rows_of("estimates", estimate=[1.0]))

    with pytest.raises(Exception, match="checks"):
        write_then_commit()
    assert stored(tmp_path, "runs", "stage") == [("edges",)]
    assert not (tmp_path / "estimates").exists()


def test_a_later_stage_needs_its_run_the_same_settings_and_the_stage_before(spark, tmp_path):
    settings = settings_for(tmp_path)
    first_stage(run_lookup.begin_run(spark, settings, "nightly"), settings, 1.0)
    other = settings_for(tmp_path, inference={"seed": 3})
    for arguments, message in [
        ((other, "units", "edges", "nightly"), "settings differ"),
        ((other, "units", "edges", None), "no run of 'test' with these settings"),
        ((settings, "units", "edges", "weekly"), "with the id 'weekly'"),
        ((settings, "gps", "units", "nightly"), "Run --stage units first"),
    ]:
        with pytest.raises(InputError, match=message):
            run_lookup.resume_run(spark, *arguments)
    with pytest.raises(InputError, match="run id"):
        run_lookup.begin_run(spark, settings, "x" * 300)


def test_a_later_stage_refuses_metrics_in_another_order(spark, tmp_path):
    metrics = [("spend", {"sum": "amount"}), ("orders", {"count": True})]
    first, reordered = (
        settings_for(tmp_path, outcomes={**OUTCOMES, "metrics": dict(order)}) for order in (metrics, metrics[::-1])
    )
    run = first_stage(run_lookup.begin_run(spark, first, "nightly"), first, 1.0)

    assert run_lookup.resume_run(spark, first, "units", "edges", "nightly").key == run.key
    with pytest.raises(InputError, match="settings differ"):
        run_lookup.resume_run(spark, reordered, "units", "edges", "nightly")


def test_keep_drops_the_large_tables_of_old_dates_and_never_their_estimates(spark, tmp_path):
    days = [date(2026, 3, day) for day in (1, 2, 3)]
    for day in days:
        whole_run(spark, settings_for(tmp_path, as_of=day), float(day.day), keep=2)

    assert stored(tmp_path, "outcomes", "as_of") == [(day,) for day in days[1:]]
    assert stored(tmp_path, "estimates", "as_of") == [(day,) for day in days]
    with pytest.raises(InputError, match="have been deleted"):
        run_lookup.resume_run(spark, settings_for(tmp_path, as_of=days[0]), "units", "edges", None)
    store = Store(spark, str(tmp_path))
    latest = run_lookup.current_run(store, "test", "latest")
    assert latest.frame("estimates").estimate.tolist() == [3.0]
    assert latest.history().estimate.tolist() == [1.0, 2.0, 3.0]
    with pytest.raises(InputError, match="from 2026-03-01 to 2026-03-03"):
        run_lookup.current_run(store, "test", None)


def test_a_newer_format_is_refused_before_anything_is_written(spark, tmp_path):
    moment = pd.Timestamp("2026-03-01", tz="UTC")
    row = rows_of("runs", started=[moment], finished=[moment], format_version=[FORMAT_VERSION + 1])
    store = Store(spark, str(tmp_path))
    store.append("runs", to_spark(spark, "runs", row), RunKey("another name", None, "future"))
    files = sorted(tmp_path.rglob("*"))

    for attempt in (
        lambda: run_lookup.begin_run(spark, settings_for(tmp_path)),
        lambda: run_lookup.current_run(store, "another name", None),
        lambda: store.overwrite("plans", rows_of("plans", design=["cluster"]), "test", None),
    ):
        with pytest.raises(InputError, match="Upgrade bipartite-spark"):
            attempt()
    assert sorted(tmp_path.rglob("*")) == files


@pytest.mark.only_on("spark")
def test_catalog_tables_follow_the_same_protocol(spark, tmp_path):
    output = {"schema": "spark_catalog.store_test", "files": str(tmp_path)}
    with pytest.raises(InputError, match="catalog schema"):
        run_lookup.begin_run(spark, settings_for(output, ODD_NAME))
    odd = settings_for(output, ODD_NAME.replace("$", ""))
    whole_run(spark, settings_for(output, "plain", as_of="2026-03-01"), 1.0)
    replaced = whole_run(spark, odd, 2.0)
    whole_run(spark, odd, 3.0)

    for table, column in (("estimates", "estimate"), ("outcomes", "exposure")):
        rows = spark.table(f"store_test.{table}").select("name", column).collect()
        assert sorted(map(tuple, rows)) == [(odd.name, 3.0), ("plain", 1.0)]
    detail = spark.sql("DESCRIBE DETAIL store_test.outcomes").first()
    assert detail.properties["delta.enableDeletionVectors"] == "false"
    assert detail.partitionColumns == ["name", "as_of", "run_id"]
    with pytest.raises(BipartiteError, match="newer run has replaced"):
        replaced.frame("outcomes")


def test_plans_are_replaced_by_name_and_missing_values_are_null(spark, tmp_path):
    store = Store(spark, str(tmp_path))
    store.overwrite("plans", rows_of("plans", design=["cluster"]), "a", None)
    rows = store.overwrite("plans", rows_of("plans", design=["bernoulli", "block"], clusters=[3, None]), "a", None)

    found = rows.select("design", "clusters", F.col("power").isNull()).collect()
    assert list(map(tuple, found)) == [("bernoulli", 3, True), ("block", None, True)]
    assert stored(tmp_path, "plans", "design") == [("bernoulli",), ("block",)]


def test_runs_hold_no_secret_and_exact_times(spark, tmp_path):
    settings = settings_for(tmp_path, spark={"spark.hadoop.fs.s3a.secret.key": "hunter2-hunter2"})
    run = first_stage(run_lookup.begin_run(spark, settings), settings, 1.0)

    [(started, text)] = stored(tmp_path, "runs", "started", "settings")
    assert started == run.started
    assert json.loads(text)["name"] == "test"
    assert "hunter2" not in text


@pytest.mark.only_on("embedded")
def test_rows_are_replaced_however_their_writer_escaped_their_path_and_across_checkpoints(spark, tmp_path):
    store, name = Store(spark, str(tmp_path)), "ü+a,b&c"
    store.overwrite("plans", rows_of("plans", design=["first"]), name, None)
    # Spark leaves these characters as they are, in the folder's name and in the log.
    [folder], [*_, commit] = (tmp_path / "plans").glob("name=*"), sorted(tmp_path.glob("plans/_delta_log/*.json"))
    commit.write_text(commit.read_text().replace(quote(folder.name, "="), f"name={name}"), encoding="utf-8")
    folder.rename(folder.with_name(f"name={name}"))
    for number in range(25):
        store.overwrite("plans", rows_of("plans", design=[str(number)]), "other", None)
    assert list(tmp_path.glob("plans/_delta_log/*.checkpoint.parquet"))
    assert stored(tmp_path, "plans", "design") == [("24",), ("first",)]

    store.overwrite("plans", rows_of("plans", design=["second"]), name, None)
    assert stored(tmp_path, "plans", "design") == [("24",), ("second",)]
    assert sorted(store.collect("plans", ()).design) == ["24", "second"]
