"""What a study's page shows: its scores and, for a grid, one draw in full.

`run_study` calls it with the stored draws. It does the computing, and `report/studies/` the drawing.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bipartite_spark.estimators import THE_EIGHT
from bipartite_spark.report.studies.figures import Example
from bipartite_spark.report.studies.page import coverage_page, grid_page
from bipartite_spark.settings.analysis import Inference, Interval
from bipartite_spark.simulate.studies.cases import Case
from bipartite_spark.simulate.studies.measuring import FORMS
from bipartite_spark.simulate.studies.scoring import ancova, scores
from bipartite_spark.simulate.worlds import paper
from bipartite_spark.stats.analysis import analyse
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import ResultTables

_LEVEL = 0.9
"""That of the paper's figures."""


def study_page(kind: str, cases: Sequence[Case], draws: pd.DataFrame) -> str:
    """Score a study's draws, and make its page.

    Args:
        kind: The study's name in `STUDIES`.
        cases: Its cases.
        draws: Their rows, as `Case.rows` gives them.

    Returns:
        The page's HTML.
    """
    scored = scores(draws)
    if kind == "coverage":
        return coverage_page({case.name: case.description for case in cases}, scored, paper.EFFECT)
    settings = pd.DataFrame([case.settings for case in cases], index=[case.name for case in cases])
    p_values = {
        key: ancova(own.join(settings, on="case"), list(settings)) for key, own in scored.groupby(["form", "estimator"])
    }
    world = {"static": paper.static, "dynamic": paper.dynamic}[kind](np.random.default_rng(0))  # type: ignore[operator]
    return grid_page(_example(world), settings, scored, p_values)


def _example(world: paper.World) -> Example:
    data = world.dataset()
    results: dict[str, ResultTables] = {}
    for form in FORMS:
        interval: Interval = "network" if form == "corrected" else "analytic"
        inference = Inference(level=_LEVEL, interval=interval, replicates=0)
        results[form] = ResultTables.of(analyse(data, Options(THE_EIGHT, form, inference)))
    return Example(
        graph=world.graph,
        treated=world.treated,
        exposure=world.exposure,
        outcome=world.outcome,
        period=world.period,
        effect=paper.EFFECT,
        baseline=float(world.baseline.mean()),
        level=_LEVEL,
        results=results,
    )
