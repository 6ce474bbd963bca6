"""Mistyped columns that are found with no engine, against what the `edges` stage says of them."""

import os
import subprocess
import sys

import pytest
from pipeline_support import experiment, settings_of, write_experiment
from source_support import saved_as

import bipartite_spark as bp
from bipartite_spark.settings.loading import load_settings
from bipartite_spark.stages.edges.early_columns import refuse_missing_columns

MISTYPED = ["edges.outcome_unit=byer", "edges.weight=w", "edges.time=at", "assignment.treatment=treatd"]
MISTYPED += ["assignment.cluster=town", "outcomes.metrics=[spend, spnd]", "outcomes.covariates=[age]"]


def sources_in(folder, ending):
    for name, rows in experiment().items():
        saved_as(folder, f"{name}/Shop Id=1/0.{ending}", rows)
    return settings_of({name: str(folder / name) for name in experiment()})


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_the_faults_are_those_of_the_stage(spark, tmp_path, ending):
    conf = sources_in(tmp_path, ending)
    refuse_missing_columns(load_settings(conf, ["edges.outcome_unit=BUYER", "outcomes.segments=[shop_id]"]))
    with pytest.raises(bp.InputError) as early:
        refuse_missing_columns(load_settings(conf, MISTYPED))
    with pytest.raises(bp.InputError) as late:
        bp.build_edges(load_settings(conf, MISTYPED), spark)
    assert len(early.value.faults) == len(MISTYPED)
    assert set(early.value.faults) == set(late.value.faults)


def test_what_a_header_cannot_tell_is_left_to_the_stage(tmp_path):
    (tmp_path / "empty").mkdir()
    others = [f"edges.source={tmp_path}/empty", f"assignment.source={tmp_path}/absent.csv"]
    assert refuse_missing_columns(load_settings(sources_in(tmp_path, "jsonl"), MISTYPED + others)) is None


@pytest.mark.only_on("spark")
def test_the_command_says_so_without_java(tmp_path):
    run = [sys.executable, "-m", "bipartite_spark", "run", write_experiment(tmp_path, engine="spark"), "--set"]
    no_java = os.environ | {"JAVA_HOME": str(tmp_path)}
    done = subprocess.run([*run, MISTYPED[0]], env=no_java, capture_output=True, text=True, check=False)
    assert done.returncode == 2
    assert "there is no column `byer`. Did you mean `buyer`?" in done.stderr
