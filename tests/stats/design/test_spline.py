"""`erl_spline` and the check `support`, against truths that are known exactly."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy.sparse import csr_matrix, diags
from scipy.stats import binom
from stats_support import NUMBERS

from bipartite_spark.settings.analysis import Decision, Inference
from bipartite_spark.stats.analysis import analyse
from bipartite_spark.stats.design import spline_fit
from bipartite_spark.stats.engine import scanning
from bipartite_spark.stats.engine.from_arrays import Entry, experiment
from bipartite_spark.stats.engine.layout import SetAside
from bipartite_spark.stats.engine.scanning import InMemory
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import ResultTables

BUYERS, SELLERS = 1200, 300
TREATED = np.random.default_rng(0).integers(2, size=SELLERS)
NOISE = np.random.default_rng(1).normal(size=(2, BUYERS))


def graph_of(degrees, equal=False):
    random = np.random.default_rng(2)
    chosen = random.random((BUYERS, SELLERS)).argsort(axis=1) < np.resize(degrees, BUYERS)[:, None]
    return csr_matrix(chosen * (1.0 if equal else random.uniform(0.3, 3, chosen.shape)))


GRAPH = graph_of([0, 1, 2, 3, 3, 4, 5])


def response(share):
    """It saturates, and is straight between knots."""
    return np.interp(share, [0, 0.2, 0.5, 1], [0, 0.6, 0.9, 1])


def spend(graph=GRAPH, base=10, gain=3, treated=TREATED):
    strength = graph.sum(axis=1).A1
    return strength * (base + gain * response(graph @ treated / np.maximum(strength, 1e-9)))


def data_of(graph=GRAPH, metrics=None, chance=0.5, **more):
    return experiment(graph, TREATED, chance, metrics or {"spend": spend(graph) + NOISE[0]}, **more)


def run(data, estimators=("erl_spline",), replicates=0, seed=0, **options):
    inference = Inference(replicates=replicates, seed=seed)
    return ResultTables.of(analyse(data, Options(estimators, inference=inference, **options)))


def effects(found, metric="spend", segment=None):
    rows = found.estimates
    chosen = (rows.estimator == "erl_spline") & (rows.metric == metric) & (rows.segment.fillna("") == (segment or ""))
    return rows[chosen].set_index("effect")


def support(found):
    return found.checks[found.checks.check == "support"]


def with_layout(data, **changes):
    return InMemory(replace(data.units, layout=data.layout.model_copy(update=changes)), data.diversion_units)


def assert_same(one, other):
    np.testing.assert_allclose(one.estimates[NUMBERS], other.estimates[NUMBERS], rtol=1e-7)
    np.testing.assert_allclose(one.dose_response.ci_low, other.dose_response.ci_low, rtol=1e-7)
    assert support(one).value.item() == pytest.approx(support(other).value.item())


def test_without_noise_it_finds_the_bend_that_erl_misses():
    found, launch = run(data_of(metrics={"spend": spend()}), ("erl", "erl_spline")), 3 * GRAPH.sum() / BUYERS
    assert effects(found).estimate.to_dict() == pytest.approx({"marginal": 3, "launch": launch, "relative": 0.3})
    curve = found.dose_response
    assert curve.estimate.tolist() == pytest.approx(launch * response(np.arange(11) / 10))
    assert found.estimates.query("estimator == 'erl' and effect == 'relative'").ci_high.item() < 0.28


def test_a_rollout_is_the_mean_over_all_assignments():
    found = effects(run(data_of(metrics={"spend": spend()}), rollout=(0.1, 0.25, 0.8)))
    for share in (0.1, 0.25, 0.8):
        total = 0.0
        for weights in filter(len, np.split(GRAPH.data, GRAPH.indptr[1:-1])):
            arms = np.array(list(product((0, 1), repeat=len(weights))))
            chances = np.where(arms, share, 1 - share).prod(axis=1)
            total += 3 * weights.sum() * chances @ response(arms @ weights / weights.sum())
        assert found.estimate[f"rollout_{share}"] == pytest.approx(total / BUYERS, rel=0.005)


def test_a_ratio_is_that_of_the_two_curves():
    metrics = {"spend": spend(), "orders": spend(base=2, gain=0.2)}
    found = run(
        data_of(metrics=metrics, ratios={"aov": ("spend", "orders")}, earlier=dict(zip(metrics, NOISE, strict=True)))
    )
    assert effects(found, "aov").estimate[["launch", "relative"]].tolist() == pytest.approx([13 / 2.2 - 5, 13 / 11 - 1])
    at = response(np.arange(11) / 10)
    assert found.dose_response.query("metric == 'aov'").estimate.tolist() == pytest.approx(
        (10 + 3 * at) / (2 + at / 5) - 5
    )


def test_a_ratio_whose_denominator_may_be_negative_has_no_number():
    metrics = {"spend": spend() + NOISE[0], "margin": spend(base=1, gain=-3) + NOISE[1]}
    found = effects(run(data_of(metrics=metrics, ratios={"per": ("spend", "margin")})), "per")
    assert set(found.status) == {"not_estimable"}
    assert "denominator" in found.note["launch"]


def test_a_negative_baseline_has_no_relative_effect():
    found = effects(run(data_of(metrics={"spend": spend(base=-10) + NOISE[0]})))
    assert found.status.tolist() == ["ok", "ok", "not_estimable"]


def test_the_three_effects_agree_on_significance_and_the_curve_ends_at_the_launch():
    found = run(data_of(metrics={"spend": spend(gain=0.1) + 2 * NOISE[0]}))
    rows, end = effects(found), found.dose_response.iloc[-1]
    assert 0.001 < rows.p_value["launch"] < 0.9
    assert rows.p_value.tolist() == pytest.approx([rows.p_value["launch"]] * 3)
    assert (end.ci_low, end.ci_high) == pytest.approx((rows.ci_low["launch"], rows.ci_high["launch"]))


def test_shares_that_take_few_values_give_a_launch_and_only_the_points_that_were_seen():
    graph = graph_of([1, 2], equal=True)
    found = run(data_of(graph, {"spend": spend(graph) + NOISE[0] * 1e-6}), rollout=(0.25,))
    pairs = 3 * (2 * 0.25 * 0.75 * 0.9 + 0.25**2)
    expected = {"marginal": 3, "launch": 4.5, "relative": 0.3, "rollout_0.25": 0.75 / 2 + pairs}
    assert effects(found).estimate.to_dict() == pytest.approx(expected, rel=0.01)
    assert found.dose_response.exposure.tolist() == [0, 1]


def test_with_one_seller_for_each_buyer_it_is_erl():
    found = run(data_of(graph_of([1])), ("erl", "erl_spline")).estimates.groupby("estimator")[["estimate", "std_error"]]
    np.testing.assert_allclose(found.get_group("erl_spline"), found.get_group("erl"), rtol=1e-6)


def test_the_order_of_rows_and_the_size_of_batches_do_not_matter(monkeypatch):
    data = data_of(chance=np.resize([0.4, 0.6], SELLERS))
    whole = run(data, rollout=(0.25,))
    assert not np.allclose(run(data, rollout=(0.25,), seed=1).estimates.estimate, whole.estimates.estimate, rtol=1e-6)
    monkeypatch.setattr(scanning, "_VALUES_IN_A_BATCH", 20_000)
    monkeypatch.setattr(spline_fit, "_EDGES_AT_ONCE", 500)
    shuffled = data.units.take(np.random.default_rng(0).permutation(BUYERS))
    assert_same(run(InMemory(shuffled, data.diversion_units), rollout=(0.25,)), whole)


def test_a_metric_does_not_depend_on_the_others_nor_on_the_unit_of_the_weights():
    earlier = {"spend": NOISE[1], "other": NOISE[0]}
    alone = effects(run(data_of(earlier=earlier)))
    both = effects(run(data_of(GRAPH * 1e6, {"other": NOISE[1], "spend": spend() + NOISE[0]}, earlier=earlier)))
    np.testing.assert_allclose(both.loc["launch":, NUMBERS], alone.loc["launch":, NUMBERS], rtol=1e-7)


def test_a_segment_is_an_analysis_of_its_own_buyers():
    inside, values = np.arange(BUYERS) % 2 == 0, spend() + NOISE[0]
    found = run(data_of(segments={"half": np.where(inside, "a", "b")}))
    alone = run(data_of(GRAPH[inside], {"spend": values[inside]}))
    np.testing.assert_allclose(effects(found, segment="half=a")[NUMBERS], effects(alone)[NUMBERS], rtol=1e-7)


def test_a_weight_counts_a_buyer_so_many_times():
    weight, values = np.arange(BUYERS) % 3, spend() + NOISE[0]
    rows = np.repeat(np.arange(BUYERS), weight)
    weighted = run(data_of(weight=weight), rollout=(0.25,))
    repeated = run(data_of(GRAPH[rows], {"spend": values[rows]}), rollout=(0.25,))
    assert effects(weighted).estimate.tolist() == pytest.approx(effects(repeated).estimate.tolist())


def test_with_markets_the_effects_are_for_each_buyer():
    data = data_of(metrics={"spend": spend()}, unit=np.arange(BUYERS) // 3, market=np.arange(BUYERS) % 3)
    found = run(data)
    assert effects(found).loc["launch", ["estimate", "units"]].tolist() == pytest.approx(
        [9 * GRAPH.sum() / BUYERS, 400]
    )
    assert found.dose_response.estimate[5] == pytest.approx(0.9 * 9 * GRAPH.sum() / BUYERS)


def test_units_set_aside_give_a_range_for_the_whole_market():
    aside = (SetAside(side="diversion", unit="giant", share=0.2),)
    rows = effects(run(with_layout(data_of(), set_aside=aside, set_aside_share=0.2)))
    assert rows.estimate["launch_whole"] == pytest.approx(rows.estimate["launch"] / 0.8)


def test_replicates_have_the_spread_of_the_estimate_and_move_with_those_of_erl():
    found = run(data_of(), ("erl", "erl_spline"), replicates=2000, rollout=(0.25,))
    drawn = {(row["estimator"], row["effect"]): row["estimate"] for row in found.replicates}
    for name, row in effects(found).iterrows():
        assert drawn["erl_spline", name].std() == pytest.approx(row.std_error, rel=0.06)
    assert np.corrcoef(drawn["erl_spline", "launch"], drawn["erl_spline", "relative"])[0, 1] > 0.95
    assert np.corrcoef(drawn["erl_spline", "launch"], drawn["erl", "launch"])[0, 1] > 0.2


def test_stored_units_without_link_probabilities_serve_if_the_chances_are_equal():
    data = data_of(chance=0.4)
    assert_same(run(with_layout(data, has_link_probabilities=False)), run(data))
    unequal = with_layout(data_of(chance=np.resize([0.4, 0.6], SELLERS)), has_link_probabilities=False)
    assert "from the stage `units`" in effects(run(unequal)).note["launch"]
    found = run(unequal, ("erl", "erl_spline"), is_auto=True)
    assert effects(found).empty
    assert support(found).verdict.item() == "pass"


@pytest.mark.parametrize(("degree", "chance"), [(1, 0.2), (2, 0.5), (3, 0.7), (4, 0.5), (6, 0.5), (10, 0.5)])
def test_support_is_the_binomial_chance_of_the_rarer_end(degree, chance):
    data = data_of(graph_of([degree], equal=True), chance=chance)
    exact = min(binom.cdf(degree // 10, degree, end) for end in (chance, 1 - chance))
    redrawn, approximate = (support(run(data, (name,))).iloc[0] for name in ("erl_spline", "erl"))
    assert redrawn.value == pytest.approx(exact, rel=0.1, abs=0.002)
    assert approximate.value == pytest.approx(exact, rel=0.25, abs=0.01)
    assert redrawn.verdict == ("warn" if exact < 0.03 else "pass")


def test_support_is_known_where_the_spline_cannot_run():
    graph, arm = graph_of([1]), np.arange(SELLERS) % 3
    arms = support(run(experiment(graph, arm, 0.2, {"spend": NOISE[0]}, arms=("a", "b")), ("erl",)))
    assert arms.set_index("arm").value.to_dict() == pytest.approx({"a": 0.2, "b": 0.2})
    # Treated for half the window at most, nobody is ever nearly all treated.
    entry = Entry(TREATED / 4, np.full(SELLERS, 1 / 8), np.full(SELLERS, 1 / 64))
    assert support(run(data_of(graph, entry=entry), ("erl",))).verdict.item() == "warn"


def test_without_support_it_is_withheld():
    data, both = data_of(graph_of([12])), ("erl", "erl_spline")
    found = run(data, both, is_auto=True, headline="erl")
    assert set(found.estimates.estimator) == {"erl"}
    assert found.dose_response.empty
    assert "`launch` is a straight-line extrapolation" in support(found).message.item()
    for asked in ({}, {"is_auto": True, "rollout": (0.5,)}, {"is_auto": True, "headline": "erl_spline"}):
        rows = effects(run(data, both, **asked))
        assert len(rows) == 3 + len(asked.get("rollout", ()))
        assert set(rows.status) == {"not_estimable"}
        assert "below 3%" in rows.note["launch"]


def test_a_segment_without_support_is_withheld_alone():
    graph = graph_of([2, 2, 2, 12])
    graph = diags(1 / graph.sum(axis=1).A1) @ graph
    found = run(data_of(graph, segments={"kind": np.resize(["few", "few", "few", "many"], BUYERS)}), is_auto=True)
    statuses = [effects(found, segment=segment).status["launch"] for segment in (None, "kind=few", "kind=many")]
    assert statuses == ["ok", "ok", "not_estimable"]


def test_batches_and_segments_without_any_edge_do_no_harm(monkeypatch):
    data = data_of(segments={"kind": np.where(GRAPH.getnnz(axis=1), "linked", "alone")})
    whole = run(data, rollout=(0.25,))
    assert set(effects(whole, segment="kind=alone").status) == {"not_estimable"}
    monkeypatch.setattr(scanning, "_VALUES_IN_A_BATCH", 10_000)
    edgeless_first = data.units.take(np.argsort(data.units.strength))
    assert_same(run(InMemory(edgeless_first, data.diversion_units), rollout=(0.25,)), whole)


def test_a_metric_that_strength_explains_has_no_number():
    rows = effects(run(data_of(metrics={"spend": spend(gain=0)})))
    assert set(rows.status) == {"not_estimable"}


@pytest.mark.parametrize(("degrees", "floor", "verdict"), [([1, 2, 3, 4], 0.27, 1), ([2, 3], 0.4, -1), ([12], 0.27, 0)])
def test_a_decision_can_rest_on_it(degrees, floor, verdict):
    decision = Decision(primary="spend", guardrails={"spend": {"at_least": floor}})
    checks = run(data_of(graph_of(degrees)), ("erl", "erl_spline"), headline="erl_spline", decision=decision).checks
    assert checks.query("check == 'decision'")[["estimator", "value"]].to_numpy().tolist() == [["erl_spline", verdict]]
