"""The embedded engine, in an environment without Spark, against Apache Spark in this one."""

import gzip
import json

import numpy as np
import pandas as pd
import platform_cases
import pytest
import yaml
from deltalake import DeltaTable
from pipeline_support import current_result, experiment, read_table, run_ids, settings_of, slope, write_experiment
from platform_comparison import analyse_elsewhere, assert_same, naive_slope
from platform_support import ROOT, call

import bipartite_spark as bp
from bipartite_spark.cli import main
from bipartite_spark.pipeline import STAGES
from bipartite_spark.simulate.demos import write_demo

pytestmark = [pytest.mark.slow, pytest.mark.only_on("spark")]

EMBEDDED = ROOT / ".venv/bin/python"
DEMOS = ("experiment", "events", "reviews", "dynamic")
AWKWARD = ("a spreadsheet's files", "a folder of mixed exports")
JOBS = {
    **{name: {"case": name} for name in (*(f"demo {demo}" for demo in DEMOS), *AWKWARD, "faults", "plan")},
    "in tasks, and stored": {"case": "experiment", "overrides": ["output=out", "collect_limit=0"]},
}


def write_awkward(folder):
    """The small experiment twice, as people save it. The visits have a time, which a condition reads."""
    frames = experiment()
    visits, arms, buyers = frames.values()
    visits["day"] = pd.Timestamp("2026-02-10") + pd.to_timedelta(np.arange(len(visits)) % 18, "D")
    visits["note"] = np.resize(['a "quoted"\nline; two', "café", ""], len(visits))
    european = {"sep": ";", "decimal": ",", "index": False, "date_format": "%d.%m.%Y", "lineterminator": "\r\n"}
    (folder / "visits ü.csv").write_text("Export\r\n\r\n" + visits.to_csv(**european), "cp1252", newline="")
    arms.replace({"treated": {0: "FALSE", 1: "TRUE"}}).to_csv(folder / "arms.tsv", sep="\t", encoding="utf-16")
    buyers.rename(columns={"spend": " Spend "}).to_csv(folder / "buyers.csv", **european)

    for part, rows in visits.groupby(visits.index % 3):
        (folder / f"visits/part={part}").mkdir(parents=True)
        shuffled = rows.astype({"buyer": float if part else int})[np.roll(rows.columns, part)]
        (folder / f"visits/part={part}/log.csv.gz").write_bytes(gzip.compress(shuffled.to_csv(index=False).encode()))
    arms.to_json(folder / "arms.jsonl", orient="records", lines=True)
    buyers.assign(seen=pd.Timestamp("2026-01-01")).to_parquet(folder / "buyers.parquet")

    files = [("visits ü.csv", "arms.tsv", "buyers.csv"), ("visits", "arms.jsonl", "buyers.parquet")]
    for name, sources in zip(AWKWARD, files, strict=True):
        settings = settings_of(dict(zip(frames, sources, strict=True)))
        settings["edges"]["where"] = "day < '2026-03-01' and (note is null or note not like 'x%')"
        (folder / f"{name}.yaml").write_text(yaml.safe_dump(settings))
    return {name: str(folder / f"{name}.yaml") for name in AWKWARD}


@pytest.fixture(scope="module")
def every_case(cases, tmp_path_factory):
    folder = tmp_path_factory.mktemp("engines")
    demos = {f"demo {name}": write_demo(name, folder / name).config for name in DEMOS}
    for config in demos.values():
        config.write_text(yaml.safe_dump(yaml.safe_load(config.read_text()) | {"output": None}, sort_keys=False))
    return cases | {name: str(config) for name, config in demos.items()} | write_awkward(folder)


@pytest.fixture(scope="module")
def embedded(every_case, tmp_path_factory):
    return analyse_elsewhere(EMBEDDED, JOBS, every_case, tmp_path_factory.mktemp("embedded"))


@pytest.mark.parametrize("job", JOBS)
def test_the_engines_agree(job, spark, every_case, embedded):
    assert embedded["session"]["module"] == "pyspark.sql.connect.session"
    on_spark = platform_cases.analyse(spark, every_case[JOBS[job]["case"]])
    assert ("faults" in on_spark) == (job == "faults"), on_spark.get("faults")
    assert_same(embedded[job], on_spark)
    if job in AWKWARD:
        assert slope(pd.DataFrame(on_spark["estimates"])) == pytest.approx(naive_slope())


def test_each_engine_continues_and_replaces_what_the_other_began(spark, tmp_path):
    folder = tmp_path / "Jan Müller's 100%"
    folder.mkdir()
    conf, output, name = write_experiment(folder), folder / "out", "a b/c=d%ü"

    def stage(engine, *arguments):
        arguments = ("run", conf, "--set", f"name={json.dumps(name)}", *arguments)
        if engine == "spark":
            main(arguments)
        else:
            call(EMBEDDED, "-m", "bipartite_spark", *arguments, cwd=tmp_path)

    for engines in (["embedded", "spark"] * 2, ["spark", "embedded"] * 2):
        for engine, step in zip(engines, STAGES, strict=True):
            stage(engine, "--stage", step)
        assert slope(read_table(output, "estimates")) == pytest.approx(naive_slope())
        assert run_ids(output) == {current_result(output)[0]}
    DeltaTable(output / "estimates").create_checkpoint()  # As the embedded engine does now and then.
    stage("spark", "--stage", "estimates")
    assert slope(bp.load(output, name, spark=spark).estimates) == pytest.approx(naive_slope())
