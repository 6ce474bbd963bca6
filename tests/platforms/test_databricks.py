"""The notebooks, the wheel task and the asset bundle, on local Spark: its catalog and a folder stand for Unity's."""

import json
import re
import runpy
import sys
from importlib import metadata
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
import yaml
from pipeline_support import slope
from platform_cases import FIGURE
from platform_support import ROOT

import bipartite_spark as bp

pytestmark = pytest.mark.slow

BUNDLE = ROOT / "conf/databricks"
NOTEBOOKS = ("first_experiment", "amazon_reviews", "paper_simulations")


@pytest.fixture
def place(spark, tmp_path):
    """A new schema, and a folder for a volume."""
    spark.sql("CREATE SCHEMA workspace")
    yield {"schema": "spark_catalog.workspace", "volume": str(tmp_path)}
    spark.sql("DROP SCHEMA workspace CASCADE")


def execute(notebook, spark, **typed):
    """Run a notebook's Python cells with some widgets filled in. Returns its variables, and what it displayed."""
    defaults, shown = {}, []

    def define(name, default, *_):
        defaults[name] = default

    def display(rows):
        shown.append(rows if isinstance(rows, pd.DataFrame) else rows.toPandas())

    widgets = SimpleNamespace(text=define, dropdown=define, get=lambda name: typed.get(name, defaults[name]))
    dbutils = SimpleNamespace(widgets=widgets, library=SimpleNamespace(restartPython=lambda: None))
    given = {"spark": spark, "dbutils": dbutils, "display": display, "displayHTML": shown.append}
    variables = runpy.run_path(str(ROOT / f"notebooks/{notebook}.py"), given)
    assert typed.keys() <= defaults.keys()
    return variables, shown


def test_each_notebook_is_in_source_format():
    assert {file.stem for file in (ROOT / "notebooks").glob("*.py")} == set(NOTEBOOKS)
    for notebook in NOTEBOOKS:
        first, _, rest = (ROOT / f"notebooks/{notebook}.py").read_text().partition("\n")
        assert first == "# Databricks notebook source"
        for cell in rest.split("\n# COMMAND ----------\n"):
            magic = {line.startswith("# MAGIC") for line in cell.strip().splitlines()}
            assert len(magic) == 1, f"a cell of {notebook} is empty, or mixes a magic with other lines"


def test_the_first_experiment_finds_the_examples_effect_and_then_the_bundles_task_runs(spark, place, monkeypatch):
    variables, (page, headline, units) = execute("first_experiment", spark, **place)
    marginal = headline.set_index("effect").loc["marginal"]
    assert marginal.ci_low < 1 < marginal.ci_high < marginal.ci_low + 0.5
    assert FIGURE in page
    assert len(units) == 20
    assert variables["result"].report_path == f"{place['volume']}/reports/checkout-badge.html"

    text = (BUNDLE / "experiment.yaml").read_text().replace("main.bipartite", place["schema"])
    conf = Path(place["volume"], "experiment.yaml")
    conf.write_text(text.replace("/Volumes/main/bipartite/files", place["volume"]))
    assert run_wheel_task(conf, monkeypatch) is None
    stored = bp.load(variables["settings"]["output"], "checkout-badge", "latest", spark)
    assert (stored.as_of.isoformat(), stored.run_id) == ("2026-03-02", "1234")
    assert slope(stored.estimates, "erl") == pytest.approx(marginal.estimate)
    assert Path(place["volume"], "reports/checkout-badge-2026-03-02.html").is_file()


def run_wheel_task(conf, monkeypatch):
    """As Databricks does: look up the entry point, put the parameters on the command line, and call it."""
    [task] = bundle()["resources"]["jobs"]["bipartite"]["tasks"]
    wheel = task["python_wheel_task"]
    values = {"${var.settings}": str(conf), "{{job.parameters.as_of}}": "2026-03-02", "{{job.run_id}}": "1234"}
    arguments = [re.sub(r"\$?\{.*\}", lambda found: values[found[0]], part) for part in wheel["parameters"]]
    monkeypatch.setattr(sys, "argv", [wheel["package_name"], *arguments])
    monkeypatch.setenv("DATABRICKS_RUNTIME_VERSION", "17.3")
    return metadata.distribution(wheel["package_name"]).entry_points[wheel["entry_point"]].load()()


def test_the_wheel_task_raises_on_failure(spark, monkeypatch, tmp_path, capsys):
    with pytest.raises(SystemExit) as failure:
        run_wheel_task(tmp_path / "absent.yaml", monkeypatch)
    assert failure.value.code == 2
    assert "absent.yaml" in capsys.readouterr().err


def test_the_amazon_notebook_shows_that_most_of_the_published_effect_goes(spark, place):
    _, (comparison, page) = execute("amazon_reviews", spark, **place)
    ratings = comparison.set_index(["metric", "estimator"]).loc["ratings", "tsls"]
    assert abs(ratings.corrected) < ratings.published / 2
    assert FIGURE in page


def test_the_simulations_notebook_stores_and_draws_its_draws(spark, tmp_path):
    _, (page, draws) = execute("paper_simulations", spark, volume=str(tmp_path), draws="2")
    assert set(draws.draw) == {0, 1}
    assert FIGURE in page


def bundle():
    return yaml.safe_load((BUNDLE / "databricks.yml").read_text())


def test_the_bundles_job_fits_the_schema_and_names_what_exists():
    from databricks.bundles.jobs import Job  # Only CI installs it.

    given = bundle()
    [described] = given["resources"]["jobs"].values()
    job = Job.from_dict(described)
    with pytest.raises(ValueError, match="max_concurent_runs"):
        Job.from_dict(described | {"max_concurent_runs": 1})
    assert {task.environment_key for task in job.tasks} == {each.environment_key for each in job.environments}
    assert set(re.findall(r"\$\{var\.(\w+)\}", json.dumps(given))) == set(given["variables"])
    assert given["artifacts"]["bipartite_spark"]["dynamic_version"] is True
    assert (BUNDLE / given["artifacts"]["bipartite_spark"]["path"] / "pyproject.toml").is_file()
    assert Path(given["variables"]["settings"]["default"].replace("${workspace.file_path}", str(ROOT))).is_file()
