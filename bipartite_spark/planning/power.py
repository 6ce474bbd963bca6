"""What a design can detect, from A/A draws of it on earlier data, analysed by `erl`.

Adding t · exposure to an outcome moves `erl`'s interval by exactly t. So one draw with no effect tells, for every t at
once, whether that effect would have been found: it is if t lifts the interval's lower end above zero.

`comparison` calls `sensitivities` for each design.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.sparse import csr_matrix

from bipartite_spark.planning.designs import Design
from bipartite_spark.planning.graph import merge_columns
from bipartite_spark.stats.design.erl import erl_results
from bipartite_spark.stats.engine.from_arrays import Named, experiment
from bipartite_spark.stats.engine.passes import execute
from bipartite_spark.stats.numerics.arrays import Array
from bipartite_spark.stats.options import Options


@dataclass(frozen=True)
class History:
    """Data from before the experiment, with a row for each outcome unit and a column for each diversion unit."""

    graph: csr_matrix
    metrics: Named
    realized: csr_matrix | None = None
    """A later graph, through which the effect would act."""
    covariates: Named | None = None
    earlier: Named | None = None
    ratios: dict[str, tuple[str, str]] | None = None
    unusable: dict[str, str] = field(default_factory=dict)
    """Why nothing can be estimated on a metric."""

    def level(self, metric: str) -> float:
        """The metric's mean, or the ratio of two means."""
        if metric in self.metrics:
            return float(self.metrics[metric].mean())
        above, below = map(self.level, (self.ratios or {})[metric])
        return above / below if below else np.nan


@dataclass(frozen=True)
class Sensitivity:
    """How large an effect on one metric a design can detect."""

    thresholds: Array
    """For each draw, the launch effect above which it finds one; sorted, and infinite if it has no interval."""
    false_positive_rate: float
    note: str | None
    """Why some draws have no interval."""

    def power(self, effects: Array) -> Array:
        """Return the share of draws that would find each of these launch effects."""
        return np.searchsorted(self.thresholds, effects) / len(self.thresholds)

    def detectable(self, power: float) -> float:
        """The least launch effect that is found this often, or NaN if none is."""
        effect = self.thresholds[int(np.ceil(power * len(self.thresholds) - 1e-9)) - 1]
        return float(effect) if np.isfinite(effect) else np.nan


def default_draws(edges: int) -> int:
    """Choose the number of A/A draws, from 100 to 500: fewer on a graph with many edges, where each takes long."""
    return int(np.clip(100_000_000 // max(edges, 1), 100, 500))


def sensitivities(history: History, design: Design, options: Options, draws: int) -> dict[str, Sensitivity]:
    """Draw a design again and again on earlier data, and analyse each draw with `erl`.

    Args:
        history: The earlier data, in which nothing was treated.
        design: The design to draw.
        options: The level of the intervals, and the seed. No draw here is the one that the seed itself assigns.
        draws: How many draws to make.

    Returns:
        The sensitivity of each metric and ratio.
    """
    graph = merge_columns(history.graph, design.cluster)
    realized = None if history.realized is None else merge_columns(history.realized, design.cluster)
    strength = (graph if realized is None else realized).sum() / graph.shape[0]
    names = [*history.metrics, *(history.ratios or {})]
    ends = {name: np.tile([-np.inf, np.inf], (draws, 1)) for name in names}
    notes = dict(history.unusable)
    options = replace(options, inference=options.inference.model_copy(update={"replicates": 0}))
    for draw in range(draws):
        data = experiment(
            graph,
            design.draw(options.inference.seed + 1 + draw),
            design.probability,
            history.metrics,
            realized=realized,
            covariates=history.covariates,
            earlier=history.earlier,
            ratios=history.ratios,
            blocks=design.block,
        )
        for row in execute(erl_results(data.layout, options, None), data.scan).estimates:
            if row["effect"] != "marginal" or row["metric"] in history.unusable:
                continue
            if row["status"] == "ok":
                ends[row["metric"]][draw] = row["ci_low"], row["ci_high"]
            else:
                notes[row["metric"]] = row["note"]

    def summarise(name: str) -> Sensitivity:
        low, high = ends[name].T
        # At even chances the draw with its arms swapped is as likely, and its interval is the mirror image.
        thresholds = np.concatenate([-low, high]) if design.probability == 0.5 else -low
        return Sensitivity(np.sort(thresholds) * strength, float(np.mean((low > 0) | (high < 0))), notes.get(name))

    return {name: summarise(name) for name in names}
