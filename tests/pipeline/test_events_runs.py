"""Whole runs on an event log equal the Spark-free path, so benchmarks/designs.py speaks for the product."""

from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy.sparse import block_diag

import bipartite_spark as bp
from bipartite_spark.settings.loading import load_settings
from bipartite_spark.simulate.demos.events import CONFIG
from bipartite_spark.simulate.worlds.marketplace import Marketplace, Treatment
from bipartite_spark.simulate.worlds.trial import START, Trial
from bipartite_spark.stats.analysis import analyse
from bipartite_spark.stats.engine.from_arrays import experiment
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import ResultTables

MARKET = Marketplace.create(900, 240, category_size=2, outside=0.1)
LIFTS = [Treatment(0.3, 0.3, 0.05), Treatment(0.1, -0.1)]
KEYS = ["metric", "segment", "arm", "estimator"]


def on_logs(config, logs, folder):
    """These settings, with no output, on these tables written as CSV."""
    conf = yaml.safe_load(config) | {"output": None}
    for key, name in {
        "edges": "orders",
        "outcomes": "orders",
        "assignment": "assignment",
        "population": "buyers",
    }.items():
        logs[name].to_csv(folder / f"{name}.csv", index=False)
        conf[key]["source"] = str(folder / f"{name}.csv")
    return conf


def assert_same(conf, spark, data):
    result = bp.run(conf, spark=spark)
    expected = ResultTables.of(analyse(data, Options.of(load_settings(conf), len(data.layout.arms))))

    def table(rows, keys, columns):
        rows = rows.fillna(dict.fromkeys(KEYS, ""))
        return rows.sort_values(keys + columns[:1])[keys + columns].reset_index(drop=True)

    def estimates(found):
        return table(found.estimates, [*KEYS, "effect"], ["estimate", "std_error", "ci_low", "ci_high", "p_adjusted"])

    def checks(found):
        # The first two are about the sources, and the redraws follow the hashes of the ids.
        kept = found.checks[~found.checks.check.isin(["unmatched", "as_of", "randomisation"])]
        return table(kept, ["check", *KEYS], ["value", "verdict"])

    assert set(result.estimates.status) == {"ok"}
    for part in (estimates, checks):
        pd.testing.assert_frame_equal(part(result), part(expected), rtol=1e-6, atol=1e-10)


@pytest.mark.long_on_spark
@pytest.mark.parametrize("collect_limit", [200_000, 0], ids=["in memory", "in Spark"])
def test_arms_clusters_blocks_and_segments_on_a_realized_graph(spark, tmp_path, collect_limit):
    trial = Trial.draw(MARKET, LIFTS, np.random.default_rng(0), clustered=True, block_size=6)
    conf = on_logs(CONFIG, trial.logs(), tmp_path) | {"collect_limit": collect_limit}
    conf["assignment"] |= {"probability": 1 / 3, "cluster": "category", "block": "block"}
    assert_same(conf, spark, trial.dataset(with_segments=True))


@pytest.mark.long_on_spark
def test_the_example_settings_at_an_early_look(spark, tmp_path):
    trial = Trial.draw(MARKET, LIFTS[:1], np.random.default_rng(1))
    example = Path(__file__).parents[2] / "conf" / "events.yaml"
    conf = on_logs(example.read_text(), trial.logs(), tmp_path) | {"as_of": date(2025, 3, 17)}
    so_far = replace(trial, during=trial.during.until((conf["as_of"] - START).days))
    assert_same(conf, spark, so_far.dataset(with_segments=True))


@pytest.mark.long_on_spark
def test_periods_with_a_redrawn_assignment_and_a_chance_for_each_seller(spark, tmp_path):
    chances = np.linspace(0.3, 0.7, 240)
    trials = [Trial.draw(MARKET, LIFTS[:1], np.random.default_rng(seed), probability=chances) for seed in (2, 3)]
    periods = [trial.logs() for trial in trials]
    logs = {name: pd.concat(own[name].assign(wave=wave) for wave, own in enumerate(periods)) for name in periods[0]}
    logs["assignment"]["chance"] = chances[logs["assignment"].index]
    conf = on_logs(CONFIG, logs | {"buyers": periods[0]["buyers"]}, tmp_path)
    for key in ("edges", "outcomes", "assignment"):
        conf[key]["period"] = "wave"
    conf["assignment"]["probability"], conf["population"]["segments"] = "chance", []

    def stacked(values):
        return {name: np.concatenate([values(trial)[name] for trial in trials]) for name in ("gmv", "orders")}

    def repeated(values):
        """An earlier value belongs to the unit, not to one of its periods."""
        return {name: np.tile(own.reshape(2, -1).sum(axis=0), 2) for name, own in stacked(values).items()}

    data = experiment(
        block_diag([trial.before.graph() for trial in trials], format="csr"),
        np.concatenate([trial.arm for trial in trials]),
        np.concatenate([trial.probability for trial in trials]),
        stacked(lambda trial: trial.during.by_buyer()),
        realized=block_diag([trial.during.graph() for trial in trials], format="csr"),
        earlier=repeated(lambda trial: trial.before.by_buyer()),
        ratios={"aov": ("gmv", "orders")},
        unit=np.tile(range(900), 2),
        period=np.repeat([0, 1], 900),
        diversion_metrics=stacked(lambda trial: trial.during.by_seller()),
        diversion_earlier=repeated(lambda trial: trial.before.by_seller()),
    )
    assert_same(conf, spark, data)
