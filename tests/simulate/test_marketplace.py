"""The simulated marketplace does what its truth says."""

import numpy as np
import pytest

from bipartite_spark.settings.loading import load_settings
from bipartite_spark.simulate.demos.events import write_events_demo
from bipartite_spark.simulate.worlds.marketplace import Marketplace, Treatment
from bipartite_spark.simulate.worlds.trial import Trial

BADGE = Treatment(attention=0.5, conversion=0.2, basket=-0.1)


def test_a_launch_to_everyone_gains_no_attention():
    truth = Marketplace.create(500, 100).truth(BADGE, 28)
    assert [truth[metric, "relative"] for metric in ("orders", "aov", "gmv")] == pytest.approx([0.2, -0.1, 0.08])


def test_the_truth_is_the_difference_between_two_simulated_worlds():
    market, random = Marketplace.create(500, 100, outside=0.3), np.random.default_rng(0)
    nothing, everything = (
        market.orders_during(7000, arm, [BADGE], random).by_buyer() for arm in (0 * market.in_test, 1 * market.in_test)
    )
    truth = market.truth(BADGE, 7000)
    for metric in ("gmv", "orders"):
        # Each world has a million orders, so the difference is known to about 0.15% of either.
        baseline, gain = nothing[metric].mean(), np.mean(everything[metric] - nothing[metric])
        assert truth[metric, "launch"] == pytest.approx(gain, abs=0.005 * baseline)
        assert truth[metric, "relative"] == pytest.approx(gain / baseline, abs=0.005)


def test_blocks_are_balanced_and_clusters_are_whole():
    market = Marketplace.create(500, 240, outside=0.1)
    trial = Trial.draw(market, [BADGE, Treatment()], np.random.default_rng(0), clustered=True, block_size=6)
    clusters = trial.logs()["assignment"].drop(columns="seller_id").drop_duplicates()
    assert clusters.category.is_unique
    assert set(clusters.groupby(["block", "arm"]).size()) == {2}
    assert not trial.arm[~market.in_test].any()


def test_the_demo_writes_the_files_that_its_settings_name(tmp_path):
    demo = write_events_demo(tmp_path / "new")
    settings = load_settings(demo.config)
    named = {block.source.path for block in (settings.edges, settings.assignment, settings.population)}
    assert named == {str(path) for path in (tmp_path / "new").glob("*.csv")}
    assert {metric for metric, _ in demo.truth} == {*settings.unit_metrics, *settings.ratios}
