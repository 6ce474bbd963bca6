"""What a design can detect, and how wide its interval will be, from A/A draws of it on earlier data.

Adding t · exposure to an outcome moves `erl`'s interval by exactly t. So one draw with no effect tells, for every t at
once, whether that effect would have been found: it is if t lifts the interval's lower end above zero.

`comparison` calls `sensitivities` for each design, and a rehearsal in `tasks` calls `analyse_draws`.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.sparse import csr_matrix
from scipy.special import ndtr, ndtri

from bipartite_spark.estimators import ESTIMATORS
from bipartite_spark.planning.designs import Design
from bipartite_spark.planning.graph import merge_columns
from bipartite_spark.stats.design.erl_columns import STRENGTH, design_matrices, summarise_columns
from bipartite_spark.stats.engine.from_arrays import Named, experiment
from bipartite_spark.stats.engine.passes import Dataset, execute
from bipartite_spark.stats.numerics.arrays import Array
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import Row

_FEWEST_TO_SETTLE, _SETTLED = 9, 0.04
"""From this many draws on, a median width is settled once its standard error is this share of it."""


@dataclass(frozen=True)
class History:
    """Data from before the experiment, with a row for each outcome unit and a column for each diversion unit.

    With markets, a row is an outcome unit within one. The fields are as in `from_arrays.experiment`.
    """

    graph: csr_matrix
    metrics: Named
    realized: csr_matrix | None = None
    """A later graph, through which the effect would act."""
    covariates: Named | None = None
    earlier: Named | None = None
    ratios: dict[str, tuple[str, str]] | None = None
    unusable: dict[str, str] = field(default_factory=dict)
    """Why nothing can be estimated on a metric."""
    unit: Array | None = None
    market: Array | None = None
    weight: Array | None = None
    earlier_windows: Named | None = None


@dataclass(frozen=True)
class Sensitivity:
    """How large an effect on one metric a design can detect. With several arms, each draw counts by its worst."""

    thresholds: Array
    """For each draw, the launch effect above which it finds one; sorted, and infinite if it has no interval.

    Under `better: lower` it is the size of a fall.
    """
    false_positive_rate: float
    note: str | None
    """Why some draws have no interval."""
    level: float
    """The metric's mean, or the ratio of two means."""
    widths: Array
    """For each draw, the width of the relative effect's interval; infinite if it has none."""
    errors: Array
    """For each draw, the launch effect's standard error over `level`. Unlike a width, it grows smoothly with noise."""

    def power(self, effects: Array) -> Array:
        """Return the share of draws that would find each of these launch effects."""
        return np.searchsorted(self.thresholds, effects) / len(self.thresholds)

    def detectable(self, power: float) -> float:
        """The least launch effect that is found this often, or NaN if none is."""
        effect = self.thresholds[int(np.ceil(power * len(self.thresholds) - 1e-9)) - 1]
        return float(effect) if np.isfinite(effect) else np.nan

    @property
    def width(self) -> float:
        """The median width, which is infinite if half of the draws have no bound."""
        return float(np.median(self.widths))

    @property
    def error(self) -> float:
        """The median of `errors`."""
        return float(np.median(self.errors))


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
    datasets = (
        experiment(
            graph,
            design.draw(options.inference.seed + 1 + draw),
            design.probability,
            history.metrics,
            realized=realized,
            covariates=history.covariates,
            earlier=history.earlier,
            ratios=history.ratios,
            blocks=design.block,
            unit=history.unit,
            market=history.market,
            weight=history.weight,
            earlier_windows=history.earlier_windows,
        )
        for draw in range(draws)
    )
    return analyse_draws(datasets, options, history.unusable, is_even=design.probability == 0.5)


