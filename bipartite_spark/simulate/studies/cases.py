"""What each study simulates, and what it measures there.

`run_study` looks a study up in `STUDIES`, and Spark tasks call `Case.rows`. The estimators come from their table.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from bipartite_spark.estimators import THE_EIGHT, names_where
from bipartite_spark.simulate.studies.measuring import IntervalRequest, intervals, point_estimates
from bipartite_spark.simulate.worlds import dependent, paper
from bipartite_spark.simulate.worlds.paper import World
from bipartite_spark.stats.results import Row

DRAW_COLUMNS = {
    "case": "string",
    "draw": "bigint",
    "saturated": "double",
    "form": "string",
    "estimator": "string",
    "interval": "string",
    "estimate": "double",
    "ci_low": "double",
    "ci_high": "double",
}


@dataclass(frozen=True)
class Case:
    """One way to simulate an experiment, and what to measure on it.

    Attributes:
        name: Unique in its study. It seeds the draws.
        simulate: Draws one experiment from a random generator.
        measure: Gives the estimators' rows for an experiment and a seed.
        settings: In a grid, the level of each factor.
        description: In the coverage study, a sentence for the page.
    """

    name: str
    simulate: Callable[[np.random.Generator], World]
    measure: Callable[[World, int], Iterable[Row]]
    draws: int
    """How many, unless the user says."""
    settings: Mapping[str, float] = field(default_factory=dict)
    description: str = ""

    def rows(self, draws: Iterable[int]) -> pd.DataFrame:
        """Simulate and measure some draws.

        A draw depends on the case's name and its own number alone, so any task can compute any draw.

        Args:
            draws: Their numbers.

        Returns:
            A row for each draw, form, estimator and interval, with the columns `DRAW_COLUMNS`.
        """
        rows = []
        for draw in draws:
            world = self.simulate(np.random.default_rng([zlib.crc32(self.name.encode()), draw]))
            keys = {"case": self.name, "draw": draw, "saturated": world.saturated}
            rows += [row | keys for row in self.measure(world, draw)]
        kinds = {"string": object, "bigint": "int64", "double": "float64"}
        return pd.DataFrame(
            {name: pd.Series([row.get(name) for row in rows], dtype=kinds[kind]) for name, kind in DRAW_COLUMNS.items()}
        )


def _grid(simulate: Callable[..., World], draws: int, **levels: Sequence[float]) -> list[Case]:
    grid = [dict(zip(levels, values, strict=True)) for values in product(*levels.values())]
    return [
        Case(
            " ".join(f"{key}={value}" for key, value in own.items()),
            partial(simulate, **own),
            point_estimates,
            draws,
            own,
        )
        for own in grid
    ]


_GRID_TIMES = range(5, 100, 10)
_REPLICATES = 200
_CONTRASTED = ("tsls",)
"""The estimator on which the kinds of interval are compared. It is linear, as in the paper's section 6.3."""
_STUDIED = names_where(lambda row: row.in_auto and row.slope and not row.gives_rollouts)
"""The coverage study scores every estimator that runs by default and has a marginal effect, but `erl_spline`."""
DEFAULT_INTERVALS = (IntervalRequest(_STUDIED), IntervalRequest(_CONTRASTED, interval="analytic"))
"""The default of each estimator, and for contrast an interval that takes the outcome units as independent."""
_OTHER_INTERVALS = (
    IntervalRequest(_CONTRASTED, "published", "analytic"),
    IntervalRequest(_CONTRASTED, "corrected", "bootstrap", _REPLICATES),
    IntervalRequest(_CONTRASTED, "published", "refit", _REPLICATES),
    IntervalRequest(_CONTRASTED, "published", "parametric", _REPLICATES),
    IntervalRequest(_CONTRASTED, "corrected", "parametric", _REPLICATES),
)


def _coverage(
    name: str,
    simulate: Callable[[np.random.Generator], World],
    description: str,
    *more: IntervalRequest,
    draws: int = 500,
) -> Case:
    return Case(name, simulate, partial(intervals, (*DEFAULT_INTERVALS, *more)), draws, description=description)


STUDIES: dict[str, list[Case]] = {
    "static": _grid(
        paper.static,
        100,
        sellers=(50, 75, 100),
        buyers=(500, 1000, 1500),
        demand=(7, 10, 13),
        probability=(0.3, 0.5, 0.7),
    ),
    "dynamic": _grid(
        partial(paper.dynamic, times=_GRID_TIMES),
        30,
        probability=(0.4, 0.5, 0.6),
        capacity=(100, 200, 300),
        rate=(0.02, 0.05, 0.1),
        midpoint=(30, 50, 70),
    ),
    "coverage": [
        _coverage(
            "correlated",
            paper.correlated,
            "Section 6.3: 1,000 outcome units with 1 to 10 of 100 diversion units, whose shocks they share.",
            *_OTHER_INTERVALS,
            draws=1000,
        ),
        _coverage(
            "correlated, Zipf",
            partial(paper.correlated, zipf_exponent=1),
            "The same, with a diversion unit's popularity inversely proportional to its rank.",
        ),
        _coverage(
            "static",
            paper.static,
            "Section 6.1: 1,000 buyers and 50 sellers, with hidden demand.",
            IntervalRequest(THE_EIGHT, "published", "analytic"),
        ),
        _coverage(
            "static, shocks",
            partial(paper.static, shock_variance=25),
            "The same, with a shock of variance 25 from each seller to its buyers.",
        ),
        _coverage("dynamic", paper.dynamic, "Section 6.2: the same market over ten periods of logistic growth."),
        _coverage(
            "dynamic, saturated",
            partial(paper.dynamic, capacity=200, rate=0.05, midpoint=50, times=_GRID_TIMES),
            "The middle of the dynamic grid, where 72% of the rows are linked to every seller.",
            draws=100,
        ),
        _coverage("blocks", dependent.blocks, "Appendix: 50 blocks of 20 outcome units, with weak links between them."),
        _coverage("influential", dependent.influential, "Appendix: one diversion unit has half of everyone's weight."),
        _coverage(
            "AR(1)", dependent.chain, "Appendix: a chain of units, in which neighbours' errors correlate at 0.64."
        ),
        _coverage(
            "clusters", dependent.clusters, "Appendix: 50 clusters, each with a diversion unit and a common error."
        ),
    ],
}
