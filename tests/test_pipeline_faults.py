"""Real processes, killed and interrupted."""

import os
import signal
import subprocess
import sys
import time

import pytest
from pipeline_support import current_result, read_table, run_ids, slope, write_experiment

from bipartite_spark.cli import main

pytestmark = pytest.mark.slow

# The command, which kills itself and its JVM as soon as it has committed to the table named first.
DYING = """
import os, signal, sys
from bipartite_spark.cli import main
from bipartite_spark.storage.delta import PathTable

def fatal(write):
    def write_and_die(table, *arguments):
        write(table, *arguments)
        if os.path.basename(table.path) == sys.argv[1]:
            os.killpg(0, signal.SIGKILL)
    return write_and_die

PathTable.append, PathTable.replace = fatal(PathTable.append), fatal(PathTable.replace)
main(sys.argv[2:])
"""


def start(arguments, folder):
    """Python in a process group of its own, with an empty working directory and its own temporary files."""
    for name in ("cwd", "tmp"):
        (folder / name).mkdir(exist_ok=True)
    return subprocess.Popen(
        [sys.executable, *arguments],
        cwd=folder / "cwd",
        env={**os.environ, "TMPDIR": str(folder / "tmp")},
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


def test_a_process_killed_anywhere_leaves_one_whole_result(spark, tmp_path):
    conf, output = write_experiment(tmp_path), tmp_path / "out"
    main(["run", conf])
    earlier = current_result(output)
    write_experiment(tmp_path, effect=20.0)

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


def test_ctrl_c_stops_the_jvm_and_leaves_no_litter(tmp_path):
    process = start(["-m", "bipartite_spark", "run", write_experiment(tmp_path)], tmp_path)
    assert process.stderr.readline().startswith("spark ")
    assert process.stderr.readline().startswith("edges ")
    assert len(living(process.pid)) > 1
    os.killpg(process.pid, signal.SIGINT)
    printed, errors = process.communicate(timeout=60)

    assert (process.returncode, printed, errors.split()) == (1, "", ["Interrupted."])
    deadline = time.monotonic() + 10
    while living(process.pid) and time.monotonic() < deadline:
        time.sleep(0.1)
    assert not living(process.pid)
    assert not [*(tmp_path / "cwd").iterdir(), *(tmp_path / "tmp").iterdir()]
