"""The `units` stage and the reading of its batches, against the same experiment built from arrays."""

import re
from dataclasses import fields, replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F
from scipy.sparse import csr_matrix

from bipartite_spark.errors import InputError
from bipartite_spark.settings.fields import SettingsFields
from bipartite_spark.sources.validation import Validator
from bipartite_spark.spark.operations import checkpointed
from bipartite_spark.spark.passes.batches import EVERYTHING
from bipartite_spark.spark.passes.dataset import SparkDataset
from bipartite_spark.stages.diversion_units import select_diversion_units
from bipartite_spark.stages.inputs import InputMetadata, Inputs
from bipartite_spark.stages.units.diversion_segments import find_diversion_segments
from bipartite_spark.stages.units.dominant_units import find_dominant_units
from bipartite_spark.stages.units.spec import UnitSpec
from bipartite_spark.stages.units.stage import build_units, unit_rows
from bipartite_spark.stats.engine.batches import Batch
from bipartite_spark.stats.engine.from_arrays import Entry, experiment
from bipartite_spark.stats.engine.passes import ONWARD, Pass
from bipartite_spark.stats.engine.sending import Keyed
from bipartite_spark.tables import COLUMNS, schema

ARMS = InputMetadata(control="control", arms=("treated",))
EDGES = {"source": "log", "outcome_unit": "buyer", "diversion_unit": "seller"}
ASSIGNMENT = {"source": "arms", "diversion_unit": "seller", "treatment": "arm", "probability": 0.5}
EVENTS = {"source": "log", "outcome_unit": "buyer", "metrics": {"spend": {"sum": "amount"}}}
WITH_PROBABILITIES = {"estimators": ["erl", "exact_ipw"]}
HALF = {"control": 0.5, "treated": 0.5}


def settings_of(**given):
    """The stage reads no source, so the blocks need not agree with each other."""
    blocks = {"name": "test", "edges": EDGES, "assignment": ASSIGNMENT, "outcomes": EVENTS}
    return SettingsFields.model_validate(blocks | given)


def inputs_of(spark, metadata, **tables):
    def frame(table):
        empty = {name: {} if kind.startswith("map") else None for name, kind in COLUMNS[table].items()}
        # A map's order matters, and Spark would lose that of a dict.
        rows = [tuple(map(as_pairs, (empty | row).values())) for row in tables.get(table, ())]
        kinds = re.sub(r"map<string,(\w+)>", r"array<struct<key:string,value:\1>>", schema(table))
        maps = {name: F.map_from_entries(name) for name, value in empty.items() if value == {}}
        return checkpointed(
            spark.createDataFrame(rows, kinds).select(*(maps.get(name, F.col(name)).alias(name) for name in empty))
        )

    def as_pairs(value):
        return list(value.items()) if isinstance(value, dict) else value

    return Inputs(frame("edges"), frame("diversion_units"), frame("outcomes"), metadata)


def edge(buyer, seller, weight=1.0, graph="edges", **more):
    return {"graph": graph, "outcome_unit": f"b{buyer}", "diversion_unit": f"s{seller}", "weight": weight, **more}


def seller(number, is_treated=False, **more):
    arm = "treated" if is_treated else "control"
    return {"diversion_unit": f"s{number}", "arm": arm, "probabilities": HALF, **more}


def built(inputs, settings):
    return build_units(inputs, settings, lambda _, rows: checkpointed(rows), Validator())


def everything(data):
    """All batches of both sides. Each diversion unit's totals end in what its links bring it."""

    def on_units(units):
        values = units.metrics[:, :1] + 1
        sent = units.links.gather(np.hstack([values, units.strength[:, None]]))
        return {"units": [units], ONWARD: Keyed(units.links.distinct, sent)}

    def on_diversion_units(diversion, sums):
        return {"diversion": [replace(diversion, metrics=np.hstack([diversion.metrics, sums]))]}

    totals = data.scan([Pass(on_units, on_diversion_units, reads=EVERYTHING, sent=2)])[0]
    keys = [set(batch.key) for batch in totals["units"]]
    assert sum(map(len, keys)) == len(set().union(*keys)), "an outcome unit's rows are in several batches"
    units, diversion = Batch.join(totals["units"]), Batch.join(totals["diversion"])
    order = np.lexsort((units.realized_strength, units.metrics[:, 0], units.strength.round(9), units.covariates[:, 0]))
    return units.take(order), diversion.take(np.argsort(diversion.metrics[:, 0]))


