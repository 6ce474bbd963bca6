"""Rehearsals of a test on the data from before it: the `edges` and `units` stages, and then A/A draws.

`forecasting` asks for one for the settings as they are, and for each remedy and each length of test. Nothing is stored.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta

import numpy as np
from pyspark.sql import DataFrame, SparkSession

from bipartite_spark.errors import InputError
from bipartite_spark.estimators import ESTIMATORS
from bipartite_spark.pipeline.checking import all_faults_together, unstored
from bipartite_spark.planning import mock_assignment
from bipartite_spark.planning.log_profile import find_extent
from bipartite_spark.planning.mock_assignment import Assigned
from bipartite_spark.planning.power import Sensitivity
from bipartite_spark.planning.tasks import draw_assignment, rehearse
from bipartite_spark.planning.windows import DAY, CannotRehearse, Extent, Staging, stage, start_of_test, with_outcomes
from bipartite_spark.settings import Settings
from bipartite_spark.settings.analysis import PlanSettings, Schedule
from bipartite_spark.settings.before_the_test import has_history
from bipartite_spark.settings.inputs import Source, SourceBlock
from bipartite_spark.sources.validation import Validator
from bipartite_spark.stages.blocks import same_source
from bipartite_spark.stages.diversion_units import select_diversion_units, takes_part
from bipartite_spark.stages.edges.stage import read_inputs
from bipartite_spark.stages.inputs import Inputs, UnitTable
from bipartite_spark.stages.units.stage import build_units
from bipartite_spark.stats.options import Options

_NEARLY_WHOLE = 0.8
"""From this share of the real lengths, the correction is so small that the square-root law will do."""
_SQUARE_ROOT = 0.5


@dataclass(frozen=True)
class Rehearsal:
    """The tables of one rehearsal, ready for A/A draws."""

    staging: Staging
    design: str | None
    units: UnitTable
    diversion_units: DataFrame

    def drawn(
        self, options: Options, noise: float = 1.0, draws: int | None = None, rough: bool = False
    ) -> dict[str, Sensitivity]:
        """Each metric's sensitivity. The arguments are those of `planning.tasks.rehearse`."""
        return rehearse(self.units, self.diversion_units, options, noise, draws, rough)


