"""`erl_spline` from the settings to the stored results."""

import numpy as np
import pandas as pd
import pytest
from pipeline_support import experiment, settings_of

import bipartite_spark as bp
from bipartite_spark.stats.options import Options

SOURCES = {name: f"{name}.csv" for name in ("visits", "arms", "buyers")}
ASSIGNMENT = settings_of(SOURCES)["assignment"]
INVALID = {
    "assignment.block": {"assignment": ASSIGNMENT | {"block": "region"}},
    "realized_edges": {"realized_edges": {"source": "orders.csv"}},
}


def settings(**changed):
    return bp.Settings(**settings_of(SOURCES, **{"estimators": "auto"} | changed))


def test_auto_runs_it_beside_the_headline_where_it_is_valid():
    options = Options.of(settings(rollout=[0.25]), treated_arms=1)
    assert (options.estimators.count("erl_spline"), options.headline) == (1, "erl")
    assert "erl_spline" not in Options.of(settings(), treated_arms=2).estimators
    for changed in INVALID.values():
        assert "erl_spline" not in Options.of(settings(**changed), treated_arms=1).estimators


@pytest.mark.parametrize("obstacle", INVALID)
def test_where_it_is_not_valid_it_is_refused_and_so_is_a_rollout(obstacle):
    for asked in ({"estimators": ["erl", "erl_spline"]}, {"rollout": [0.25]}):
        with pytest.raises(bp.InputError, match=f"(?s)erl_spline.*{obstacle}"):
            settings(**INVALID[obstacle], **asked)


def test_a_rollout_is_refused_without_it():
    with pytest.raises(bp.InputError, match="only by `erl_spline`, which is not run"):
        settings(estimators=["erl"], rollout=[0.25])
    with pytest.raises(bp.InputError, match="2 treated arms"):
        Options.of(settings(rollout=[0.25]), treated_arms=2)
    with pytest.raises(bp.InputError, match="at most 20"):
        settings(rollout=[share / 100 for share in range(1, 30)])


@pytest.mark.long_on_spark
def test_a_run_on_clusters_with_their_own_chances_finds_the_bend_and_decides(spark):
    frames, random = experiment(), np.random.default_rng(1)
    chances = np.resize([0.4, 0.6], 40)
    arms = frames["arms"].assign(pair=lambda arms: arms.seller // 2)
    arms = arms.assign(chance=chances[arms.pair], treated=1 * (random.random(40) < chances)[arms.pair])
    visits = frames["visits"].assign(weight=random.uniform(0.5, 2, len(frames["visits"]))).merge(arms)
    totals = visits.assign(exposure=visits.weight * visits.treated).groupby("buyer")[["weight", "exposure"]].sum()
    spend = totals.weight * (10 + 3 * np.minimum(2 * totals.exposure / totals.weight, 1))
    sources = {"visits": visits[["buyer", "seller", "weight"]], "arms": arms, "buyers": pd.DataFrame({"spend": spend})}
    conf = settings_of(sources | {"buyers": sources["buyers"].reset_index()}, estimators=["erl", "erl_spline"])
    conf["edges"]["weight"] = "weight"
    conf["assignment"] |= {"probability": "chance", "cluster": "pair"}
    conf |= {"headline": "erl_spline", "rollout": [0.25], "decision": {"primary": "spend"}, "collect_limit": 0}

    result = bp.run(conf, spark)
    found = result.estimates[result.estimates.headline].set_index("effect").estimate
    assert found.index.tolist() == ["marginal", "launch", "relative", "rollout_0.25"]
    assert found[:3].tolist() == pytest.approx([3, 3 * totals.weight.mean(), 0.3])
    curve = result.dose_response.sort_values("exposure")
    assert curve.estimate.tolist() == pytest.approx(found["launch"] * np.minimum(np.arange(11) / 5, 1))
    checks = result.checks.set_index("check")
    assert (checks.verdict["support"], checks.estimator["decision"], checks.value["decision"]) == (
        "pass",
        "erl_spline",
        1,
    )
