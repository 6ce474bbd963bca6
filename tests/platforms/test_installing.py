"""The package as others install it, outside the checkout. It has the embedded engine, and no Java to run."""

import os
import shutil
import sys
import zipfile
from pathlib import Path

import pytest
import yaml
from pipeline_support import read_table
from platform_cases import FIGURE
from platform_support import ROOT, call, environment

from bipartite_spark import __version__

pytestmark = pytest.mark.slow


def install_and_demo(requirement, name, folder):
    """Returns the demo's estimates."""
    uv, python = Path(sys.executable).with_name("uv"), folder / "environment/bin/python"
    call(uv, "venv", "--python", sys.executable, folder / "environment", cwd=folder)
    call(uv, "pip", "install", "--python", python, requirement, cwd=folder)
    command = python.with_name("bipartite")
    assert call(command, "--version", cwd=folder) == f"bipartite {__version__}\n"
    assert "Examples:" in call(command, "--help", cwd=folder)
    assert str(folder) in call(python, "-c", "import bipartite_spark as bp; print(bp.__file__)", cwd=folder)
    assert "Report: " in call(command, "demo", name, "--out", "demo", cwd=folder, env=environment(PATH=python.parent))
    [report] = (page for page in (folder / "demo/results/reports").iterdir() if page.name != "index.html")
    assert FIGURE in report.read_text(encoding="utf-8")
    return read_table(folder / "demo/results", "estimates")


def test_the_demo_runs_from_the_wheel_that_the_bundle_builds(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "bipartite_spark", source / "bipartite_spark", ignore=shutil.ignore_patterns("__pycache__"))
    for file in ("pyproject.toml", "setup.py", "README.md"):
        shutil.copy(ROOT / file, source)
    build = yaml.safe_load((ROOT / "conf/databricks/databricks.yml").read_text())["artifacts"]["bipartite_spark"][
        "build"
    ]
    call("bash", "-ec", build, cwd=source, env=environment(PATH=f"{Path(sys.executable).parent}:{os.environ['PATH']}"))

    [wheel] = (source / "dist").glob("*.whl")
    packaged = {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name}
    files = filter(Path.is_file, (source / "bipartite_spark").rglob("*"))
    assert packaged == {file.relative_to(source).as_posix() for file in files if file.suffix != ".pyc"}
    assert "bipartite_spark/py.typed" in packaged
    effect = install_and_demo(f"{wheel}[embedded]", "experiment", tmp_path).query("headline and effect == 'marginal'")
    assert effect.ci_low.item() < 1 < effect.ci_high.item()


def test_the_demo_runs_from_a_git_url(tmp_path):
    estimates = install_and_demo(f"bipartite-spark[embedded] @ git+{ROOT.as_uri()}", "dynamic", tmp_path)
    assert set(estimates[estimates.headline].status) == {"ok"}