class Rehearsals:
    """Builds the rehearsals of one test, and of variants of it. A source's extent in time is found only once.

    Args:
        spark: The session.
        assigned: The test's assignment, if it has been drawn. Its units, clusters, blocks and chances are kept.
        earlier: Whether the settings' windows are themselves from before the test.
    """

    def __init__(self, spark: SparkSession, assigned: Assigned | None = None, earlier: bool = False) -> None:
        self.spark, self.assigned, self.earlier = spark, assigned, earlier
        self._materialize = unstored(spark)
        self._extents: list[tuple[SourceBlock, datetime, Extent]] = []
        self._read: list[tuple[Settings, Inputs]] = []

    def extent(self, settings: Settings, place: str, before: datetime) -> Extent:
        """When the source of the block at this place has rows, where the earlier data ends at `before`."""
        block = settings.source_blocks[place]
        for other, moment, extent in self._extents:
            if same_source(block.source, other.source) and (block.time, block.where, before) == (
                other.time,
                other.where,
                moment,
            ):
                return extent
        self._extents.append((block, before, find_extent(self.spark, place, block, before)))
        return self._extents[-1][2]

    def is_still_to_come(self, settings: Settings) -> bool:
        """Whether the outcomes are events that all lie before their window, or `as_of` does."""
        places = [place for place, block in settings.outcome_blocks.items() if has_history(block)]
        if not places:
            return False
        start = start_of_test(settings)
        extents = [self.extent(settings, place, start) for place in places]
        has_begun = any(extent.latest and extent.latest > start for extent in extents)
        is_early = settings.as_of is not None and settings.as_of <= start.date()
        return any(extent.rows for extent in extents) and (is_early or not has_begun)

    def stage(self, settings: Settings, length: timedelta | None = None, keep_windows: bool = True) -> Staging:
        """Place a rehearsal as `planning.windows.stage` does. With `keep_windows`, earlier ones stay as they are."""
        if self.earlier and keep_windows and length is None:
            return Staging(settings)
        return stage(settings, lambda place, before: self.extent(settings, place, before), self.earlier, length)

    def data_so_far(self, settings: Settings) -> Settings | None:
        """For a test that has no rows yet, settings with its real graph and the latest outcomes. Otherwise None."""
        if settings.has_periods or not self.is_still_to_come(settings):
            return None
        try:
            moved = self.stage(settings).moved
        except CannotRehearse:
            return None
        blocks = [block.model_copy(update={"timeline": None}) for block in moved.outcome_blocks.values()]
        real = {"edges": settings.edges, "population": settings.population, "realized_edges": None}
        return with_outcomes(moved, blocks).model_copy(update=real)

    def build(self, staging: Staging, design: str | None = None) -> Rehearsal:
        """Read a rehearsal's data, and build its units.

        Args:
            staging: What to read.
            design: One of `plan.designs` to draw. By default the test's own assignment, or else a coin for each unit.

        Raises:
            InputError: If the earlier data is bad.
        """
        chances, settings = mock_assignment.stated_chances(staging.settings), _only_the_headline(staging.moved)
        inputs, block = self._inputs(settings), mock_assignment.stand_in()
        if assigned := self.assigned:
            own = assigned.block
            inputs = mock_assignment.with_assigned(inputs, assigned)
            block = mock_assignment.stand_in(bool(own.cluster), bool(own.block), bool(own.since))
        else:
            inputs = mock_assignment.with_coins(inputs, chances)
        settings = settings.model_copy(update={"assignment": block})
        inputs, units = self._units(inputs, settings)
        if design not in (None, "bernoulli"):
            plan = (settings.plan or PlanSettings()).model_copy(update={"probability": next(iter(chances.values()))})
            inside = inputs.diversion_units.where(takes_part(inputs.metadata))
            drawn = draw_assignment(inside, units, str(design), plan, settings.inference.seed)
            block = mock_assignment.stand_in(cluster=design == "cluster", block=design == "block")
            settings = settings.model_copy(update={"assignment": block})
            inputs, units = self._units(mock_assignment.with_drawn(inputs, drawn, plan.probability), settings)
        diversion_units = select_diversion_units(inputs.diversion_units, inputs.metadata, settings, units.layout)
        return Rehearsal(staging, design, units, diversion_units)

    def noise(self, rehearsal: Rehearsal, options: Options) -> float:
        """The real test's standard errors as a multiple of a rehearsal's. It is below 1 if that was shrunk.

        How fast errors fall as every window grows depends on the graph: not at all where it only gets denser, and in
        proportion where it gains outcome units. So the rate is measured, on a second rehearsal of half the size.
        """
        staging, rate = rehearsal.staging, _SQUARE_ROOT
        if staging.is_whole or staging.placement is None:
            return 1.0
        if staging.placement.scale < _NEARLY_WHOLE:
            half = replace(staging, placement=staging.placement.halved())
            if half.scale < staging.scale and (ratio := self.error_ratio(half, rehearsal, options)):
                rate = float(np.clip(math.log(ratio) / math.log(staging.scale / half.scale), 0, 1))
        return math.sqrt(staging.scale * staging.placement.scale) ** rate

    def error_ratio(self, smaller: Staging, rehearsal: Rehearsal, options: Options) -> float | None:
        """How many times larger the errors are on less data, averaged over the metrics. None if that is too little."""
        options = replace(options, estimators=("erl",))
        try:
            less = self.build(smaller, rehearsal.design).drawn(options, rough=True)
        except InputError:
            return None
        pairs = [(less[metric].error, own.error) for metric, own in rehearsal.drawn(options, rough=True).items()]
        logs = [math.log(above / below) for above, below in pairs if 0 < above < np.inf and 0 < below < np.inf]
        return math.exp(np.mean(logs)) if logs else None

    def _inputs(self, settings: Settings) -> Inputs:
        def reading(of: Settings) -> list[tuple[str, object]]:
            blocks = of.source_blocks.items()
            return [(place, [part for part in block if not isinstance(part[1], Source)]) for place, block in blocks]

        # A DataFrame cannot be compared. All variants have the same sources, and a market's goes with its name.
        for other, inputs in self._read:
            if reading(other) == reading(settings):
                return inputs
        with all_faults_together(settings, self.spark):
            self._read.append((settings, read_inputs(settings, self.spark, self._materialize, Validator())))
        return self._read[-1][1]

    def _units(self, inputs: Inputs, settings: Settings) -> tuple[Inputs, UnitTable]:
        inputs = replace(inputs, diversion_units=self._materialize("diversion_units", inputs.diversion_units))
        with all_faults_together(settings, self.spark, inputs):
            return inputs, build_units(inputs, settings, self._materialize, Validator())


def rehearsed_estimator(settings: Settings) -> str:
    """The headline if its interval comes from the design, and else `erl`."""
    headline = settings.chosen_headline(settings.chosen_estimators(1)) if settings.is_experiment else settings.headline
    return headline if headline and ESTIMATORS[headline].family == "design" else "erl"


def rehearsal_options(settings: Settings, end: datetime | None = None, estimator: str = "erl") -> Options:
    """The options of the look at which the test will be judged.

    Args:
        settings: The test.
        end: When it ends, if its dates are known. The look is then the first from that time on. Otherwise it is the
            last of a list, or a schedule's `main_look`.
        estimator: The one to run.
    """
    return Options(
        (estimator,),
        inference=settings.inference,
        as_of=_look(settings.inference.looks, end and end.date()),
        curves=False,
        checks=False,
        estimand=settings.estimand,
        lower_is_better=frozenset(name for name, metric in settings.aggregates.items() if metric.better == "lower"),
    )


def _look(looks: tuple[date, ...] | Schedule | None, end: date | None) -> date | None:
    if not isinstance(looks, Schedule):
        return min((day for day in looks or () if end and day >= end), default=max(looks or (), default=None))
    if end is None:
        return looks.main_look
    return looks.first + DAY * looks.every_days * max(math.ceil((end - looks.first).days / looks.every_days), 0)


def _only_the_headline(settings: Settings) -> Settings:
    """The settings without the assignment, and without all that leaves the headline's interval as it is."""
    unused: dict[str, object] = {"segments": (), "timeline": None}
    if not (settings.edges and settings.edges.market_source):  # There an event's diversion unit gives its market.
        unused["diversion_unit"] = None
    blocks = [block.model_copy(update=unused) for block in settings.outcome_blocks.values()]
    update = {
        "assignment": None,
        "quantile_strata": None,
        "estimators": (rehearsed_estimator(settings),),
        "population": settings.population and settings.population.model_copy(update={"segments": ()}),
    }
    return with_outcomes(settings, blocks).model_copy(update=update)