def assert_equal_to_arrays(inputs, settings, arrays):
    table = built(inputs, settings)
    apart = {"checks", "timeline", "set_aside", "set_aside_share"}
    assert table.layout.model_dump(exclude=apart) == arrays.layout.model_dump(exclude=apart)
    diversion = select_diversion_units(inputs.diversion_units, inputs.metadata, settings, table.layout)
    expected = everything(arrays)
    for collect_limit in (10_000, 0):
        found = everything(SparkDataset(table.rows, diversion, table.layout, collect_limit))
        for mine, theirs in zip(found, expected, strict=True):
            for name in (field.name for field in fields(mine)):
                one, other = getattr(mine, name), getattr(theirs, name)
                if name in ("key", "market", "block"):
                    np.testing.assert_array_equal(pd.factorize(one)[0], pd.factorize(other)[0], err_msg=name)
                elif name.endswith("links"):
                    np.testing.assert_array_equal(one.degrees, other.degrees)
                    for part in ("weights", "probabilities") if name == "links" else ("weights",):
                        np.testing.assert_allclose(np.sort(getattr(one, part)), np.sort(getattr(other, part)))
                elif isinstance(one, np.ndarray):
                    assert one.shape == other.shape, name
                    np.testing.assert_allclose(one, other, atol=1e-9, err_msg=name)
    return table.layout


class World:
    """Buyers in three markets. Some pairs have only edges, some only events, and the last buyer has neither."""

    def __init__(self, buyers, sellers):
        random = self.random = np.random.default_rng(1)
        self.unit, self.market = np.divmod(np.arange(3 * buyers), 3)
        competes = (self.market[:, None] == np.arange(sellers) % 3) & (random.random((3 * buyers, 1)) < 0.85)
        self.planned, self.realized = (
            competes * (random.random(competes.shape) < 0.08) * random.uniform(1, 2, competes.shape) for _ in range(2)
        )
        self.has_events = (random.random(3 * buyers) < 0.6) | (self.market == self.unit % 3)
        for last in (self.planned, self.realized, self.has_events):
            last[-3:] = 0
        self.spend = random.random(3 * buyers) * self.has_events
        self.age, self.weight = random.random((2, buyers))[:, self.unit]
        self.country = np.array(["DE", "FR"])[self.unit % 2]
        self.sales, self.adopted = random.random(sellers), (random.random(sellers) < 0.6).astype(float)

    def edges(self, weights, graph="edges", treated=None):
        return [
            edge(self.unit[i], j, float(weights[i, j]), graph, market=f"m{self.market[i]}")
            | ({} if treated is None else {"treated_weight": float(treated[i, j])})
            for i, j in zip(*weights.nonzero(), strict=True)
        ]

    def outcome(self, i, **more):
        return {
            "outcome_unit": f"b{self.unit[i]}",
            "market": f"m{self.market[i]}",
            "metrics": {"spend": float(self.spend[i])},
            "covariates": {"age": float(self.age[i])},
            "segments": {"country": str(self.country[i])},
        } | more