def analyse_draws(
    datasets: Iterable[Dataset],
    options: Options,
    unusable: Mapping[str, str],
    *,
    is_even: bool = False,
    noise: float = 1.0,
    until_settled: bool = False,
) -> dict[str, Sensitivity]:
    """Analyse the same data under several assignments, none of which had an effect.

    Args:
        datasets: One for each draw, and at least one.
        options: Its first estimator is run, which must have an `entry`.
        unusable: Why nothing can be estimated on a metric.
        is_even: Whether a draw with its arms swapped is as likely. Its interval is then the mirror image.
        noise: The real test's standard errors as a multiple of those here. It scales the critical value, so that an
            interval with no bound here may have one there.
        until_settled: Whether to stop once more draws would hardly move the median widths.

    Returns:
        The sensitivity of each metric and ratio.
    """
    estimator, options = ESTIMATORS[options.estimators[0]], _for_one_look(options, noise)
    estimate = partial(estimator.load(), segment=None) if estimator.by_segment else estimator.load()
    notes, strength = dict(unusable), 0.0
    levels: dict[str, float] = {}
    figures: dict[str, list[Array]] = {}
    for data in datasets:
        if not levels:
            strength, levels = _levels(data, options)
        rows = execute(estimate(data.layout, options), data.scan).estimates
        for metric in levels:
            own = [row for row in rows if row["metric"] == metric and metric not in unusable]
            figures.setdefault(metric, []).append(_figures(own, strength))
            for row in reversed(own):
                if row["status"] != "ok" and row["effect"] in ("marginal", "relative"):
                    notes[metric] = row["note"]
        if until_settled and all(_is_settled(np.array(draws)[:, -1]) for draws in figures.values()):
            break

    def summarise(metric: str) -> Sensitivity:
        value, low, high, error, widths = np.array(figures[metric]).T
        low, high, level = low - (1 - noise) * value, high - (1 - noise) * value, levels[metric]
        thresholds = high if metric in options.lower_is_better else -low
        return Sensitivity(
            thresholds=np.sort(np.concatenate([-low, high]) if is_even else thresholds),
            false_positive_rate=float(np.mean((low > 0) | (high < 0))),
            note=notes.get(metric),
            level=level,
            widths=widths,
            errors=noise * error / level if level > 0 else np.full(len(error), np.inf),
        )

    return {metric: summarise(metric) for metric in levels}


def _for_one_look(options: Options, noise: float) -> Options:
    """Options whose level alone gives this look's critical value times `noise`, and that ask for nothing else."""
    update: dict[str, float | None] = {"replicates": 0}
    if noise != 1:
        update |= {"looks": None, "level": 1 - 2 * max(ndtr(noise * ndtri(options.tail)), 1e-15)}
    return replace(options, inference=options.inference.model_copy(update=update), curves=False, checks=False)


def _levels(data: Dataset, options: Options) -> tuple[float, dict[str, float]]:
    """The mean strength through which an effect acts, and each metric's level, weighted as the estimand is."""
    columns = execute(design_matrices(data.layout, options), data.scan)[0]
    means = execute(summarise_columns([columns], None), data.scan)[1]
    levels = {name: float(means[columns.metric(place)]) for place, name in enumerate(data.layout.metrics)}
    for name, (above, below) in data.layout.ratios.items():
        levels[name] = levels[above] / levels[below] if levels[below] else np.nan
    return float(means[next(iter(columns.realized_strength), STRENGTH)]), levels


def _figures(rows: list[Row], strength: float) -> Array:
    """From one metric's rows: the launch effect, its ends and error, and the width of the relative effect."""
    slopes = [(row, strength) for row in rows if row["effect"] == "marginal"]
    slopes = slopes or [(row, 1.0) for row in rows if row["effect"] == "launch"]
    widths = [_width(row) for row in rows if row["effect"] == "relative"]
    row, factor = max(slopes, key=lambda pair: _width(pair[0]), default=({"status": None}, 1.0))
    ends = (row["estimate"], row["ci_low"], row["ci_high"]) if row["status"] == "ok" else (0, -np.inf, np.inf)
    error = np.inf if row.get("std_error") is None else row["std_error"]
    return np.append(np.array([*ends, error]) * (factor or 1.0), max(widths, default=np.inf))


def _width(row: Row) -> float:
    return row["ci_high"] - row["ci_low"] if row["status"] == "ok" else np.inf


def _is_settled(widths: Array) -> bool:
    """Whether the draws whose ranks are one standard error from the median's agree closely, or both have no bound."""
    if len(widths) < _FEWEST_TO_SETTLE:
        return False
    step = int(np.ceil(np.sqrt(len(widths)) / 2))
    low, high = np.sort(widths)[[(len(widths) - 1) // 2 - step, len(widths) // 2 + step]]
    return bool(high <= low * (1 + 2 * _SETTLED))
