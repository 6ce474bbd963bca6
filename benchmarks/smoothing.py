"""Error, coverage and width for the mean slope of `gam` and `dd_gam`, where exposure clumps or the response bends.

    python benchmarks/smoothing.py [--draws 200]

Each draw has 2,000 units of observational data and noise of sd 5. `tsls` stands for a straight line.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable

import click
import numpy as np
import pandas as pd

from bipartite_spark.settings.analysis import Inference
from bipartite_spark.stats.analysis import analyse
from bipartite_spark.stats.engine.from_arrays import observational
from bipartite_spark.stats.numerics.arrays import Array
from bipartite_spark.stats.options import Options

UNITS = 2_000
OPTIONS = Options(("tsls", "gam", "dd_gam"), inference=Inference(replicates=0), curves=False, checks=False)

Exposure = Callable[[np.random.Generator, Array], Array]
Response = Callable[[Array, Array], Array]
"""Of exposure and a standard normal covariate."""


def counts(random: np.random.Generator, _: Array) -> Array:
    return random.poisson(2, UNITS).astype(float)


def heavy_tailed(random: np.random.Generator, _: Array) -> Array:
    return random.lognormal(0, 1, UNITS)


def confounded(random: np.random.Generator, covariate: Array) -> Array:
    """Units of high covariate have more exposure and more variation in it, so a straight line leans on them."""
    return random.poisson(2 * np.exp(0.5 * covariate)).astype(float)


def straight(exposure: Array, _: Array) -> Array:
    return 10 * exposure


def jitter(random: np.random.Generator) -> Array:
    return random.normal(0, 0.01, UNITS)


CASES: dict[str, tuple[Exposure, Response]] = {
    "counts": (counts, straight),
    "counts, with jitter of sd 0.01": (lambda random, x: counts(random, x) + jitter(random), straight),
    "0 or 1, with that jitter": (lambda random, _: random.integers(2, size=UNITS) + jitter(random), straight),
    "lognormal": (heavy_tailed, straight),
    "lognormal, response 20·log(1 + E)": (heavy_tailed, lambda e, _: 20 * np.log1p(e)),
    "lognormal, response 10·E + 2·log(1 + E)": (heavy_tailed, lambda e, _: 10 * e + 2 * np.log1p(e)),
    "confounded counts, slope 10 + 0.15·x": (confounded, lambda e, x: (10 + 0.15 * x) * e),
    "confounded counts, slope 10 + x": (confounded, lambda e, x: (10 + x) * e),
}


def draw_rows(name: str, draw: int) -> list[dict[str, object]]:
    exposures, response = CASES[name]
    random = np.random.default_rng([zlib.crc32(name.encode()), draw])
    covariate = random.normal(size=UNITS)
    exposure = exposures(random, covariate)
    outcome = response(exposure, covariate) + covariate + random.normal(0, 5, UNITS)
    truth = np.mean(response(exposure + 1e-5, covariate) - response(exposure - 1e-5, covariate)) / 2e-5
    rows = analyse(observational(exposure, {"y": outcome}, {"x": covariate}), OPTIONS).estimates
    return [row | {"case": name, "truth": truth} for row in rows]


@click.command(help=__doc__)
@click.option("--draws", type=click.IntRange(min=2), default=200, show_default=True)
def main(draws: int) -> None:
    rows = pd.DataFrame([row for name in CASES for draw in range(draws) for row in draw_rows(name, draw)])
    rows["squared_error"] = (rows.estimate - rows.truth) ** 2
    rows["covers"] = (rows.ci_low <= rows.truth) & (rows.truth <= rows.ci_high)
    rows["width"] = rows.ci_high - rows.ci_low
    found = rows.groupby(["case", "estimator"]).agg({"squared_error": "mean", "covers": "mean", "width": "median"})
    cells = found.apply(lambda row: f"{row.squared_error**0.5:.2f} / {100 * row.covers:.0f} / {row.width:.2f}", axis=1)
    click.echo("Root mean squared error / coverage / median width")
    click.echo(cells.unstack().loc[list(CASES), list(OPTIONS.estimators)].to_string())


if __name__ == "__main__":
    main()
