"""Does an effect of the planned detectable size get found with the asked power? And what does clustering gain?

    python benchmarks/planning.py [--worlds 4] [--trials 150] [--movielens ml-latest-small.zip]

Each world has its own graph and earlier outcomes, from which the plan is made. Each trial then has new outcomes and a
new draw of the design, and is analysed by `erl`. MovieLens (Harper and Konstan 2015) is not included.
"""

from __future__ import annotations

import argparse
import zipfile
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.sparse import csr_matrix

from bipartite_spark.planning.comparison import evaluate_design, plan_rows
from bipartite_spark.planning.designs import Design, design_of
from bipartite_spark.planning.graph import Graph
from bipartite_spark.planning.power import History
from bipartite_spark.settings.analysis import PlanSettings
from bipartite_spark.simulate.worlds.communities import planted_communities
from bipartite_spark.stats.design.erl import erl_results
from bipartite_spark.stats.engine.from_arrays import experiment
from bipartite_spark.stats.engine.passes import execute
from bipartite_spark.stats.options import Options

OPTIONS = Options(("erl",), curves=False, checks=False)


def outcomes(random: np.random.Generator, matrix: csr_matrix) -> np.ndarray:
    """Spend that grows with a buyer's visits, and is skewed."""
    return np.asarray(matrix.sum(axis=1)).ravel() * random.lognormal(0, 0.5, matrix.shape[0])


def planned(matrix: csr_matrix, spend: np.ndarray, draws: int) -> tuple[dict[str, Design], pd.DataFrame]:
    pairs, plan, history = matrix.tocoo(), PlanSettings(), History(matrix, {"spend": spend})
    graph = Graph.from_edges(pairs.row, pairs.col, pairs.data, np.arange(matrix.shape[1]))
    designs = {name: design_of(name, graph, plan, 0) for name in plan.designs}
    evaluations = [evaluate_design(name, design, graph, history, OPTIONS, draws) for name, design in designs.items()]
    rows = plan_rows(evaluations, plan, "spend")
    return designs, rows.assign(cut=1 - rows.detectable_effect / rows.detectable_effect[0])


def found(random: np.random.Generator, matrix: csr_matrix, design: Design, launch: float) -> bool:
    treated = design.draw(int(random.integers(2**62)))[design.cluster]
    spend = outcomes(random, matrix) + launch * (matrix @ treated) * matrix.shape[0] / matrix.sum()
    data = experiment(
        matrix, treated, design.probability, {"spend": spend}, clusters=design.cluster, blocks=design.block
    )
    rows = execute(erl_results(data.layout, OPTIONS, None), data.scan).estimates
    return any(row["effect"] == "launch" and row["status"] == "ok" and row["ci_low"] > 0 for row in rows)


def simulated(worlds: int, trials: int) -> Iterator[pd.DataFrame]:
    for name, loyalty in (("communities", 0.8), ("no structure", 0.0)):
        for world in range(worlds):
            random = np.random.default_rng(world)
            matrix = planted_communities(random, 8000, 800, 100, loyalty)[0]
            designs, rows = planned(matrix, outcomes(random, matrix), 100)
            power = [
                np.mean([found(random, matrix, designs[row.design], row.detectable_effect) for _ in range(trials)])
                for row in rows.itertuples()
            ]
            yield rows.assign(graph=name, power=power)


def movielens(path: str) -> pd.DataFrame:
    with zipfile.ZipFile(path) as archive:
        ratings = pd.read_csv(archive.open("ml-latest-small/ratings.csv"))
    users, films = (ratings[column].factorize()[0] for column in ("userId", "movieId"))
    matrix = csr_matrix((np.ones(len(ratings)), (users, films)))
    return planned(matrix, np.bincount(users, ratings.rating), 250)[1]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--worlds", type=int, default=4)
    parser.add_argument("--trials", type=int, default=150)
    parser.add_argument("--movielens", metavar="ZIP")
    given = parser.parse_args()
    columns = ["clusters", "delta", "detectable_lift", "cut", "false_positive_rate", "recommended"]
    if given.movielens:
        print(movielens(given.movielens).set_index("design")[[*columns, "note"]].round(3).to_string(), flush=True)
    if given.worlds:
        groups = pd.concat(simulated(given.worlds, given.trials)).groupby(["graph", "design"], sort=False)
        table = groups[[*columns, "power"]].mean().assign(lowest=groups.power.min(), highest=groups.power.max())
        print(table.round(3).to_string())
