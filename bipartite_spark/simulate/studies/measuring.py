"""The product's estimators on one simulated experiment, in memory.

Each function is the `measure` of some `Case`, and gives rows for the marginal effect.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import get_args

from bipartite_spark.estimators import THE_EIGHT, Form
from bipartite_spark.settings.analysis import Inference, Interval
from bipartite_spark.simulate.worlds.paper import World
from bipartite_spark.stats.analysis import analyse, fit_exposure_models
from bipartite_spark.stats.engine.passes import execute
from bipartite_spark.stats.gps.estimates import flat_values, gps_points
from bipartite_spark.stats.gps.exposure_models import refit_gps
from bipartite_spark.stats.gps.linear import Target
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import Row

FORMS: tuple[Form, ...] = get_args(Form)


@dataclass(frozen=True)
class IntervalRequest:
    """Which 95% intervals to compute: for which estimators, in which form, and by which method."""

    estimators: tuple[str, ...]
    form: Form = "corrected"
    interval: Interval = "network"
    replicates: int = 0


def point_estimates(world: World, seed: int = 0) -> Iterator[Row]:
    """Run the paper's estimators in both forms, without the cost of intervals.

    Args:
        world: The experiment.
        seed: Not needed here. Every `Case.measure` is given one.

    Returns:
        Rows with `form`, `estimator` and `estimate`, which is None where there is no answer.
    """
    data, trees = world.dataset(), None
    for form in FORMS:
        options = Options(THE_EIGHT, form, curves=False, checks=False)
        # The trees take half the time, and only periods make them differ between the forms.
        if trees is None or world.period is not None:
            models = fit_exposure_models(data, options)[None]
        else:
            models = execute(refit_gps(data.layout, options, trees), data.scan)
        trees = models["boosted"].trees
        values = flat_values(execute(gps_points(data.layout, options, models, None), data.scan))
        for name in THE_EIGHT:
            yield {"form": form, "estimator": name, "estimate": values.get((name, 0, Target("marginal")))}


def intervals(requests: Sequence[IntervalRequest], world: World, seed: int = 0) -> Iterator[Row]:
    """Run a whole analysis for each request.

    Args:
        requests: The estimators and intervals that are wanted.
        world: The experiment.
        seed: For the intervals that come from replicates.

    Returns:
        The rows of `estimates` for the marginal effect, each with its `form`.
    """
    data = world.dataset()
    for request in requests:
        inference = Inference(interval=request.interval, replicates=request.replicates, seed=seed)
        options = Options(request.estimators, request.form, inference, curves=False, checks=False)
        for row in analyse(data, options).estimates:
            if row["effect"] == "marginal":
                yield row | {"form": request.form}
