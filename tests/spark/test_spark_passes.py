"""The `units` stage and the scans on Spark, against pandas and against the same mathematics in memory."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pyspark import cloudpickle
from stats_support import NINE, NUMBERS, base, dataset, effect, findings

import bipartite_spark as bp
from bipartite_spark.estimators import EXACT, THE_EIGHT
from bipartite_spark.settings.analysis import Inference
from bipartite_spark.simulate.worlds import paper
from bipartite_spark.spark.passes import combining, payloads, sharing, tasks
from bipartite_spark.spark.passes.dataset import SparkDataset
from bipartite_spark.spark.session import embedded_engine
from bipartite_spark.stages.estimation import Estimation
from bipartite_spark.stats.engine import scanning
from bipartite_spark.stats.gps import exposure_models


def logs(graph, treated, outcomes, unit=None, period=None):
    edges = graph.tocoo()
    unit = np.arange(graph.shape[0]) if unit is None else unit
    visits = pd.DataFrame({"buyer": unit[edges.row], "seller": edges.col, "weight": edges.data})
    buyers = pd.DataFrame({"buyer": unit, **outcomes})
    if period is not None:
        visits["week"], buyers["week"] = period[edges.row], period
    return visits, pd.DataFrame({"seller": np.arange(len(treated)), "treated": treated.astype(int)}), buyers


def conf(visits, arms, buyers, edges=None, assignment=None, outcomes=None, **more):
    return {
        "name": "test",
        "edges": {"source": visits, "outcome_unit": "buyer", "diversion_unit": "seller", "weight": "weight"}
        | (edges or {}),
        "assignment": {"source": arms, "diversion_unit": "seller", "treatment": "treated", "probability": 0.5}
        | (assignment or {}),
        "outcomes": {"source": buyers, "outcome_unit": "buyer", "metrics": ["spend"]} | (outcomes or {}),
        "inference": {"replicates": 20},
        **more,
    }


def analysis(work, partitions=None, **changed):
    """The last two stages of a run, under other settings."""
    original = work._analysis
    rows = original._units.rows.repartition(partitions) if partitions else original._units.rows
    settings = work.settings.model_copy(update=changed)
    fresh = Estimation(settings, replace(original._units, rows=rows), work.diversion_units, original._metadata)
    return fresh.estimate(fresh.fit_gps())


def assert_same(found, expected):
    for table, columns in {"estimates": NUMBERS, "dose_response": ["estimate", "ci_low"], "checks": ["value"]}.items():
        ours, theirs = getattr(found, table), getattr(expected, table)
        np.testing.assert_allclose(ours[columns], theirs[columns], rtol=1e-6, atol=1e-9, err_msg=table)
    for ours, theirs in zip(found.replicates, expected.replicates, strict=True):
        np.testing.assert_allclose(ours["estimate"], theirs["estimate"], rtol=1e-6)


@pytest.fixture(scope="module")
def world():
    return base()


@pytest.fixture(scope="module")
def work(spark, world):
    visits, arms, buyers = logs(world.graph, world.treated, {"spend": world.spend, "x": world.covariate})
    buyers["country"] = np.where(buyers.buyer % 3, "DE", "FR")
    outcomes = {"covariates": ["x", "country"], "segments": ["country"]}
    return bp.build_units(
        bp.build_edges(conf(visits, arms, buyers, outcomes=outcomes, estimators=[*NINE, *EXACT]), spark)
    )


@pytest.fixture(scope="module")
def in_memory(work):
    return analysis(work)


def test_the_stored_units_give_what_the_arrays_give(world, in_memory):
    covariates = {"x": world.covariate, "FR": np.arange(2000) % 3 == 0}
    expected = findings(dataset(world, covariates=covariates), [*NINE, *EXACT])
    assert set(effect(in_memory).status) == {"ok"}
    np.testing.assert_allclose(effect(in_memory).estimate, effect(expected).estimate, rtol=1e-6)
    np.testing.assert_allclose(
        effect(in_memory).loc["erl", NUMBERS].astype(float), effect(expected).loc["erl", NUMBERS].astype(float)
    )


@pytest.mark.parametrize("partitions", [1, 3, 8])
def test_on_spark_any_partitioning_gives_the_result_in_memory(work, in_memory, partitions):
    assert_same(analysis(work, partitions, collect_limit=0), in_memory)


@pytest.mark.only_on("embedded")
def test_sums_that_outgrow_the_memory_are_sent_on_in_parts(work, in_memory, monkeypatch):
    monkeypatch.setattr(embedded_engine(work.units.sparkSession), "memory", 1000)
    monkeypatch.delattr(sharing, "scan")
    monkeypatch.setattr(tasks, "MOST_HELD_BYTES", 1000)
    monkeypatch.setattr(tasks, "batch_rows", lambda *_: 400)
    assert_same(analysis(work, 2, collect_limit=0), in_memory)


@pytest.mark.only_on("embedded")
def test_sums_too_wide_for_a_task_cross_the_graph_in_several_rounds(work, in_memory, monkeypatch):
    monkeypatch.setattr(embedded_engine(work.units.sparkSession), "memory", 1000)
    monkeypatch.setattr(scanning, "MOST_HELD_BYTES", 8 * 200 * 150)
    widths, shuffle = [], SparkDataset._shuffling_scan

    def noting_scan(self, passes):
        widths.append(sum(step.sent for step in passes))
        return shuffle(self, passes)

    monkeypatch.setattr(SparkDataset, "_shuffling_scan", noting_scan)
    assert_same(analysis(work, 2, collect_limit=0), in_memory)
    assert max(widths) <= 150 < sum(widths)


@pytest.mark.long_on_spark
def test_the_scans_are_few_and_the_driver_gets_only_a_bounded_sample(work, monkeypatch):
    monkeypatch.setattr(exposure_models, "SAMPLE_ROWS", 500)
    monkeypatch.setattr(exposure_models, "SEGMENT_SAMPLE_ROWS", 250)
    expected = analysis(work)
    crossings, sample_rows = [], []
    scan, collect = SparkDataset.scan, payloads.collect

    def counting_scan(self, passes):
        crossings.append(any(step.on_diversion_units for step in passes))
        return scan(self, passes)

    def measuring_collect(rows):
        values = collect(rows)
        sample_rows.append(sum(map(rows_in, values)))
        return values

    monkeypatch.setattr(SparkDataset, "scan", counting_scan)
    monkeypatch.setattr(payloads, "collect", measuring_collect)
    monkeypatch.delattr(payloads, "collect_batches")
    assert_same(analysis(work, 2, collect_limit=1999), expected)
    assert len(crossings) <= 2 + 7 + 2
    assert crossings.count(True) == 1
    assert 430 < sample_rows[0] < 570
    assert not any(sample_rows[1:])


@pytest.mark.only_on("spark")
def test_the_driver_gets_as_much_from_many_tasks_as_from_two(work, in_memory, monkeypatch):
    received, collect = [], payloads.collect

    def measuring_collect(rows):
        values = collect(rows)
        received[-1] += sum(len(cloudpickle.dumps(value)) for value in values)
        return values

    monkeypatch.setattr(payloads, "collect", measuring_collect)
    monkeypatch.setattr(combining, "FAN_IN", 3)
    for partitions in (2, 12):
        received.append(0)
        found = effect(analysis(work, partitions, collect_limit=0, estimators=("erl",)))
        np.testing.assert_allclose(found.loc["erl"].estimate, effect(in_memory).loc["erl"].estimate, rtol=1e-6)
    assert received[1] == pytest.approx(received[0], rel=0.05)


def test_arrays_that_the_workers_numpy_cannot_read_give_the_remedy(spark):
    def task(batches):
        raise ModuleNotFoundError("No module named 'numpy._core.numeric'")

    with pytest.raises(bp.BipartiteError, match="one side has NumPy 2"):
        payloads.collect(payloads.from_batches(spark.range(0, 1, 1, 1), task))


@pytest.mark.long_on_spark
def test_each_segments_gps_is_fitted_in_a_grouped_task_unless_it_is_too_large(work, in_memory, monkeypatch):
    grouped, by_segment = [], SparkDataset.tasks_by_segment

    def recording(self, segments, task):
        grouped.append([segment.value for segment in segments])
        return by_segment(self, segments, task)

    monkeypatch.setattr(SparkDataset, "tasks_by_segment", recording)
    for values in (exposure_models.VALUES_IN_A_TASK, 10_000):
        monkeypatch.setattr(exposure_models, "VALUES_IN_A_TASK", values)
        assert_same(analysis(work, 3, collect_limit=0), in_memory)
    assert [sorted(values) for values in grouped] == [["DE", "FR"], ["FR"]]


def rows_in(value):
    """How many units of either side a collected value holds."""
    if isinstance(value, dict | list):
        return sum(map(rows_in, value.values() if isinstance(value, dict) else value))
    return len(value.key) if hasattr(value, "key") else 0


@pytest.mark.long_on_spark
@pytest.mark.parametrize("interval", ["refit", "parametric"])
def test_whole_data_tasks_give_the_result_in_memory(work, interval):
    changed = {"inference": Inference(interval=interval, replicates=20), "form": "published", "estimators": ("tsls",)}
    assert_same(analysis(work, 3, collect_limit=0, **changed), analysis(work, **changed))


@pytest.mark.long_on_spark
def test_split_shuffled_and_awkward_inputs_give_the_same_result(spark, world, in_memory):
    visits, arms, buyers = logs(world.graph, world.treated, {"spend (USD)": world.spend + 1e9})
    buyers = buyers.assign(
        exposure=world.covariate * 1e9 + 1.7e12, constant=1.0, country=np.where(buyers.buyer % 3, "DE", "FR")
    )
    visits = pd.concat([visits.assign(weight=np.int32(part)) for part in (20_000, 30_000)]).sample(
        frac=1, random_state=0
    )
    outcomes = {"metrics": ["spend (USD)"], "covariates": ["exposure", "constant", "country"]}
    result = bp.run(conf(visits, arms.assign(treated=arms.treated > 0), buyers, outcomes=outcomes), spark)
    assert set(result.estimates.metric) == {"spend (USD)"}
    for name, factor in {"marginal": 1 / 50_000, "launch": 1}.items():
        expected = effect(in_memory, name).loc[list(NINE), NUMBERS]
        np.testing.assert_allclose(effect(result, name).loc[list(NINE), NUMBERS], factor * expected, rtol=1e-6)
    scores = result.scores().select("exposure", "predicted_exposure", "weight", "weight_boosted").toPandas()
    assert scores[["weight", "weight_boosted"]].mean().tolist() == pytest.approx([1, 1])
    assert scores.predicted_exposure.mean() == pytest.approx(scores.exposure.mean())


def test_a_category_with_many_levels_gives_what_its_indicators_give(spark, world):
    region = np.arange(2000) % 17
    visits, arms, buyers = logs(world.graph, world.treated, {"spend": world.spend + region, "x": world.covariate})
    buyers["region"] = [f"region {number}" for number in region]
    chosen = {"outcomes": {"covariates": ["x", "region"]}, "estimators": ["erl", "erl_spline"], "collect_limit": 0}
    covariates = {"x": world.covariate} | {str(number): region == number for number in range(1, 17)}
    expected = findings(dataset(world, covariates=covariates, metrics={"spend": world.spend + region}), ["erl"])
    found = effect(bp.run(conf(visits, arms, buyers, **chosen), spark))
    assert set(found.status) == {"ok"}
    np.testing.assert_allclose(found.loc[["erl"], NUMBERS], effect(expected)[NUMBERS], rtol=1e-7)


def test_a_dynamic_network_on_spark(spark):
    world = paper.dynamic(np.random.default_rng(0), buyers=300, times=range(3, 18))
    sources = logs(world.graph, world.treated, {"spend": world.outcome}, world.unit, world.period)
    by_week = {"edges": {"period": "week"}, "outcomes": {"period": "week"}}
    work = bp.build_units(bp.build_edges(conf(*sources, **by_week, estimators=["erl", "tsls", "gam"]), spark))
    found = analysis(work, collect_limit=0)
    assert_same(found, analysis(work))
    np.testing.assert_allclose(
        effect(found).estimate, effect(findings(world.dataset(), ["erl", "tsls", "gam"])).estimate
    )


@pytest.mark.long_on_spark
def test_observational_data_with_strata_and_missing_outcomes(spark, world):
    random = np.random.default_rng(0)
    size = random.integers(1, 50, 200)
    dose = random.gamma(2, size / 20).round(1)
    visits, arms, buyers = logs(world.graph, world.treated, {"spend": world.spend})
    buyers.loc[:9, "spend"] = None
    assignment = {"probability": "unknown", "confounders": ["size"]}
    settings = conf(visits, arms.assign(treated=dose, size=size), buyers[5:], None, assignment, {"missing": "drop"})
    result = bp.run(settings | {"quantile_strata": 5, "estimators": ["tsls"], "collect_limit": 0}, spark)
    sums = pd.DataFrame({"exposure": world.graph @ dose, "size": world.graph @ size})[10:].round(9)
    strata = 1 + (sums.rank(method="min") - 1) * 5 // len(sums)
    fit = sm.OLS(world.spend[10:], sm.add_constant(strata.assign(strength=world.graph.sum(axis=1).A1[10:]))).fit()
    assert result.estimates.estimate.item() == pytest.approx(fit.params["exposure"])
    assert result.checks.query("check == 'dropped_units'").value.tolist() == [10]


def test_a_ready_exposure(spark, world):
    buyers = pd.DataFrame({"buyer": range(2000), "spend": world.spend, "dose": world.exposure, "x": world.covariate})
    outcomes = {
        "source": buyers,
        "outcome_unit": "buyer",
        "metrics": ["spend"],
        "exposure": "dose",
        "covariates": ["x"],
    }
    rows = effect(bp.run({"name": "ready", "outcomes": outcomes}, spark))
    fit = sm.OLS(buyers.spend, sm.add_constant(buyers[["dose", "x"]])).fit(cov_type="HC3")
    assert sorted(rows.index) == sorted(THE_EIGHT)
    assert rows.index[rows.headline].tolist() == ["dd_gam"]
    assert [rows.estimate["tsls"], rows.std_error["tsls"]] == pytest.approx([fit.params["dose"], fit.bse["dose"]])


def test_ids_without_a_match_are_listed_together_or_counted_as_asked(spark, world):
    visits, arms, buyers = logs(world.graph, world.treated, {"spend": world.spend})
    with pytest.raises(bp.InputError) as refusal:
        bp.run(conf(visits, arms[1:], buyers[3:]), spark)
    assert [(fault.count, fault.example) for fault in refusal.value.faults] == [
        ((visits.seller == 0).sum(), "0"),
        (3, "0"),
    ]
    lenient = {"assignment": {"unlisted": "outside"}, "outcomes": {"missing": "zero"}, "estimators": ["erl"]}
    result = bp.run(conf(visits, arms[1:], buyers[3:], **lenient), spark)
    spend = np.where(np.arange(2000) < 3, 0, world.spend)
    expected = findings(dataset(world, probability=0.5 * (np.arange(200) > 0), metrics={"spend": spend}), ["erl"])
    np.testing.assert_allclose(result.estimates[NUMBERS], expected.estimates[NUMBERS])


def test_an_unreadable_metric_is_not_counted_again_as_an_empty_one(spark, world):
    visits, arms, buyers = logs(world.graph, world.treated, {"spend": world.spend.astype(str)})
    buyers.loc[:2, "spend"] = ["N/A", "N/A", None]
    with pytest.raises(bp.InputError) as refusal:
        bp.run(conf(visits, arms, buyers), spark)
    assert [(fault.count, fault.example) for fault in refusal.value.faults] == [(2, "N/A"), (1, "2")]


def test_a_whole_run_past_the_limit_scans_each_source_once_and_collects_no_table(spark, world, tmp_path, monkeypatch):
    scanned = tmp_path / "scanned.txt"

    def counting(batches):
        for batch in batches:
            with scanned.open("a") as counts:
                print(batch.num_rows, file=counts)
            yield batch

    frames = logs(world.graph, world.treated, {"spend": world.spend})
    sources = [rows.mapInArrow(counting, rows.schema) for rows in map(spark.createDataFrame, frames)]
    collected, kind = [], type(sources[0])
    collect = kind.collect
    monkeypatch.setattr(kind, "collect", lambda rows: collected.append(collect(rows)) or collected[-1])
    for method in ("toPandas", "toArrow", "toLocalIterator"):
        monkeypatch.setattr(kind, method, None)
    bp.run(conf(*sources, output=str(tmp_path), estimators=["erl", "naive"], collect_limit=100), spark)
    assert sum(map(int, scanned.read_text().split())) == sum(map(len, frames))
    assert max(map(len, collected)) <= 100


def test_replicates_are_stored_to_the_last_digit_and_those_without_an_answer_are_left_out(work, in_memory):
    values = np.array([0.1 + 0.2, np.nan, -1e-300, np.inf, 1e22])
    findings = replace(in_memory, replicates=[{"metric": "a b", "estimator": "tsls", "estimate": values}])
    rows = work._analysis.replicate_rows(findings).collect()
    assert [(row.metric, row.segment, row.replicate, row.estimate) for row in rows] == [
        ("a b", None, at, values[at]) for at in (0, 2, 4)
    ]
    assert work._analysis.replicate_rows(replace(in_memory, replicates=[])).isEmpty()
