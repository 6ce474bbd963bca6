"""Coverage of the default intervals when experiments are simulated on a real graph.

    python benchmarks/real_graph_coverage.py ml-latest-small/ratings.csv

The file is a CSV with a header. Its first column names the outcome unit and its second the diversion unit, as in
MovieLens (Harper and Konstan, 2015). The graph is fixed; assignment and outcomes are drawn anew each time.
"""

from __future__ import annotations

from functools import partial

import click
import pandas as pd

from bipartite_spark.simulate.studies.cases import DEFAULT_INTERVALS, Case
from bipartite_spark.simulate.studies.measuring import intervals
from bipartite_spark.simulate.studies.scoring import scores
from bipartite_spark.simulate.worlds import graphs, paper


@click.command(help=__doc__)
@click.argument("ratings", type=click.Path(exists=True, dir_okay=False))
@click.option("--draws", type=click.IntRange(min=2), default=500, show_default=True)
def main(ratings: str, draws: int) -> None:
    pairs = pd.read_csv(ratings, usecols=[0, 1]).drop_duplicates()
    rows, columns = (pd.factorize(values, sort=True)[0] for _, values in pairs.items())
    graph = graphs.from_pairs(rows, columns, (rows.max() + 1, columns.max() + 1))
    click.echo("{:,} outcome units, {:,} diversion units, {:,} edges".format(*graph.shape, graph.nnz))
    for name, shock_variance in {"real graph": 0, "real graph, shocks": 25}.items():
        simulate = partial(paper.on_graph, graph=graph, shock_variance=shock_variance)
        case = Case(name, simulate, partial(intervals, DEFAULT_INTERVALS), draws)
        scored = scores(case.rows(range(draws))).assign(rmse=lambda own: own.mse**0.5)
        shown = scored[["estimator", "interval", "mean", "rmse", "bounded", "coverage", "width"]]
        click.echo(f"\n{name}\n{shown.round(3).to_string(index=False)}")


if __name__ == "__main__":
    main()