def test_markets_entry_windows_weights_and_timeline_equal_the_arrays(spark):
    world = World(buyers=60, sellers=120)
    random, has_events = world.random, world.has_events
    is_treated, mean, variance = random.random(120) < 0.5, random.uniform(0.2, 0.4, 120), random.uniform(0.1, 0.2, 120)
    share, size = is_treated * random.random(120), np.array(["large", "small"])[np.arange(120) % 2]
    windows, weeks = (random.random((180, count)) * has_events[:, None] for count in (2, 3))
    treated = world.realized * is_treated * random.random(world.realized.shape)

    def outcome(i, **more):
        lists = {"earlier_windows": windows[i].tolist(), "timeline": weeks[i].tolist()}
        return world.outcome(
            i, earlier={"spend": float(windows[i, 1])}, unit_weight=float(world.weight[i]), **lists, **more
        )

    # Buyer 0 is not in the population. Buyer 1 is, with edges and no events.
    for values in (has_events, world.spend, windows, weeks):
        values[:6] = 0
    inputs = inputs_of(
        spark,
        replace(
            ARMS,
            covariates=("age",),
            segments=("country",),
            diversion_segments=("size",),
            timeline=("2026-01-05", "2026-01-12", "2026-01-19", "2026-01-26"),
            timeline_metrics=("spend",),
        ),
        edges=world.edges(world.planned) + world.edges(world.realized, "realized", treated),
        diversion_units=[
            seller(j, is_treated[j], metrics={"spend": float(world.sales[j])}, segments={"size": str(size[j])})
            | {"treatment": float(share[j]), "expected_treatment": float(mean[j]), "adopted": float(world.adopted[j])}
            | {"treatment_variance": float(variance[j])}
            for j in range(120)
        ],
        outcomes=[*map(outcome, np.flatnonzero(has_events)), outcome(3, market=None), outcome(179, market=None)],
    )
    before = [["2025-01-01", "2025-02-01"], ["2025-02-01", "2025-03-01"]]
    settings = settings_of(
        edges=EDGES | {"market": "category"},
        realized_edges=EDGES | {"market": "category"},
        assignment=ASSIGNMENT | {"since": "since", "adopted": "used", "segments": ["size"]},
        outcomes=EVENTS | {"before": before, "timeline": "week", "diversion_unit": "seller"},
        population={"source": "buyers", "outcome_unit": "buyer", "weight": "weight"},
        **WITH_PROBABILITIES,
    )

    is_row = (world.planned.any(axis=1) | world.realized.any(axis=1) | has_events) & (world.unit > 0)
    assert is_row[3:6].any()
    is_row[179], world.market[179] = True, -1
    arrays = experiment(
        csr_matrix(world.planned[is_row]),
        is_treated,
        0.5,
        {"spend": world.spend[is_row]},
        realized=csr_matrix(world.realized[is_row]),
        covariates={"age": world.age[is_row]},
        segments={"country": world.country[is_row]},
        unit=world.unit[is_row],
        market=world.market[is_row],
        weight=world.weight[is_row],
        earlier_windows={"spend": windows[is_row]},
        timeline={"spend": weeks[is_row]},
        entry=Entry(share, mean, variance, treated[is_row].sum(axis=1)),
        adopted=world.adopted,
        diversion_segments={"size": size},
        diversion_metrics={"spend": world.sales},
        diversion_earlier={"spend": np.zeros(120)},
    )
    # No market is not a fourth market. And parts of the realised exposure count what was treated at the time.
    arrays.layout = arrays.layout.model_copy(update={"markets": 3})
    arrays.units.adopted_exposure = treated[is_row] @ world.adopted
    arrays.units.segment_exposure = treated[is_row] @ (size[:, None] == ["large", "small"])
    assert_equal_to_arrays(inputs, settings, arrays)


