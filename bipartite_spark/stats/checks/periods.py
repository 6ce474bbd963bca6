"""The course of each metric over periods. It runs with the checks, and the report draws it from `summaries`."""

from __future__ import annotations

from datetime import datetime

import numpy as np

from bipartite_spark.stats.engine.batches import Units
from bipartite_spark.stats.engine.layout import Layout
from bipartite_spark.stats.engine.passes import MultiPass, Pass, single_pass
from bipartite_spark.stats.numerics.arrays import Array
from bipartite_spark.stats.numerics.sufficient_statistics import Moments, Totals
from bipartite_spark.stats.results import ResultRows


def period_effects(layout: Layout) -> MultiPass[ResultRows]:
    """Find each period's mean, and its intercept beside one slope on exposure (Doudchenko et al., section 4.2).

    Args:
        layout: The description of a `units` table with periods.

    Returns:
        A `MultiPass` with the summaries `period_time`, `period_mean`, `period_intercept` and `logistic_fit`.
    """

    def summarise(units: Units) -> Totals:
        columns = np.column_stack([units.dose, units.metrics])
        rows = {period: units.period == period for period in np.unique(units.period).tolist()}
        return {period: Moments.of(columns[own], units.count[own]) for period, own in rows.items()}

    totals, rows = (yield from single_pass(Pass(summarise, reads=frozenset({"outcomes"})))), ResultRows()
    moments = [totals[period] for period in range(len(layout.periods))]
    means, within = np.array([own.mean for own in moments]), np.sum([own.scatter for own in moments], axis=0)
    times = period_times(layout.periods)
    rows.summarise("period_time", dict(zip(layout.periods, times, strict=True)))
    for column, metric in enumerate(layout.metrics, start=1):
        slope = within[0, column] / within[0, 0] if any(own.varies[0] for own in moments) else 0.0
        for kind, values in {"mean": means[:, column], "intercept": means[:, column] - slope * means[:, 0]}.items():
            rows.summarise(
                f"period_{kind}", {(metric, name): v for name, v in zip(layout.periods, values, strict=True)}
            )
            rows.summarise("logistic_fit", {(metric, kind, name): v for name, v in logistic_fit(times, values).items()})
    return rows


def period_times(periods: tuple[str, ...]) -> Array:
    """Place periods on a time axis: numbers as they are, dates as days from the first, anything else by its rank."""
    try:
        return np.array([float(period) for period in periods])
    except ValueError:
        pass
    try:
        dates = [datetime.fromisoformat(period) for period in periods]
        return np.array([(date - dates[0]).total_seconds() / 86_400 for date in dates])
    except (ValueError, TypeError):
        return np.arange(1.0, len(periods) + 1)


def logistic_fit(times: Array, values: Array) -> dict[str, float]:
    """Fit capacity / (1 + exp(−rate · (t − midpoint))) to values at these times, by least squares.

    Returns:
        The three parameters by name, or nothing if the points show no such curve.
    """
    from scipy.optimize import least_squares
    from scipy.special import expit

    scale, span = values[np.abs(values).argmax()], np.ptp(times)
    if len(times) < 4 or not scale or not span > 0:
        return {}
    place, height = (times - times.min()) / span, values / scale
    start = [1.0, 4.0 if height[-1] > height[0] else -4.0, place[np.abs(height - 0.5).argmin()]]
    fit = least_squares(
        lambda p: p[0] * expit(p[1] * (place - p[2])) - height, start, xtol=1e-13, ftol=1e-13, gtol=1e-13
    )
    if not fit.success or not -1 < fit.x[2] < 2:
        return {}
    return {"capacity": fit.x[0] * scale, "rate": fit.x[1] / span, "midpoint": times.min() + fit.x[2] * span}
