"""Real processes, killed and interrupted."""

import itertools
import os
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from pipeline_support import (
    BUYERS,
    ENGINE,
    QUICK_ON_TINY_DATA,
    current_result,
    read_table,
    run_ids,
    slope,
    write_experiment,
)

from bipartite_spark.cli import main
from bipartite_spark.pipeline import STAGES

pytestmark = pytest.mark.slow

ON_THIS_ENGINE = {"engine": ENGINE, "spark": QUICK_ON_TINY_DATA if ENGINE == "spark" else {}}

# The command, which kills itself and any JVM as soon as it has committed to the table named first.
DYING = """
import os, signal, sys
from bipartite_spark.cli import main
from bipartite_spark.storage.store import Store

def fatal(write):
    def write_and_die(store, table, *arguments):
        write(store, table, *arguments)
        if table == sys.argv[1]:
            os.killpg(0, signal.SIGKILL)
    return write_and_die

Store.append, Store.replace = fatal(Store.append), fatal(Store.replace)
main(sys.argv[2:])
"""

# The same, just before its nth commit: the files are written, and it holds the table's lock.
DYING_IN_A_COMMIT = """
import itertools, os, signal, sys
from bipartite_spark.cli import main
from bipartite_spark.storage.embedded_table import EmbeddedTable

commit, count = EmbeddedTable._commit, itertools.count(1)

def die_or_commit(*arguments):
    if next(count) == int(sys.argv[1]):
        os.killpg(0, signal.SIGKILL)
    commit(*arguments)

EmbeddedTable._commit = die_or_commit
main(sys.argv[2:])
"""


