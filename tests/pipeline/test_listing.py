"""`bipartite list`, and the index that links to each report."""

import re
from urllib.parse import unquote

import pytest
from pipeline_support import write_experiment

import bipartite_spark as bp
from bipartite_spark.cli import main
from bipartite_spark.report.wording import shown
from bipartite_spark.settings.loading import load_settings

AWKWARD = "<b>50% a/b #1"


@pytest.mark.long_on_spark
def test_each_analysis_is_listed_once_with_its_latest_result(spark, tmp_path, capsys, monkeypatch):
    conf, index = write_experiment(tmp_path, estimators=["erl"]), tmp_path / "out/reports/index.html"
    looks = ["decision.primary=spend", "inference.looks=[2026-03-08, 2026-03-15]"]
    latest = bp.run(load_settings(conf, ["as_of=2026-03-15", *looks]), spark)
    bp.run(load_settings(conf, ["as_of=2026-03-08", "decision=null"]), spark)
    bp.run(load_settings(conf, [f"name='{AWKWARD}'"]), spark)

    monkeypatch.setenv("COLUMNS", "200")
    main(["list", str(tmp_path / "out")])
    _, _, dated, undated = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    lift, ends = shown(next(latest.estimates.query("effect == 'relative'").itertuples()))
    assert dated == f"badge 2026-03-15 spend {lift} lift, 95% interval {ends} Ship"
    assert undated.startswith(f"{AWKWARD} – spend +")
    page = index.read_text("utf-8")
    linked = [index.parent / unquote(address) for address in re.findall(r'<a href="([^"#]+)"', page)]
    assert [file.name for file in linked if file.is_file()] == ["badge-2026-03-15.html", "%3Cb%3E50%25 a%2Fb %231.html"]
    assert lift in page
    assert AWKWARD not in page


@pytest.mark.only_on("embedded")
def test_a_page_of_the_users_own_is_not_replaced(spark, tmp_path, caplog):
    index = tmp_path / "out/reports/index.html"
    index.parent.mkdir(parents=True)
    index.write_text("ours")
    assert bp.run(write_experiment(tmp_path, estimators=["erl"]), spark).report_path
    assert index.read_text() == "ours"
    assert "is another page" in caplog.text


def test_a_folder_without_results_is_refused(spark, tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["list", str(tmp_path)])
    assert "holds no results" in capsys.readouterr().err
