"""The demos' files, read back with pandas and analysed in memory."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from bipartite_spark.errors import InputError
from bipartite_spark.settings.loading import load_settings
from bipartite_spark.simulate.demos import write_demo
from bipartite_spark.simulate.worlds import graphs
from bipartite_spark.stats.analysis import analyse
from bipartite_spark.stats.engine.from_arrays import experiment
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import ResultTables

NAMES = ("experiment", "reviews", "dynamic")


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return tmp_path_factory.mktemp("checkout")


@pytest.fixture(scope="module")
def demos(root):
    return {name: write_demo(name, root / "out" / f"demo-{name}") for name in NAMES}


def read(demo, edges_file, keys):
    edges, arms, buyers = (pd.read_csv(demo.config.parent / file) for file in (edges_file, "arms.csv", "buyers.csv"))
    rows = edges.merge(buyers[keys].reset_index(), on=keys, how="left")["index"]
    graph = graphs.from_pairs(rows, pd.Index(arms.seller_id).get_indexer(edges.seller_id), (len(buyers), len(arms)))
    return graph, arms.treated.to_numpy(), buyers


def assert_erl_is_right_and_naive_is_not(demo, findings, warned=()):
    estimates = findings.estimates.set_index(["estimator", "effect"])
    for (_, effect), truth in demo.truth.items():
        assert estimates.ci_low["erl", effect] < truth < estimates.ci_high["erl", effect]
    assert estimates.ci_low["naive", "marginal"] > 1.5 * demo.truth["spend", "marginal"]
    assert list(findings.checks.query("verdict not in ('pass', 'info')").check) == list(warned)


def test_experiment_demo(demos):
    demo = demos["experiment"]
    graph, treated, buyers = read(demo, "visits.csv", ["buyer_id"])
    data = experiment(graph, treated, 0.5, {"spend": buyers.spend}, covariates={"before": buyers.spend_before})
    assert_erl_is_right_and_naive_is_not(demo, ResultTables.of(analyse(data, Options(("erl", "naive")))))
    # Earlier spend has the same expectation as the baseline, so the change shows the truth without any estimator.
    change = sm.OLS(buyers.spend - buyers.spend_before, graph @ treated).fit(cov_type="HC1")
    assert change.params.iloc[0] == pytest.approx(demo.truth["spend", "marginal"], abs=4 * change.bse.iloc[0])
    visits = np.sort(graphs.strength(graph.T))
    assert visits[-1] > 20 * np.median(visits)


def test_dynamic_demo_grows_as_the_papers_does(demos):
    demo = demos["dynamic"]
    graph, treated, buyers = read(demo, "links.csv", ["buyer_id", "period"])
    unit, period = pd.factorize(buyers.buyer_id)[0], buyers.period.to_numpy()
    data = experiment(graph, treated, 0.5, {"spend": buyers.spend}, unit=unit, period=period)
    findings = ResultTables.of(analyse(data, Options(("erl", "naive"))))
    # Buyers come to have so many sellers that none is nearly all treated.
    assert_erl_is_right_and_naive_is_not(demo, findings, warned=["support"])
    summaries = findings.summaries.query("summary == 'logistic_fit'").set_index("key").value
    fit = [summaries[json.dumps(["spend", "mean", name])] for name in ("capacity", "rate", "midpoint")]
    assert fit == pytest.approx([150.7, 0.925, 4.98], rel=0.1)


@pytest.mark.parametrize("name", NAMES)
def test_both_settings_files_name_the_demos_logs(root, demos, name):
    (root / "conf").mkdir(exist_ok=True)
    example = shutil.copy(Path(__file__).parents[2] / "conf" / f"{name}.yaml", root / "conf")
    folder = demos[name].config.parent
    logs = {file for file in folder.iterdir() if file.name != "config.yaml"}
    for file in (demos[name].config, example):
        settings = load_settings(str(file))
        if settings.amazon:
            sources = [settings.amazon.reviews, settings.amazon.metadata]
        else:
            sources = [part.source for part in (settings.edges, settings.assignment, settings.outcomes)]
        assert {Path(source.path).resolve() for source in sources} == logs
    assert Path(load_settings(str(demos[name].config)).output).parent == folder


def test_an_unknown_demo_is_refused_and_writes_nothing(tmp_path):
    with pytest.raises(InputError, match="experiment, shop, events, grocer, reviews, dynamic"):
        write_demo("experimant", tmp_path / "demo")
    assert not list(tmp_path.iterdir())


def test_a_demo_imports_neither_spark_nor_what_only_other_demos_need(tmp_path):
    code = """
import pathlib, sys
from bipartite_spark.simulate import demos, studies
print({"pyspark", "numpy", "pandas"} & set(sys.modules))
demos.write_demo("experiment", pathlib.Path(sys.argv[1]))
print({"pyspark", "yaml", "bipartite_spark.simulate.worlds.paper"} & set(sys.modules))
"""
    printed = subprocess.run([sys.executable, "-c", code, tmp_path], capture_output=True, text=True, check=True)
    assert printed.stdout.split() == ["set()", "set()"]
