"""An output never takes over the user's own files or tables."""

import pandas as pd
import pytest
from deltalake import write_deltalake
from pipeline_support import BUYERS, experiment, settings_of

import bipartite_spark as bp
from bipartite_spark.simulate.studies import run_study
from bipartite_spark.storage import ownership
from bipartite_spark.storage.store import table_at


def contents(folder):
    return {path: path.read_bytes() if path.is_file() else None for path in folder.rglob("*")}


def refusal(folder, attempt):
    """The message, once it is known that nothing under the folder changed."""
    before = contents(folder)
    with pytest.raises(bp.InputError) as refused:
        attempt()
    assert contents(folder) == before
    return str(refused.value)


def lake(folder, names=("edges", "arms", "outcomes")):
    """The experiment's three sources, each as a folder of Parquet."""
    for name, frame in zip(names, experiment().values(), strict=True):
        (folder / name).mkdir(parents=True)
        frame.to_parquet(folder / name / "part-0.parquet")
    return {source: str(folder / name) for source, name in zip(experiment(), names, strict=True)}


@pytest.mark.parametrize("scheme", ["", "file://"])
def test_sources_named_like_our_tables_are_left_alone(spark, tmp_path, scheme):
    conf = settings_of(lake(tmp_path), output=f"{scheme}{tmp_path}")
    message = refusal(tmp_path, lambda: bp.run(conf, spark))
    for table in ("edges", "outcomes"):
        assert f"{tmp_path}/{table}, which already holds part-0.parquet" in message
    assert "a folder of its own" in message


@pytest.mark.parametrize("partitions", [[], ["name"], ["day"]])
def test_a_delta_table_that_is_no_source_is_left_alone_too(spark, tmp_path, partitions):
    write_deltalake(tmp_path / "events", pd.DataFrame({"name": ["a"], "day": [1], "n": [2]}), partition_by=partitions)
    conf = settings_of(experiment(), output=str(tmp_path))
    assert f"{tmp_path}/events, which already holds" in refusal(tmp_path, lambda: bp.run(conf, spark))


def test_plans_assignments_and_studies_look_first_as_well(spark, tmp_path):
    for table in ("plans", "assignments", "draws"):
        (tmp_path / table).mkdir()
        (tmp_path / table / "mine.csv").write_text("a\n1\n")
    conf = settings_of(experiment(), output=str(tmp_path), plan={"design": "bernoulli"})
    for attempt in (
        lambda: bp.plan(conf, spark),
        lambda: bp.assign(conf, spark),
        lambda: run_study("static", spark, tmp_path, 2),
    ):
        assert "already holds mine.csv" in refusal(tmp_path, attempt)


def test_an_output_inside_a_source_folder_is_refused_even_through_a_link(spark, tmp_path):
    sources = lake(tmp_path / "data")
    (tmp_path / "link").symlink_to(sources["visits"])
    for output in (sources["visits"], f"{sources['visits']}/out", f"{tmp_path}/link/out"):
        conf = settings_of(sources, output=output)
        assert "`edges.source` reads as a whole" in refusal(tmp_path, lambda conf=conf: bp.run(conf, spark))


def test_an_output_beside_the_sources_with_what_a_killed_write_left_is_fine(spark, tmp_path):
    sources = lake(tmp_path, ("visits", "arms", "buyers"))
    orphan = tmp_path / "outcomes/name=badge/as_of=2026-03-01/run_id=killed"
    orphan.mkdir(parents=True)
    (orphan / "part-0.parquet").write_text("half a file")
    (tmp_path / "outcomes/.DS_Store").touch()
    assert bp.build_edges(settings_of(sources, output=str(tmp_path)), spark).outcomes.count() == BUYERS


@pytest.mark.only_on("spark")
def test_behind_a_uri_spark_does_the_looking(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(ownership, "local_path", lambda place: None)
    lake(tmp_path)
    write_deltalake(tmp_path / "units", pd.DataFrame({"theirs": [1]}))
    write_deltalake(tmp_path / "gps", pd.DataFrame({"name": ["a"], "ours": [1]}), partition_by=["name"])
    (tmp_path / "runs/name=a").mkdir(parents=True)
    (tmp_path / "runs/name=a/part-0.parquet").write_text("half a file")

    def found(table):
        place = f"file://{tmp_path}/{table}"
        return "".join(map(str, ownership.foreign_contents(table_at(spark, place, ["name"]), place, ["name", "ours"])))

    assert "already holds part-0.parquet" in found("edges")
    assert "already holds a table with the columns theirs" in found("units")
    assert found("gps") == found("runs") == found("checks") == ""


@pytest.mark.only_on("spark")
def test_a_table_of_the_users_in_the_catalog_schema_is_left_alone(spark, tmp_path):
    spark.sql("CREATE SCHEMA taken")
    spark.range(3).write.format("delta").saveAsTable("taken.edges")
    conf = settings_of(experiment(), output={"schema": "spark_catalog.taken", "files": str(tmp_path)})
    assert "a table with the columns id" in refusal(tmp_path, lambda: bp.run(conf, spark))
    assert [row.tableName for row in spark.sql("SHOW TABLES IN taken").collect() if not row.isTemporary] == ["edges"]
