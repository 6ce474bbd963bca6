"""`assignment.since`, `conflicts`, `adopted` and `segments`, as the `edges` stage reads them from a log."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from reading_support import only, read

from bipartite_spark.errors import InputError
from bipartite_spark.settings.loading import load_settings
from bipartite_spark.sources.validation import Validator
from bipartite_spark.spark.operations import checkpointed
from bipartite_spark.stages.edges.assignment_checks import Cohort, entry_ratios, stage_ratios
from bipartite_spark.stages.edges.entry import Timing
from bipartite_spark.stages.edges.stage import read_inputs

START, DAYS = pd.Timestamp("2026-03-02"), 20
SHARES = ["treatment", "expected_treatment", "treatment_variance"]


def at(day):
    return None if day is None else (START + pd.Timedelta(days=day)).round("s").isoformat()


def ramp(stages):
    return {at(day): chance for day, chance in stages.items()}


def on_log(log, columns=(), orders=(), **assignment):
    """Settings for a log of (seller, arm, day, ...), in which each seller has one order before the test."""
    log = pd.DataFrame(log, columns=["seller", "arm", "since", *columns], dtype=object)
    log = log.assign(since=pd.to_datetime([at(day) for day in log.since])).infer_objects()
    orders = [("b", seller, -10, 1.0) for seller in log.seller.unique()] + [("b", log.seller[0], 0, 1.0), *orders]
    orders = pd.DataFrame(
        [(b, s, pd.Timestamp(at(day)), x) for b, s, day, x in orders], columns=["buyer", "seller", "at", "amount"]
    )
    events = {"source": orders, "outcome_unit": "buyer", "time": "at"}
    design = {"diversion_unit": "seller", "treatment": "arm", "since": "since", "probability": 0.5}
    return {
        "edges": events | {"diversion_unit": "seller", "weight": "amount", "window": [at(-10), at(-5)]},
        "assignment": {"source": log} | design | assignment,
        "outcomes": events | {"window": [at(0), at(DAYS)], "metrics": {"spend": {"sum": "amount"}}},
    }


def sellers(spark, conf):
    metadata, tables = read(spark, conf)
    return tables["diversion_units"].set_index("diversion_unit"), {row["check"]: row for row in metadata.checks}


def counted(spark, conf):
    """Every fault in the data. Storing the rows spares planning their source again for each rule."""
    validator, settings = Validator(counting=True), load_settings({"name": "test", **conf})
    try:
        read_inputs(settings, spark, lambda table, rows: checkpointed(rows), validator)
    except InputError as error:
        return [*validator.faults(), *error.faults]
    return validator.faults()


def enumerated(entered, treated_from, stages):
    """The treated share, and its mean and variance over every draw of a hundredth, on a grid of hours."""
    hours = (np.arange(DAYS * 24) + 0.5) / 24
    chance = np.array([max([p for day, p in stages.items() if day <= hour], default=0) for hour in hours])
    possible = [np.mean((hours >= entered) & (draw < chance)) for draw in (np.arange(100) + 0.5) / 100]
    return [0 if treated_from is None else np.mean(hours >= treated_from), np.mean(possible), np.var(possible)]


def test_a_change_log_of_a_ramp_gives_the_shares_of_an_enumeration_and_the_weight_treated_at_the_time(spark):
    stages = {-4: 0.0, -2: 0.05, -1: 0.1, 6.5: 0.3, 12: 0.5, 20: 1.0}
    histories = {
        "early": (-2, -2),
        "never": (-3, None),
        "second": (-3, 6.5),
        "third, logged late": (-3, 12.25),
        "joins treated": (8.125, 8.125),
        "joins in control": (3, None),
        "joins, then treated": (9, 12),
    }
    log = [(name, "old", entered) for name, (entered, treated) in histories.items() if treated != entered]
    log += [(name, "new", treated) for name, (_, treated) in histories.items() if treated is not None]
    log += [("second", "new", 15), ("never", "old", 15), ("never", "old", 15), ("joins, then treated", "old", 10)]
    log += [("never", "launched", 20), ("early", "old", 21), ("too late", "new", 20)]
    orders = [("b", "second", 6.49, 2.0), ("b", "second", 6.5, 4.0), ("b", "second", 19, 8.0), ("b", "never", 9, 16.0)]
    conf = on_log(log, orders=orders, probability=ramp(stages), control="old")
    metadata, tables = read(spark, conf | {"realized_edges": {"window": conf["outcomes"]["window"]}})
    units = tables["diversion_units"].set_index("diversion_unit")
    for name, history in histories.items():
        assert units.loc[name, SHARES].tolist() == pytest.approx(enumerated(*history, stages), abs=1e-9), name
        assert units.arm[name] == ("old" if history[1] is None else "new")
        assert units.probabilities[name] == {"old": 0.5, "new": 0.5}
    assert (units.probabilities["too late"], metadata.arms) == ({"old": 1, "new": 0}, ("new",))
    edges = tables["edges"].query("graph == 'realized'").set_index("diversion_unit")
    assert edges[["weight", "treated_weight"]].T.to_dict("list") == {"second": [14, 12], "never": [17, 0]}
    assert (
        "assumed to have its full effect at once"
        in next(c for c in metadata.checks if c["check"] == "entry")["message"]
    )


@pytest.mark.long_on_spark
@pytest.mark.parametrize(
    ("log", "design"),
    [
        ([("a", 1, 2), ("b", 1, 10), ("c", 0, None)], {"probability": ramp({2: 0.2, 10: 0.6})}),
        (
            [("a", 1, 2, 0.2), ("b", 0, 2, 0.2), ("c", 0, -1, 0.0), ("b", 1, 10, 0.6)],
            {"probability": "chance", "columns": ["chance"]},
        ),
    ],
    ids=["one row each, and no time for a control", "a column of chances"],
)
def test_other_logs_of_a_ramp_give_every_unit_the_same_design(spark, log, design):
    units, checks = sellers(spark, on_log(log, **design))
    assert checks["sample_ratio"]["message"].startswith("Each of the 2 stages")  # None on entry follows it.
    for name, treated_from in {"a": 2, "b": 10, "c": None}.items():
        assert units.loc[name, SHARES].tolist() == pytest.approx(enumerated(0, treated_from, {2: 0.2, 10: 0.6}))


@pytest.mark.long_on_spark
def test_arms_that_are_logged_hours_apart_have_one_expected_share_and_mixed_ones_their_own(spark):
    log = [(f"apart {number}", number % 2, 3 + number % 2 * 0.25) for number in range(20)]
    log += [(f"mixed {number}", number % 2, 8 + number // 2 / 24) for number in range(20)]
    units, _ = sellers(spark, on_log(log))
    for name, arm, day in log:
        expected = enumerated(max(day, 3.25), day if arm else None, {0: 0.5})
        assert units.loc[name, SHARES].tolist() == pytest.approx(expected), name


def test_staggered_clusters_with_chances_of_their_own_until_as_of(spark):
    log = [("a", 1, 5.01, "x", 0.2), ("b", 1, 5, "x", 0.2), ("c", 0, -3, "y", 0.7), ("d", 0, -9, "y", 0.7)]
    log += [("e", 1, -7, "z", 0.5), ("f", 1, 25, "z", 0.5)]
    conf = on_log(log, ["group", "chance"], cluster="group", probability="chance", time="since")
    conf["outcomes"]["window"][1] = None
    units, checks = sellers(spark, conf | {"as_of": at(DAYS)})
    expected = 2 * [enumerated(5, 5, {0: 0.2})] + 2 * [enumerated(0, None, {0: 0.7})] + [enumerated(0, 0, {0: 0.5})]
    assert units.sort_index()[SHARES].to_numpy() == pytest.approx(np.array(expected))
    assert (checks["treated_early"]["verdict"], checks["treated_early"]["value"]) == ("fail", 0.5)
    assert not {"late_entry", "as_of"} & set(checks)


@pytest.mark.long_on_spark
def test_histories_that_the_design_cannot_give_are_refused_or_left_outside(spark):
    log = [(f"s{number}", number % 2, 0) for number in range(36)]
    log += [("back", 1, 0), ("back", 0, 4), ("both", 0, 0), ("both", 1, 0), ("off", 0, 0), ("off", 1, 7), ("u", 1, 13)]
    conf = on_log(log, probability=ramp({0: 0.4, 10: 0.5}))
    with pytest.raises(Exception, match="BIPARTITE_BAD_ROW"):
        read(spark, conf)
    found = counted(spark, conf)
    assert [
        (only(found, words).count, only(found, words).example) for words in ("in control after", "within a day")
    ] == [
        (2, "back"),
        (2, "off"),
    ]
    conf["assignment"]["conflicts"] = "outside"
    units, checks = sellers(spark, conf)
    assert sorted(units.index[units.probabilities.str["treated"] == 0]) == ["back", "both", "off", "u"]
    assert (checks["conflicts"]["verdict"], checks["conflicts"]["value"]) == ("fail", pytest.approx(4 / 22))


BAD_LOGS = {
    "a change without stages": ([("a", 0, 0), ("a", 1, 5), ("b", 0, 0)], {}, "goes from control to treated", 1),
    "no time for the controls": ([("a", 1, 5), ("b", 0, None), ("c", 0, None)], {}, "Give both arms a time", 2),
    "only the treated enter late": (
        [(f"s{number}", number % 2, number % 2 * 10) for number in range(40)],
        {},
        "and no control does",
        20,
    ),
    "chances that change for some": (
        [("a", 0, 0, 0.1), ("a", 1, 5, 0.5), ("b", 0, 6, 0.1)],
        {"probability": "chance", "columns": ["chance"]},
        "not the same for all units",
        1,
    ),
    "a cluster that enters bit by bit": (
        [("a", 1, 0, "x"), ("b", 1, 2, "x"), ("c", 0, 0, "y")],
        {"cluster": "group", "columns": ["group"]},
        "more than an hour apart",
        1,
    ),
    "several arms": ([("a", "x", 0), ("b", "y", 2), ("c", "z", 0)], {"control": "x"}, "several treated arms", None),
}


@pytest.mark.long_on_spark
@pytest.mark.parametrize("case", BAD_LOGS)
def test_a_log_that_would_give_a_wrong_number_is_refused(spark, case):
    log, design, words, count = BAD_LOGS[case]
    assert only(counted(spark, on_log(log, **design)), words).count == count


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        (["assignment.since="], "need `assignment.since`"),
        ([f"assignment.probability={{{at(0)}: 0.5, {at(5)}: 0.2}}"], "falls from 0.5 to 0.2 at 2026-03-07"),
        ([f"assignment.probability={{{at(0)}: 0.5, {at(5)}: 1}}"], "is 100% from 2026-03-07"),
        ([f"assignment.probability={{{at(0)}: 0, {at(20)}: 0.5}}"], "no stage with a chance above 0"),
        ([f"outcomes.window=[{at(0)}, null]"], "needs both ends"),
        ([f"as_of={at(0)}"], "is not after the start"),
        ([f"realized_edges.window=[{at(1)}, {at(20)}]"], "differs from outcomes.window"),
        (["assignment.time=since", f"assignment.window=[{at(0)}, null]"], "would hide when"),
        (["assignment.adopted=arm"], "cannot be used with `assignment.adopted`"),
        (["assignment.segments=[arm]"], "cannot be used with `assignment.segments`"),
        (["assignment.block=arm"], "cannot be used with `assignment.block`"),
        (["edges.period=at", "outcomes.period=at"], "cannot be used with `period`"),
    ],
)
def test_settings_that_do_not_go_with_since_are_refused(overrides, words):
    conf = {"name": "test", **on_log([("a", 1, 0)], probability=ramp({0: 0.1, 10: 0.5}))}
    load_settings(conf)
    with pytest.raises(InputError, match=words):
        load_settings(conf, overrides)


def cohorts_of(random, stages, entry_of_treated=0):
    """Sellers that enter over 20 days of a ramp whose second stage starts on day 10."""
    day, draw = random.integers(0, 20, 600) * (random.random(600) < 0.5), random.random(600)
    day = np.where(draw < stages[1], np.maximum(day, entry_of_treated), day)
    treated_in = np.where((draw < stages[0]) & (day < 10), 0, np.where(draw < stages[1], 1, -1))
    return [
        Cohort(when, int(when >= 10), None if stage < 0 else stage, units, units / 2, "s")
        for when, stage in product(range(20), (-1, 0, 1))
        if (units := int(np.sum((day == when) & (treated_in == stage))))
    ]


def test_the_sample_ratio_fires_on_a_wrong_stage_and_on_arms_that_enter_apart_and_seldom_otherwise():
    random, stated = np.random.default_rng(0), Timing(0, 20, ((0, 0.1), (10, 0.5)))

    def firing(*design):
        draws = [cohorts_of(random, *design) for _ in range(60)]
        rows = [stage_ratios(own, stated, "units") + entry_ratios(own, stated, "units", "since") for own in draws]
        return np.mean([[row["verdict"] == "fail" for row in own] for own in rows], axis=0)

    assert firing((0.1, 0.5)).max() < 0.02
    assert min(firing((0.2, 0.5))[0], firing((0.1, 0.35))[0], firing((0.1, 0.5), 5)[1]) > 0.9


def test_a_unit_in_two_arms_takes_its_cluster_outside_and_counts_by_its_weight(spark):
    log = [(f"s{number}", "abc"[number % 3], 0, f"g{number}") for number in range(120)]
    log += [("s0", "b", 0, "g0"), ("t", "a", 0, "g0")]
    design = {"since": None, "control": "a", "probability": 1 / 3, "cluster": "group", "conflicts": "outside"}
    units, checks = sellers(spark, on_log(log, ["group"], [("b", "t", -9, 1.0)], **design))
    assert sorted(units.index[units.probabilities.str["a"] == 1]) == ["s0", "t"]
    assert (checks["conflicts"]["verdict"], checks["conflicts"]["value"]) == ("warn", pytest.approx(3 / 42))
    assert checks["conflicts"]["message"].startswith("2 diversion units, such as 's0', are logged in two arms")


def test_adoption_and_segments_are_read_and_their_faults_counted(spark):
    log = [("a", 1, 0, 1, "big", "x"), ("b", 1, 0, 0, "big", "x"), ("c", 0, 0, None, None, "y")]
    design = {"columns": ["took", "size", "group"], "since": None, "adopted": "took", "segments": ["size"]}
    metadata, tables = read(spark, on_log(log, cluster="group", **design))
    units = tables["diversion_units"].sort_values("diversion_unit")
    assert (units.adopted.tolist(), metadata.diversion_segments) == ([1, 0, 0], ("size",))
    assert units.segments.str["size"].tolist() == ["big", "big", "(missing)"]
    log += [("d", 0, 0, 1, None, "y"), ("e", 1, 0, None, "big", "x"), ("f", 1, 0, 2, "small", "x")]
    found = counted(spark, on_log(log, cluster="group", **design))
    examples = {"in control": "d", "is empty": "e", "is not 0, 1": "2.0", "different segments": "x"}
    assert {words: only(found, words).example for words in examples} == examples