def test_dominant_clusters_and_buyers_leave_the_graph(spark):
    world, cluster = World(buyers=150, sellers=240), np.arange(240) // 2
    is_treated, tier = (world.random.random(120) < 0.5)[cluster], np.array(["a", "b"])[cluster % 2]
    planned = world.planned
    # Each of these is dominant only as a whole: the cluster with both members, and the buyer in all markets.
    planned[:, :2] *= 0.015 * planned.sum() / planned[:, :2].sum(axis=0)
    planned[:3] = 0
    planned[[0, 1, 2], [0, 4, 5]] = 0.012 * planned.sum()
    planned[:, 10] *= 0.2 * planned.sum() / planned[:, 10].sum()
    planned[-3, 0] = 0
    outside = [edge(7, "outside", 1e6, market="m1")]
    inputs = inputs_of(
        spark,
        replace(ARMS, covariates=("age",), segments=("country",), diversion_segments=("tier",)),
        edges=world.edges(planned) + outside,
        diversion_units=[
            seller(j, is_treated[j], cluster=f"c{cluster[j]}", metrics={"spend": float(world.sales[j])})
            | {"adopted": float(world.adopted[j]), "segments": {"tier": str(tier[j])}}
            for j in range(240)
        ],
        outcomes=list(map(world.outcome, np.flatnonzero(world.has_events))),
    )
    settings = settings_of(
        edges=EDGES | {"market": "category"},
        assignment=ASSIGNMENT | {"cluster": "shop", "adopted": "used", "segments": ["tier"], "unlisted": "outside"},
        outcomes=EVENTS | {"diversion_unit": "seller"},
        dominant_units="set_aside",
        **WITH_PROBABILITIES,
    )

    shares = planned / planned.sum()
    of_clusters, of_buyers = np.bincount(cluster, shares.sum(axis=0)), np.bincount(world.unit, shares.sum(axis=1))
    clusters, buyers = np.flatnonzero(of_clusters > 0.02), np.flatnonzero(of_buyers > 0.02)
    assert {0, 5} <= set(clusters)
    assert 0 in buyers
    is_row = (planned.any(axis=1) | world.has_events) & ~np.isin(world.unit, buyers)
    stays = ~np.isin(cluster, clusters)
    columns = {
        f"weight on c{each} (set aside)": planned[is_row][:, cluster == each].sum(axis=1)
        for each in clusters[np.argsort(-of_clusters[clusters])]
    }
    arrays = experiment(
        csr_matrix(planned[is_row]),
        is_treated,
        0.5 * stays,
        {"spend": world.spend[is_row]},
        covariates={"age": world.age[is_row]} | columns,
        segments={"country": world.country[is_row]},
        unit=world.unit[is_row],
        market=world.market[is_row],
        clusters=cluster,
        adopted=world.adopted,
        diversion_segments={"tier": tier},
        diversion_metrics={"spend": world.sales},
    )
    layout = assert_equal_to_arrays(inputs, settings, arrays)

    expected = {("diversion", f"c{j}"): of_clusters[j] for j in clusters}
    expected |= {("outcome", f"b{i}"): of_buyers[i] for i in buyers}
    assert {(each.side, each.unit): each.share for each in layout.set_aside} == pytest.approx(expected)
    assert layout.set_aside_share == pytest.approx(1 - shares[is_row][:, stays].sum())
    assert layout.set_aside_share < sum(expected.values()) - 0.005
    [check] = [row for row in layout.checks if row["check"] == "set_aside"]
    assert f"cluster 'c5' ({of_clusters[5]:.1%})" in check["message"]
    assert f"outcome unit 'b0' ({of_buyers[0]:.1%})" in check["message"]


@pytest.mark.parametrize("sellers", [30, 50])
def test_equal_sellers_are_never_set_aside(spark, sellers):
    edges = [edge(i, i % sellers, 0.1) for i in range(150)]
    inputs, settings = inputs_of(spark, ARMS, edges=edges, diversion_units=map(seller, range(sellers))), settings_of()
    find = partial(find_dominant_units, inputs, UnitSpec.of(settings, ARMS), settings.assignment)
    if sellers == 50:
        assert find().units == ()
        return
    with pytest.raises(InputError, match=r"leave only 0%.* 30 units .*'s0' \(3.3%\)(.|\n)*dominant_units: warn"):
        find()


def segments_of(spark, columns, weights, clusters=None):
    units = [
        seller(j, segments={name: values[j] for name, values in columns.items()}, cluster=clusters and clusters[j])
        for j in range(len(weights))
    ]
    metadata = replace(ARMS, diversion_segments=tuple(columns))
    edges = [edge(j, j, weight) for j, weight in enumerate(weights)]
    inputs, settings = inputs_of(spark, metadata, edges=edges, diversion_units=units), settings_of()
    return find_diversion_segments(inputs, UnitSpec.of(settings, metadata), settings.assignment)


