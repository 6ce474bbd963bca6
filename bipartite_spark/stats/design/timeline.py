"""Is it wearing off? `erl`'s effects in each day or week, and up to its end, with `outcomes.timeline`.

A step's value Y_t is one more target of the headline's regression. An exact adjusted total A_j would send a column for
each adjuster and step to every diversion unit, so Y_t is split in two. Its share of the whole metric, π_t·Y, keeps the
exact total. What is left, D_t, sends one column: the plain total P_j = Σ W c r, with no own units left out.

    A_j(Y_t) ≈ π_t·A_j(Y) + δ_t·A_j(E) + κ·P_j(D_t − δ_t·E),   with δ_t = ΣζP(D_t)/ΣζP(E) and κ = ΣζA(E)/ΣζP(E)

The π_t add up to 1 and the D_t to 0, so the last cumulative row is the headline. `questions` runs this.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bipartite_spark.stats.design.combinations import combined
from bipartite_spark.stats.design.erl import MetricGroup, metric_groups
from bipartite_spark.stats.design.erl_columns import (
    STRENGTH,
    DesignMatrix,
    ExtraColumns,
    design_matrices,
    summarise_columns,
)
from bipartite_spark.stats.design.erl_effects import EffectSystem, effect_rows
from bipartite_spark.stats.design.erl_sums import adjusted_totals
from bipartite_spark.stats.engine.batches import Units
from bipartite_spark.stats.engine.layout import Layout
from bipartite_spark.stats.engine.passes import MultiPass, sharing_scans
from bipartite_spark.stats.numerics.arrays import Array
from bipartite_spark.stats.numerics.regression import TOLERANCE, Regression
from bipartite_spark.stats.numerics.sufficient_statistics import Totals
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import ResultRows, Row, not_estimable

_EFFECTS = ("launch", "relative")
_NO_EXPOSURE = "The assignment does not move exposure, so no effect is identified."
_NOTHING_HAPPENED = "The metric does not vary in this time, once strength and the covariates are held fixed."


def timeline_results(layout: Layout, options: Options) -> MultiPass[ResultRows]:
    """Estimate the launch and relative effects on all outcome units in each step, and over all steps up to its end.

    Returns:
        A `MultiPass` with rows of `timeline` for each arm: for `Layout.timeline_metrics`, and the ratios among them.
    """
    arms = yield from design_matrices(layout, options)
    timed = {layout.metrics.index(name) for name in layout.timeline_metrics}
    subjects = [
        _analyse(metric, group, parts, arms, options)
        for group in metric_groups(arms[0])
        for metric, parts in group.parts.items()
        if timed.issuperset(group.columns[part] for part in parts)
    ]
    return ResultRows(timeline=[row for rows in (yield from sharing_scans(subjects)) for row in rows])


@dataclass(frozen=True)
class _Regressions:
    """One arm's two fits on the headline's adjusters.

    Attributes:
        whole: Its targets are the headline's: a metric or a ratio's two parts, each exposure, any realised strength.
        steps: Its targets are the steps of each part in turn, and then each exposure.
    """

    whole: Regression
    steps: Regression


def _analyse(
    metric: str, group: MetricGroup, parts: list[int], arms: list[DesignMatrix], options: Options
) -> MultiPass[list[Row]]:
    """Make the timeline of one metric or ratio. It has its own moments, whose size is the square of its steps."""
    layout, places = arms[0].layout, [group.columns[part] for part in parts]
    timed, steps = [layout.timeline_metrics.index(layout.metrics[place]) for place in places], len(layout.timeline) - 1

    def by_step(units: Units) -> Array:
        return units.timeline[:, timed].reshape(len(units), -1)

    arms = [replace(arm, extra=ExtraColumns(len(parts) * steps, by_step, frozenset({"timeline"}))) for arm in arms]
    moments, means = yield from summarise_columns(arms, None)
    first = arms[0]
    inputs, shared = first.inputs(group.columns), [*first.exposures, *first.realized_strength]
    targets = [*map(first.metric, places), *shared], [*first.extras, *first.exposures]
    fits = [_Regressions(*(Regression.solve(own, inputs, each) for each in targets)) for own in moments]
    sums = None
    if not any(fit.whole.explained_entirely[len(parts) + arm] for arm, fit in enumerate(fits)):
        passes = [adjusted_totals(arm, fits[arm.arm].whole, None, plain=fits[arm.arm].steps) for arm in arms]
        sums = _sums_of_steps((yield passes), fits, len(parts), steps)

    def effects(included: Array, arm: int) -> dict[str, Row]:
        """The effects on the sum of the steps that are marked."""
        adding = np.kron(np.eye(len(parts)), included)
        if sums is None or _is_explained(fits[arm].steps, adding):
            return dict.fromkeys(_EFFECTS, not_estimable(_NO_EXPOSURE if sums is None else _NOTHING_HAPPENED))
        mapping = np.zeros((len(parts) + len(shared), adding.shape[1] + len(shared)))
        mapping[: len(parts), : -len(shared)], mapping[len(parts) :, -len(shared) :] = adding, np.eye(len(shared))
        own_means = mapping @ means[first.extras + shared]
        system = EffectSystem([combined(own, mapping) for own in sums], own_means, len(parts), float(means[STRENGTH]))
        return effect_rows(system, list(range(len(parts))), arm, options)

    return [
        {"metric": metric, "arm": layout.arm_label(arm), "estimator": "erl", "effect": effect, "span": span}
        | {"start": layout.timeline[included.argmax()], "until": layout.timeline[step + 1]}
        | row
        for arm in range(len(arms))
        for span, spans in (("step", np.eye(steps)), ("cumulative", np.tri(steps)))
        for step, included in enumerate(spans)
        for effect, row in effects(included, arm).items()
        if effect in _EFFECTS
    ]


def _sums_of_steps(sums: Sequence[Totals], fits: Sequence[_Regressions], parts: int, steps: int) -> list[Totals] | None:
    """Turn each arm's exact and plain sums into those of each part's steps, the exposures and realised strength.

    It is None if the assignment does not move exposure.
    """
    arms, totals = len(sums), np.array([own["sum"] for own in sums])
    exact, plain = np.split(np.eye(totals.shape[1]), [len(fits[0].whole.targets)])
    exposure, plain_exposure = exact[parts : parts + arms], plain[-arms:]
    signals, plain_signals = totals @ exposure.T, totals @ plain_exposure.T
    if min(np.diag(signals).min(), np.diag(plain_signals).min()) <= 0:
        return None
    shares = _shares(fits[0].steps, parts, steps)
    rest = plain[:-arms] - shares @ plain[:-arms].reshape(parts, steps, -1).sum(axis=1)
    slopes = np.linalg.solve(plain_signals, totals @ rest.T).T
    known, unexplained = shares @ exact[:parts] + slopes @ exposure, rest - slopes @ plain_exposure
    scales = np.diag(signals) / np.diag(plain_signals)
    return [
        combined(own, np.vstack([known + scale * unexplained, exact[parts:]]))
        for own, scale in zip(sums, scales, strict=True)
    ]


def _shares(fit: Regression, parts: int, steps: int) -> Array:
    """π, by step and part: the slope of a step's residual on that of its part's whole window, or else 0."""
    scatter, shares = fit.residual_scatter, np.zeros((parts * steps, parts))
    for part in range(parts):
        own = slice(part * steps, (part + 1) * steps)
        covariances = scatter[own, own].sum(axis=1)
        shares[own, part] = covariances / covariances.sum() if covariances.sum() > 0 else 1 / steps
    return shares


def _is_explained(fit: Regression, adding: Array) -> bool:
    """Whether the adjusters leave nothing of these sums of steps, as on a day without events."""
    steps = adding.shape[1]
    whole = fit.moments.scatter[np.ix_(fit.targets[:steps], fit.targets[:steps])]
    left = adding @ fit.residual_map[:, :steps].T
    return bool((np.diag(left @ fit.moments.scatter @ left.T) <= TOLERANCE * np.diag(adding @ whole @ adding.T)).all())
