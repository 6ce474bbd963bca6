"""`bipartite clean`, judged by a Delta reader that shares no code with it."""

import os
import shutil
import time
from pathlib import Path

import pandas as pd
import pytest
from deltalake import DeltaTable
from pipeline_support import RUN_TABLES, read_table, write_experiment

import bipartite_spark as bp
from bipartite_spark.cli import main


def files(folder):
    return {file.name for file in folder.glob("name=*/**/*.parquet")}


def current_files(folder):
    return {Path(uri).name for uri in DeltaTable(str(folder)).file_uris()}


def rows(output):
    tables = {table: read_table(output, table).astype(str) for table in (*RUN_TABLES, "runs")}
    return {table: own.sort_values(list(own), ignore_index=True) for table, own in tables.items()}


def test_it_frees_deleted_runs_and_spares_all_else_beside_a_run_at_work(spark, tmp_path, capsys):
    conf, output = write_experiment(tmp_path, name="ü 50%/a=b", estimators=["naive"]), tmp_path / "out"
    bp.run(conf, spark)
    first = files(output / "units")
    bp.run(conf, spark)
    at_work = bp.build_edges(conf, spark)
    [stored] = [
        file for file in (output / "gps").glob("name=*/**/*.parquet") if file.name in current_files(output / "gps")
    ]
    uncommitted, abandoned = stored.with_name("part-new.parquet"), stored.with_name("part-old.parquet")
    theirs = output / "timeline/name=mine/part-0.parquet"
    for copy in (uncommitted, abandoned):
        shutil.copy(stored, copy)
    theirs.parent.mkdir(parents=True)
    theirs.write_text("mine")
    (output / "timeline/notes.txt").write_text("mine")
    for file in (abandoned, theirs):
        os.utime(file, (time.time() - 8 * 86_400,) * 2)
    before, replaced_estimates = rows(output), files(output / "estimates")
    assert first <= files(output / "units")
    assert len(current_files(output / "runs")) == 9

    main(["clean", conf])

    assert "and freed" in capsys.readouterr().out
    for table, own in rows(output).items():
        pd.testing.assert_frame_equal(own, before[table])
    for table in ("edges", "outcomes", "units", "replicates", "checks"):
        assert files(output / table) == current_files(output / table)
    assert len(current_files(output / "runs")) == 1
    assert files(output / "estimates") == replaced_estimates
    assert (uncommitted.exists(), abandoned.exists(), theirs.exists()) == (True, False, True)
    assert bp.estimate(bp.fit_gps(bp.build_units(at_work))).run_id == at_work.run_id


def test_an_output_without_tables_is_refused(spark, tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["clean", write_experiment(tmp_path)])
    assert "holds no tables to clean" in capsys.readouterr().err