def test_small_segments_are_pooled(spark):
    columns = {
        # Seller 0 outweighs the others of its 30, but is no longer much in a pool of 100.
        "uneven": ["a"] * 30 + [f"rare {j}" for j in range(70)] + ["b"] * 380,
        "stray": ["a"] * 400 + ["b"] * 40 + ["c"] * 38 + ["d"] * 2,
        "many": ["last"] * 30 + [f"{j % 15:02}" for j in range(450)],
        "ids": [str(j) for j in range(480)],
    }
    segments, checks = segments_of(spark, columns, [8.0] + [1.0] * 479)
    assert [(each.label, each.rows) for each in segments] == [
        ("uneven=(other)", 100),
        ("uneven=b", 380),
        ("stray=(other)", 40),
        ("stray=a", 400),
        ("stray=b", 40),
        ("many=(other)", 120),
        *((f"many={j:02}", 30) for j in range(12)),
    ]
    assert [row["verdict"] for row in checks] == ["info", "info", "info", "warn"]
    assert "pools 71 of" in checks[0]["message"]
    assert "`ids`" in checks[3]["message"]


def test_a_cluster_is_in_one_segment(spark):
    with pytest.raises(InputError, match=r"column `size`.*1 clusters have members with different values.*'y'"):
        segments_of(spark, {"size": ["a", "a", "a", "b"]}, [1.0] * 4, clusters=["x", "x", "y", "y"])


def test_each_block_has_its_own_rule_for_missing_values(spark):
    ready = {"source": "survey", "outcome_unit": "buyer"}
    blocks = [EVENTS, ready | {"metrics": ["score"], "missing": "drop"}, ready | {"metrics": ["visits"], "weight": "w"}]
    values = [(1.0, 2.0, 3.0), (1.0, None, None), (0.0, 5.0, None)]
    outcomes = [
        {"outcome_unit": f"b{i}", "metrics": dict(zip(("spend", "score", "visits"), row, strict=True))}
        for i, row in enumerate(values)
    ]
    inputs = inputs_of(
        spark, ARMS, edges=[edge(i, 0) for i in range(4)], diversion_units=[seller(0)], outcomes=outcomes
    )
    validator = Validator(counting=True)
    rows = unit_rows(inputs, settings_of(outcomes=blocks), validator)
    assert sorted(row["outcome_unit"] for row in rows.collect()) == ["b0", "b2"]
    [fault] = map(str, validator.faults())
    assert "outcomes.2.metrics, column 'visits'" in fault
    assert "b2" in fault

    validator = Validator(counting=True)
    unit_rows(inputs, settings_of(outcomes=[EVENTS | {"weight": "w"}]), validator)
    [fault] = map(str, validator.faults())
    assert "edges and no weight" in fault
    assert "b3" in fault


def test_each_earlier_window_is_capped_at_its_own_quantile(spark):
    windows = np.random.default_rng(2).lognormal(size=(40, 2, 2))
    outcomes = [
        {
            "outcome_unit": f"b{i}",
            "metrics": {"orders": 1.0, "spend": float(i)},
            "earlier_windows": own.ravel().tolist(),
        }
        | {"earlier": dict(zip(("orders", "spend"), own[:, 1].tolist(), strict=True))}
        for i, own in enumerate(windows)
    ]
    metrics = {"orders": {"count": True}, "spend": {"sum": "amount", "winsorize": 0.9}}
    before = [["2025-01-01", "2025-02-01"], ["2025-02-01", "2025-03-01"]]
    inputs = inputs_of(spark, ARMS, edges=[edge(0, 0)], diversion_units=[seller(0)], outcomes=outcomes)
    table = built(inputs, settings_of(outcomes=EVENTS | {"metrics": metrics, "before": before}))
    rows = sorted(table.rows.collect(), key=lambda row: int(row["outcome_unit"][1:]))
    windows[:, 1] = np.minimum(windows[:, 1], np.quantile(windows[:, 1], 0.9, axis=0))
    np.testing.assert_allclose([row["earlier_windows"] for row in rows], windows.reshape(40, 4))
    np.testing.assert_allclose([row["earlier"]["spend"] for row in rows], windows[:, 1, 1])