def start(arguments, folder, **variables):
    """Python in a process group of its own, with an empty working directory and its own temporary files."""
    for name in ("cwd", "tmp"):
        (folder / name).mkdir(exist_ok=True)
    return subprocess.Popen(
        [sys.executable, *arguments],
        cwd=folder / "cwd",
        env={**os.environ, "TMPDIR": str(folder / "tmp"), **variables},
        start_new_session=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def living(session):
    """The processes of a session that are not zombies."""
    listed = subprocess.run(["ps", "-A", "-o", "pid=,stat="], capture_output=True, text=True, check=True).stdout
    found = []
    for pid, state in map(str.split, listed.splitlines()):
        try:
            found += [pid] if os.getsid(int(pid)) == session and not state.startswith("Z") else []
        except ProcessLookupError:
            continue
    return found


@pytest.mark.long_on_spark
def test_a_process_killed_after_any_stage_leaves_one_whole_result(spark, tmp_path):
    conf, output = write_experiment(tmp_path, **ON_THIS_ENGINE), tmp_path / "out"
    main(["run", conf])
    earlier = current_result(output)
    write_experiment(tmp_path, effect=20.0, **ON_THIS_ENGINE)

    def die_after(table, stage):
        process = start(["-c", DYING, table, "run", conf, "--stage", stage, "--run-id", "nightly"], tmp_path)
        _, errors = process.communicate(timeout=600)
        assert process.returncode == -signal.SIGKILL, errors

    for stage in ("edges", "units", "gps"):
        die_after(stage, stage)
        assert current_result(output) == earlier
        main(["run", conf, "--stage", stage, "--run-id", "nightly"])
    die_after("summaries", "estimates")
    assert current_result(output) == earlier
    assert slope(read_table(output, "estimates")) == pytest.approx(10, abs=0.2)

    die_after("estimates", "estimates")
    run_id, counts = current_result(output)
    assert slope(read_table(output, "estimates")) == pytest.approx(20, abs=0.2)
    assert {**counts, "summaries": 0} == {**earlier[1], "summaries": 0}
    assert run_ids(output) == {earlier[0], "nightly", run_id}

    main(["run", conf, "--stage", "estimates", "--run-id", "nightly"])
    assert current_result(output) == (run_id, counts)
    assert run_ids(output) == {run_id}


@pytest.mark.only_on("embedded")
def test_a_process_killed_inside_any_commit_leaves_one_whole_result(spark, tmp_path):
    conf, output = write_experiment(tmp_path, estimators=["naive"]), tmp_path / "out"
    main(["run", conf])
    whole = current_result(output)[1]

    for commit in itertools.count(1, 2):
        process = start(["-c", DYING_IN_A_COMMIT, str(commit), "run", conf], tmp_path)
        _, errors = process.communicate(timeout=600)
        assert process.returncode in (0, -signal.SIGKILL), errors
        assert current_result(output)[1] == whole
        if process.returncode == 0:
            break
    assert commit > len(whole)
    assert run_ids(output) == {current_result(output)[0]}


@pytest.mark.long_on_spark
@pytest.mark.engine
def test_several_processes_create_and_write_one_output(tmp_path):
    conf = write_experiment(tmp_path, **ON_THIS_ENGINE, estimators=["naive"])
    names = ["a", "b", "c", "c"] if ENGINE == "embedded" else ["a", "b"]
    processes = [start(["-m", "bipartite_spark", "run", conf, "--set", f"name={name}"], tmp_path) for name in names]
    for name, process in zip(names, processes, strict=True):
        _, errors = process.communicate(timeout=900)
        assert process.returncode == 0 or (name == "c" and "A newer run of 'c' has started" in errors), errors

    estimates, units = (read_table(tmp_path / "out", table) for table in ("estimates", "units"))
    current = estimates.drop_duplicates("run_id")
    assert sorted(current.name) == sorted(set(names))
    assert units.run_id.value_counts()[current.run_id].tolist() == [BUYERS] * len(current)


@pytest.mark.only_on("embedded")
def test_the_engine_stays_silent_and_goes_through_no_proxy(tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        proxy = f"http://127.0.0.1:{closed.getsockname()[1]}"
        variables = {"RUST_LOG": "debug", "https_proxy": proxy, "http_proxy": proxy, "no_proxy": ""}
        process = start(["-m", "bipartite_spark", "run", write_experiment(tmp_path)], tmp_path, **variables)
        _, errors = process.communicate(timeout=300)
    assert [line.split()[0] for line in errors.splitlines()] == ["engine", *STAGES, "report"]
    assert not [*(tmp_path / "cwd").iterdir(), *(tmp_path / "tmp").iterdir()]


@pytest.mark.only_on("embedded")
def test_within_a_bound_on_memory_the_engine_spills_and_past_it_says_so(tmp_path):
    conf = write_experiment(tmp_path, estimators=["naive"])
    random = np.random.default_rng(0)
    visits = pd.DataFrame(
        {"buyer": random.integers(0, 200_000, 3_000_000), "seller": random.integers(0, 80, 3_000_000)}
    )
    visits.to_parquet(tmp_path / "visits.parquet")
    run = ["-m", "bipartite_spark", "run", conf, "--set", f"edges.source={tmp_path}/visits.parquet"]
    run += ["--set", "outcomes.missing=zero", "--set", "edges.normalize=true"]  # The engine sorts the edges for this.

    def errors_within(megabytes, **variables):
        bound = {"SAIL_RUNTIME__MEMORY_POOL__FAIR__MAX_SIZE": str(megabytes << 20)}
        return start(run, tmp_path, **bound, **variables).communicate(timeout=300)[1]

    assert errors_within(256).splitlines()[-1].startswith("report")
    earlier = current_result(tmp_path / "out")
    assert earlier[1]["edges"] == len(visits.drop_duplicates())
    for errors in (errors_within(128, SAIL_RUNTIME__TEMPORARY_FILES__MAX_SIZE="1000"), errors_within(1)):
        assert "Error: The data does not fit in the memory and temporary disk space" in errors
    assert current_result(tmp_path / "out") == earlier


@pytest.mark.engine
@pytest.mark.parametrize("command", ["run", pytest.param("study", marks=pytest.mark.only_on("embedded"))])
def test_ctrl_c_stops_the_engine_and_leaves_no_litter(tmp_path, command):
    run = ["run", write_experiment(tmp_path, **ON_THIS_ENGINE)]
    study = ["study", "static", "--out", str(tmp_path / "out")]
    process = start(["-m", "bipartite_spark", *(run if command == "run" else study)], tmp_path)
    assert process.stderr.readline().startswith("engine ")
    assert process.stderr.readline().startswith("edges " if command == "run" else "0 of 8,100 draws")
    time.sleep(0 if command == "run" else 5)  # Its tasks are then at work.
    os.killpg(process.pid, signal.SIGINT)
    printed, errors = process.communicate(timeout=60)

    assert (process.returncode, printed, errors.split()) == (1, "", ["Interrupted."])
    deadline = time.monotonic() + 10
    while living(process.pid) and time.monotonic() < deadline:
        time.sleep(0.1)
    assert not living(process.pid)
    assert not [*(tmp_path / "cwd").iterdir(), *(tmp_path / "tmp").iterdir()]
