import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bipartite_spark.errors import InputError
from bipartite_spark.estimators import THE_EIGHT
from bipartite_spark.simulate.studies import run_study
from bipartite_spark.simulate.studies.cases import STUDIES
from bipartite_spark.simulate.studies.measuring import FORMS, IntervalRequest, intervals, point_estimates
from bipartite_spark.simulate.studies.pages import study_page
from bipartite_spark.simulate.studies.scoring import ancova, scores
from bipartite_spark.simulate.worlds import paper
from bipartite_spark.stats.analysis import analyse
from bipartite_spark.stats.options import Options

KEYS = ["case", "draw", "form", "estimator"]


def test_the_grids_are_the_papers():
    for kind, total in {"static": 8100, "dynamic": 2430}.items():
        assert len({case.name for case in STUDIES[kind]}) == 81
        assert sum(case.draws for case in STUDIES[kind]) == total


@pytest.mark.parametrize("simulate", [paper.static, partial(paper.dynamic, buyers=300)])
def test_the_shortcut_to_point_estimates_gives_those_of_a_whole_analysis(simulate):
    world = simulate(np.random.default_rng(0))
    whole = intervals([IntervalRequest(THE_EIGHT, form) for form in FORMS], world)
    expected = {(row["form"], row["estimator"]): row["estimate"] for row in whole}
    found = {(row["form"], row["estimator"]): row["estimate"] for row in point_estimates(world)}
    assert len(found) == 16
    assert found == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("form", FORMS)
def test_a_saturated_graph_identifies_nothing(form):
    world = paper.dynamic(np.random.default_rng(0), capacity=400, rate=0.1, midpoint=5, buyers=100)
    assert world.saturated == 1
    estimates = analyse(world.dataset(), Options((*THE_EIGHT, "erl"), form)).estimates
    assert {row["status"] for row in estimates} == {"not_estimable"}
    assert all("identified" in row["note"] for row in estimates if row["estimator"] in THE_EIGHT)


def test_scores_count_only_the_draws_with_an_answer():
    draws = pd.DataFrame(
        {
            "estimate": [9, 13, 11, np.nan],
            "ci_low": [8, 11, -np.inf, np.nan],
            "ci_high": [10.5, 15.5, np.inf, np.nan],
            "draw": range(4),
        }
    ).assign(case="a", form="corrected", estimator="tsls", interval=None, saturated=0.25)
    (score,) = scores(draws).to_dict("records")
    expected = {"draws": 4, "answered": 3, "mean": 11, "mse": 11 / 3, "bounded": 2, "coverage": 0.5, "width": 3.5}
    assert {name: score[name] for name in expected} == pytest.approx(expected)


def test_ancova_agrees_with_the_sums_of_squares_of_a_balanced_grid():
    grid = pd.DataFrame([case.settings for case in STUDIES["static"]])
    factors = list(grid)
    mse = np.random.default_rng(0).normal(size=81) + 50 * (grid.probability - 0.5) ** 2
    squares = {factor: 27 * ((mse.groupby(grid[factor]).mean() - mse.mean()) ** 2).sum() for factor in factors}
    error = (81 * mse.var(ddof=0) - sum(squares.values())) / 72
    expected = {factor: stats.f.sf(own / 2 / error, 2, 72) for factor, own in squares.items()}
    assert ancova(grid.assign(mse=mse), factors) == pytest.approx(expected)
    assert expected["probability"] < 0.001
    assert ancova(grid.assign(mse=np.nan), factors) == {}


def test_a_study_goes_on_from_the_draws_it_has(spark, tmp_path, monkeypatch):
    cases = STUDIES["static"][:3]
    monkeypatch.setitem(STUDIES, "static", cases)
    monkeypatch.setattr("bipartite_spark.simulate.studies.draws._FEWEST_IN_A_COMMIT", 5)
    monkeypatch.setattr("bipartite_spark.simulate.studies.draws._IN_A_TASK", 2)

    def stop_after_a_commit(message):
        if message.startswith("5 of 6"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_study("static", spark, tmp_path, 2, stop_after_a_commit)
    said = []
    page = run_study("static", spark, tmp_path, 3, said.append)

    assert said == ["5 of 9 draws are stored", "9 of 9 draws are stored"]
    stored = spark.read.format("delta").load(str(tmp_path / "draws")).toPandas().sort_values(KEYS)
    alone = pd.concat([case.rows(range(3)) for case in cases]).sort_values(KEYS)
    assert stored[KEYS].to_numpy().tolist() == alone[KEYS].to_numpy().tolist()
    assert stored.estimate.to_numpy() == pytest.approx(alone.estimate.to_numpy(), rel=1e-6, nan_ok=True)
    assert stored.query("estimator == 'tsls'").estimate.round(8).nunique() == 9
    assert page == tmp_path / "reports" / "static.html"
    text = page.read_text("utf-8")
    assert "9 draws of 3 settings" in text
    assert text.count("<img") == 5


def test_bad_arguments_are_refused_together(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError) as refusal:
        run_study("statik", None, tmp_path / "file", 1)
    assert [fault.where for fault in refusal.value.faults] == ["study", "draws", "out"]


def test_the_dynamic_page_shows_a_saturated_setting_without_numbers():
    cases = [STUDIES["dynamic"][place] for place in (18, 26)]
    text = study_page("dynamic", cases, pd.concat([case.rows([0]) for case in cases]))
    assert text.count("<img") == 6
    assert "0.4 300 0.02 30 100% – – – – – – – –" in words(text)
    assert not re.search(r"\bnan\b", words(text))


def test_the_coverage_page_has_every_case_and_every_interval():
    cases = STUDIES["coverage"]
    draws = pd.concat([case.rows([0]) for case in cases])
    assert set(draws.interval) == {"network", "analytic", "bootstrap", "parametric", "refit", "design"}
    text = words(study_page("coverage", cases, draws))
    for row in draws.query("case == 'correlated'").itertuples():
        covered = "100.0%" if row.ci_low <= 10 <= row.ci_high else "0%"
        assert re.search(rf"{row.estimator} {row.form} {row.interval} \S+ \S+ {covered} ", text)
    assert all(f"{case.name} 1 " in text for case in cases)


def words(html):
    return " ".join(re.sub(r"<style.*?</style>|<[^>]+>", " ", html, flags=re.S).split())
