"""Other processes and other environments."""

import os
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
SITE_PACKAGES = Path(sysconfig.get_path("purelib"))


def environment(**more):
    """This process's variables, less any that would lead Spark or Airflow elsewhere, with Spark held to loopback."""
    foreign = ("SPARK_", "PYSPARK_", "HADOOP_", "YARN_", "AIRFLOW", "DATABRICKS_", "PYTHONPATH")
    own = {key: value for key, value in os.environ.items() if not key.startswith(foreign)}
    loopback = {"SPARK_LOCAL_IP": "127.0.0.1", "SPARK_LOCAL_HOSTNAME": "localhost"}
    return own | loopback | {key: str(value) for key, value in more.items()}


def call(*command, cwd, env=None, code=0):
    """Run a command, and return its standard output. Any other exit code than `code` fails the test."""
    done = subprocess.run(
        list(map(str, command)),
        cwd=cwd,
        env=env or environment(),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=1800,
    )
    if done.returncode != code:
        pytest.fail(f"{command} exited with {done.returncode}:\n{done.stdout[-8000:]}\n{done.stderr[-8000:]}", False)
    return done.stdout


def other_python(name):
    """The interpreter of `.venv-NAME`, which is made if need be."""
    call(ROOT / ".ci/environment", name, cwd=ROOT)
    return ROOT / f".venv-{name}/bin/python"


def python_without_the_package(folder):
    """The interpreter of a new environment that borrows every library of this one, except the package."""
    borrowed = folder / "borrowed"
    borrowed.mkdir(parents=True)
    for entry in SITE_PACKAGES.iterdir():
        if "bipartite" not in entry.name:
            (borrowed / entry.name).symlink_to(entry)
    venv.create(folder, symlinks=True)
    (folder / SITE_PACKAGES.relative_to(sys.prefix) / "borrowed.pth").write_text(str(borrowed))
    python = folder / "bin/python"
    call(python, "-c", "import pyspark, importlib.util as util; assert not util.find_spec('bipartite_spark')", cwd="/")
    return python


def code_blocks(page, language):
    """The fenced blocks of one language in a Markdown page."""
    parts = (ROOT / page).read_text(encoding="utf-8").split("```")[1::2]
    return [part.partition("\n")[2] for part in parts if part.partition("\n")[0] == language]
