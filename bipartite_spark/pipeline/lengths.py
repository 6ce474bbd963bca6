"""`plan.weeks`: what a test of each length would detect, measured where the earlier data is long enough.

`planning` calls `compare_lengths`, and stores its rows as the table `plan_lengths`.
"""

from __future__ import annotations

import math
from dataclasses import replace
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from bipartite_spark.errors import Fault, InputError
from bipartite_spark.pipeline.rehearsals import Rehearsal, Rehearsals, rehearsal_options
from bipartite_spark.planning.power import default_draws
from bipartite_spark.planning.windows import DAY, CannotRehearse, Staging
from bipartite_spark.settings import Settings
from bipartite_spark.settings.analysis import PlanSettings
from bipartite_spark.settings.before_the_test import primary
from bipartite_spark.tables import COLUMNS

_WEEK = 7 * DAY


def compare_lengths(settings: Settings, rehearsals: Rehearsals, design: str) -> pd.DataFrame:
    """Rehearse the test at each of `plan.weeks`, with its graph and earlier windows as long as they are.

    A length that the earlier data cannot hold is extrapolated from the longest that it can, as a variance of a + b/L:
    chance averages out over time, and lasting differences between outcome units do not. Halving that test gives b.

    Args:
        settings: The test.
        rehearsals: Builds its rehearsals.
        design: The design to draw.

    Returns:
        The rows of `plan_lengths`. The shortest length that detects `plan.lift` in the primary metric is recommended.

    Raises:
        InputError: If the outcomes cannot be measured over another length of time.
    """
    plan = settings.plan or PlanSettings()
    try:
        own = rehearsals.stage(settings, keep_windows=False)
    except CannotRehearse as error:
        raise InputError(Fault("plan.weeks", "needs rows from before the test, with their times", str(error))) from None
    stagings = {weeks: _whole(rehearsals, settings, weeks * _WEEK) for weeks in sorted(plan.weeks)}
    rows = [
        row
        for weeks, staging in stagings.items()
        if staging
        for row in _rows(rehearsals, rehearsals.build(staging, design), weeks, None)
    ]
    if beyond := [weeks for weeks, staging in stagings.items() if staging is None]:
        whole = [each for each in (own, *stagings.values()) if each and each.is_whole]
        staging = max(whole, key=_length, default=own)
        assert staging.placement is not None
        anchor, options, length = rehearsals.build(staging, design), rehearsal_options(settings), _length(staging)
        shorter = max(length // 2 // DAY * DAY, DAY) if length > DAY else length / 2
        ratio = rehearsals.error_ratio(replace(staging, placement=staging.placement.lasting(shorter)), anchor, options)
        by_chance = 1.0 if ratio is None else float(np.clip((ratio**2 - 1) / (length / shorter - 1), 0, 1))
        noise = rehearsals.noise(anchor, options)
        for weeks in beyond:
            variance = 1 - by_chance + by_chance * (length / (weeks * _WEEK))
            rows += _rows(rehearsals, anchor, weeks, noise * math.sqrt(variance))
    metrics = [name for block in settings.outcome_blocks.values() for name in block.metrics]
    rows.sort(key=lambda row: (metrics.index(row["metric"]), row["weeks"]))
    own_rows = [row for row in rows if row["metric"] == primary(settings)]
    shortest = next((row["weeks"] for row in own_rows if plan.lift and row["detectable_lift"] <= plan.lift), None)
    table = pd.DataFrame(rows, columns=list(COLUMNS["plan_lengths"]))
    return table.assign(design=design, recommended=table.weeks == shortest)


def _length(staging: Staging) -> timedelta:
    assert staging.placement is not None
    return staging.placement.length


def _whole(rehearsals: Rehearsals, settings: Settings, length: timedelta) -> Staging | None:
    """The rehearsal of a test of this length, if the earlier data holds all of it."""
    try:
        staging = rehearsals.stage(settings, length)
    except CannotRehearse:
        return None
    return staging if staging.is_whole else None


def _rows(rehearsals: Rehearsals, rehearsal: Rehearsal, weeks: int, noise: float | None) -> list[dict[str, Any]]:
    """Each metric's row at one length. `noise` is None where the rehearsal has that length itself."""
    staging = rehearsal.staging
    assert staging.placement is not None
    plan = staging.settings.plan or PlanSettings()
    end = None if rehearsals.earlier else staging.placement.real[0] + weeks * _WEEK
    draws = plan.draws or default_draws(rehearsal.units.layout.links) // 2
    common: dict[str, Any] = {"weeks": weeks, "extrapolated": noise is not None}
    rows = [
        common | {"metric": metric, "detectable_lift": np.nan, "note": why} for metric, why in staging.left_out.items()
    ]
    for metric, found in rehearsal.drawn(rehearsal_options(staging.settings, end), noise or 1.0, draws).items():
        effect = found.detectable(plan.power)
        figures = {
            "expected_width": found.width if np.isfinite(found.width) else np.nan,
            # How a metric's mean grows with the length is not known beyond the data.
            "detectable_effect": effect if noise is None else np.nan,
            "detectable_lift": effect / found.level if found.level > 0 else np.nan,
            "note": found.note if np.isnan(effect) or np.isinf(found.width) else None,
        }
        rows.append(common | {"metric": metric} | figures)
    return rows
