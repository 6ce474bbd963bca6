"""Whole runs, from Python and through the command line, on the shared session."""

import json
import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from pipeline_support import (
    BUYERS,
    current_result,
    experiment,
    read_table,
    run_ids,
    settings_of,
    slope,
    write_experiment,
)
from pyspark import TaskContext

import bipartite_spark as bp
from bipartite_spark.cli import main
from bipartite_spark.pipeline import STAGES
from bipartite_spark.storage.store import Store
from bipartite_spark.tables import COLUMNS, RUN_COLUMNS

LABEL = "scheduled__2026-03-01T00:00:00+00:00"


@pytest.fixture(scope="module")
def staged(spark, tmp_path_factory):
    """A run made stage by stage and read back from Delta, as on a cluster. A source grows after `edges`."""
    folder = tmp_path_factory.mktemp("staged")
    conf = write_experiment(folder)
    for stage in STAGES:
        main(["run", conf, "--stage", stage, "--run-id", LABEL])
        with (folder / "buyers.csv").open("a") as buyers:
            buyers.write(f"late for {stage},1000\n")
    write_experiment(folder)
    return SimpleNamespace(conf=conf, output=folder / "out", result=bp.load(folder / "out", "badge", spark=spark))


@pytest.fixture
def copied(staged, tmp_path):
    """The stored run in another folder, to change."""
    shutil.copytree(staged.output, tmp_path / "out")
    return SimpleNamespace(conf=write_experiment(tmp_path), output=tmp_path / "out")


def test_the_stored_result_is_least_squares_on_the_logs_as_they_first_were(staged):
    frames = experiment()
    exposure = frames["visits"].merge(frames["arms"]).groupby("buyer").treated.sum()

    assert slope(staged.result.estimates) == pytest.approx(np.polyfit(exposure, frames["buyers"].spend, 1)[0], rel=1e-9)
    assert staged.result.run_id == LABEL
    assert staged.result.scores().where("weight > 0").count() == staged.result.units.count() == BUYERS
    assert staged.result.replicates.replicate.max() == 19
    assert "Headline: erl" in repr(staged.result)
    assert "spend" in staged.result._repr_html_()
    assert "spend" in (staged.output / "reports" / "badge.html").read_text()


def test_another_delta_reader_reads_every_table(staged):
    tables = {path.name for path in staged.output.glob("[!.]*")} - {"reports"}
    assert tables == set(COLUMNS) - {"plans", "plan_lengths", "assignments", "events", "timeline", "contrasts"}
    for table in tables:
        assert list(read_table(staged.output, table).columns) == [*RUN_COLUMNS, *COLUMNS[table]]
    runs = read_table(staged.output, "runs").sort_values("started")
    assert tuple(runs.stage) == STAGES
    counts = {table: count for row in runs.row_counts for table, count in row}
    assert counts.items() <= current_result(staged.output)[1].items()
    assert {key for key, _ in runs.input_versions.iloc[0]} == {"edges", "assignment", "outcomes"}


@pytest.mark.only_on("spark")
def test_a_task_may_fail_once(spark, tmp_path):
    failed = tmp_path / "failed"

    def fail_once(batches):
        yield from batches
        if TaskContext.get().attemptNumber() == 0:
            failed.touch()
            raise OSError("the disk hiccupped")

    frames = experiment()
    visits = spark.createDataFrame(frames["visits"])
    work = bp.build_edges(settings_of({**frames, "visits": visits.mapInPandas(fail_once, visits.schema)}), spark)
    assert work.edges.groupBy().sum("weight").first()[0] == len(frames["visits"])
    assert failed.exists()


