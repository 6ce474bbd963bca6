"""The stored format: as documented, and readable by every later version."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from pipeline_support import BUYERS, RUN_TABLES, experiment, read_table, settings_of, slope, write_experiment

import bipartite_spark as bp
from bipartite_spark.cli import main
from bipartite_spark.pipeline.running import advance, open_run
from bipartite_spark.tables import COLUMNS

ROOT = Path(__file__).parents[2]
FORMAT_1 = ROOT / "tests/support/stored/format_1.zip"


def test_the_docs_list_every_column_of_every_table():
    page = (ROOT / "docs" / "tables.md").read_text()
    rows = re.findall(r"^\| `(\w+)` \| [^|]+ \| (`[^|]+) \|$", page, re.MULTILINE)
    assert {table: re.findall(r"`(\w+)`", columns) for table, columns in rows} == {
        table: list(columns) for table, columns in COLUMNS.items()
    }


def test_an_output_of_format_1_opens(spark, tmp_path):
    shutil.unpack_archive(FORMAT_1, tmp_path)
    result = bp.load(tmp_path, "badge", "latest", spark)

    assert str(result.as_of) == "2026-03-01"
    units = result.scores().selectExpr("exposure", "metrics['spend'] AS spend", "weight").toPandas()
    assert len(units) == BUYERS
    assert (units.weight > 0).all()
    assert slope(result.estimates) == pytest.approx(np.polyfit(units.exposure, units.spend, 1)[0], rel=1e-9)
    assert len(result.replicates) > 0
    assert "spend" in result.to_html()


def test_an_output_of_format_1_is_reported_and_run_into_again(spark, tmp_path):
    output = tmp_path / "out"
    shutil.unpack_archive(FORMAT_1, output)
    conf = write_experiment(tmp_path, effect=20.0, as_of="2026-03-01")
    main(["report", conf])
    assert "spend" in (output / "reports" / "badge-2026-03-01.html").read_text()

    main(["run", conf, "--run-id", "new"])
    assert slope(bp.load(output, "badge", "latest", spark).estimates) == pytest.approx(20, abs=0.2)
    assert {run_id for table in RUN_TABLES for run_id in read_table(output, table).run_id} == {"new"}
    assert set(read_table(output, "runs").run_id) == {"fixture", "new"}


@pytest.mark.long_on_spark
@pytest.mark.parametrize("stages", [("units", "gps", "estimates"), ("estimates",)])
def test_a_run_of_format_1_is_continued_with_its_own_settings(spark, tmp_path, stages):
    shutil.unpack_archive(FORMAT_1, tmp_path)
    stored = read_table(tmp_path, "estimates")
    settings = bp.Settings(**settings_of(experiment(), output=tmp_path, as_of="2026-03-01"))
    result = advance(open_run(settings, spark, stages[0]), stages)
    assert result.run_id == "fixture"
    for estimator in ("erl", "naive"):
        assert slope(result.estimates, estimator) == pytest.approx(slope(stored, estimator), rel=1e-9)
