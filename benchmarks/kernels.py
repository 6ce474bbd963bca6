"""Time the package's own kernels against the library calls that give the same numbers.

python benchmarks/kernels.py
"""

from __future__ import annotations

import time
import timeit
from collections.abc import Callable
from functools import partial

import click
import numpy as np
import pygam
import xgboost

from bipartite_spark.stats.gps import trees
from bipartite_spark.stats.numerics.splines import Spline

ROWS = 25_000
"""About one batch of a scan."""


def compare(kernel: str, ours: Callable[[], object], library: Callable[[], object]) -> None:
    own, theirs = (min(timeit.repeat(work, timer=time.process_time, number=1)) / ROWS * 1e9 for work in (ours, library))
    click.echo(f"{kernel}: {own:,.0f} ns a row, against the library's {theirs:,.0f}")


@click.command(help=__doc__)
def main() -> None:
    random = np.random.default_rng(0)
    values = random.random((ROWS, 1))
    ours, theirs = Spline.between(0, 1), pygam.s(0).compile(np.array([[0.0], [1.0]]))
    compare("spline columns", partial(ours.columns, values[:, 0]), partial(theirs.build_columns, values))

    features = np.column_stack([random.poisson(5, ROWS), random.normal(size=ROWS)]).astype(np.float32)
    for width in (1, 2):
        own = np.ascontiguousarray(features[:, :width])
        rows = xgboost.DMatrix(own, label=own.sum(axis=1) + random.normal(size=ROWS))
        booster = xgboost.train(trees._PARAMETERS, rows, trees._ROUNDS)
        looked_up = partial(trees._predict, booster.save_raw("json").decode(), own, ROWS)
        compare(f"trees on {width} of the features", looked_up, partial(booster.inplace_predict, own))


if __name__ == "__main__":
    main()