def test_the_steps_chain_without_an_output(spark, staged, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frames = experiment()
    work = bp.build_edges(settings_of({**frames, "visits": spark.createDataFrame(frames["visits"])}), spark)
    assert work.edges.groupBy().sum("weight").first()[0] == len(frames["visits"])
    with pytest.raises(bp.BipartiteError, match="Call build_units first"):
        bp.fit_gps(work)
    result = bp.estimate(bp.fit_gps(bp.build_units(work)))

    for table in ("estimates", "dose_response"):
        ours, stored = (getattr(each, table).drop(columns="run_id") for each in (result, staged.result))
        pd.testing.assert_frame_equal(ours, stored, rtol=1e-6)
    assert len(result.replicates) == len(staged.result.replicates)
    assert list(tmp_path.iterdir()) == []


def test_a_session_that_refuses_checkpoints_is_asked_for_an_output(spark, monkeypatch):
    def refuse(*_):
        raise RuntimeError("NOT_SUPPORTED_WITH_SERVERLESS")

    monkeypatch.setattr(type(spark.range(1)), "localCheckpoint", refuse)
    with pytest.raises(bp.InputError, match=r"output: is needed.*refuses localCheckpoint"):
        bp.run(settings_of(experiment()), spark)


def test_a_stage_retried_after_the_commit_doubles_nothing_and_prints_json(staged, capsys):
    before = current_result(staged.output)
    main(["run", staged.conf, "--stage", "units", "--run-id", LABEL])
    main(["run", staged.conf, "--stage", "estimates", "--json"])

    assert current_result(staged.output) == before
    rows = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert slope(pd.DataFrame(rows)) == pytest.approx(slope(staged.result.estimates))
    assert list(rows[0]) == [*RUN_COLUMNS, *COLUMNS["estimates"]]
    assert (rows[0]["segment"], rows[0]["units"]) == (None, BUYERS)


@pytest.mark.long_on_spark
def test_bad_data_lists_all_faults_and_leaves_the_result_and_a_rerun_leaves_one_copy(copied, capsys):
    folder, before = copied.output.parent, current_result(copied.output)
    with (folder / "buyers.csv").open("a") as buyers, (folder / "visits.csv").open("a") as visits:
        buyers.write("newcomer,N/A\n")
        visits.write("0,unlisted seller\n")
    with pytest.raises(SystemExit, match="2"):
        main(["run", copied.conf, "--run-id", LABEL])
    message = capsys.readouterr().err
    assert "N/A" in message
    assert "unlisted seller" in message
    assert "Traceback" not in message
    assert current_result(copied.output) == before

    # With a file in the way of the report, and the same label as the current run.
    write_experiment(folder, effect=20.0)
    shutil.rmtree(copied.output / "reports")
    (copied.output / "reports").touch()
    main(["run", copied.conf, "--run-id", LABEL])
    assert "The result is stored. The report could not be written" in capsys.readouterr().err
    run_id, counts = current_result(copied.output)
    assert run_ids(copied.output) == {run_id} != {LABEL}
    assert counts["units"] == BUYERS
    assert slope(read_table(copied.output, "estimates")) == pytest.approx(20, abs=0.2)


def test_a_source_that_is_needed_twice_leaves_no_scratch_rows(spark, tmp_path):
    frames = experiment()
    log = frames["visits"].assign(amount=2.0)
    conf = settings_of({**frames, "visits": log, "buyers": log}, output=str(tmp_path))
    conf["outcomes"]["metrics"] = {"spend": {"sum": "amount"}}
    work = bp.build_edges(conf, spark)

    assert Store(spark, str(tmp_path)).read("events").isEmpty()
    assert work.outcomes.selectExpr("sum(metrics['spend'])").first()[0] == 2 * len(log)


def test_check_describes_the_graph_and_writes_nothing(spark, tmp_path, capsys):
    conf = write_experiment(tmp_path)
    files = sorted(tmp_path.iterdir())
    main(["check", conf])

    pairs = len(experiment()["visits"].drop_duplicates())
    assert ["edges", f"{pairs:,}"] in [line.split() for line in capsys.readouterr().out.splitlines()]
    assert sorted(tmp_path.iterdir()) == files


def test_the_report_is_drawn_again_without_the_sources(copied, capsys):
    for file in [*copied.output.parent.glob("*.csv"), copied.output / "reports" / "badge.html"]:
        file.unlink()
    main(["report", copied.conf])

    assert capsys.readouterr().out.strip() == str(copied.output / "reports" / "badge.html")
    assert "spend" in (copied.output / "reports" / "badge.html").read_text()
