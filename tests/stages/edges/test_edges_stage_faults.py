"""Bad data stops the `edges` stage, and every fault is listed with its count and an example."""

import pytest
from reading_support import faults, only, read, write

from bipartite_spark.errors import InputError
from bipartite_spark.settings.loading import load_settings
from bipartite_spark.stages.blocks import SourceBlocks
from bipartite_spark.stages.edges.window_checks import timing_checks


def experiment(folder, edges="b,s\nb1,s1", arms="s,z\ns1,1\ns2,0", outcomes="b,y\nb1,1", **changes):
    conf = {
        "edges": {"source": write(folder, "edges.csv", edges), "outcome_unit": "b", "diversion_unit": "s"},
        "assignment": {"source": write(folder, "arms.csv", arms), "diversion_unit": "s", "treatment": "z"},
        "outcomes": {"source": write(folder, "outcomes.csv", outcomes), "outcome_unit": "b", "metrics": ["y"]},
    }
    conf["assignment"]["probability"] = 0.5
    for key, value in changes.items():
        section, setting = key.split("__")
        conf.setdefault(section, {})[setting] = value
    return conf


def test_bad_values_in_every_source_are_listed_together(spark, tmp_path):
    conf = experiment(
        tmp_path,
        edges="b,s,w\nb1,s1,-1\nb1,s2,-2\nb2,s1,NaN\nb2,s2,\n,s1,1\nb3,s1,1",
        arms="""s,z,p,c
            s1,1,0.5,a
            s1,0,0.5,a
            s2,1,0.5,b
            s2,1,0.5,b
            s3,0,0.5,b
            s4,yes,0.5,c
            s5,1,0,d
            s6,1,50,e
            s7,1,0.5,f
            s7,1,0.5,g""",
        outcomes="b,y,x\nb1,inf,1\nb2,N/A,1\nb3,1,1\nb3,2,1\nb4,1,1\nb4,,1\nb5,1,",
        edges__weight="w",
        assignment__probability="p",
        assignment__cluster="c",
        outcomes__covariates=["x"],
    )
    found = faults(spark, conf)
    expected = [
        (("edges.weight", "negative"), 2, "-1.0"),
        (("edges.weight", "NaN"), 1, "NaN"),
        (("edges.weight", "is empty"), 1, None),
        (("edges.outcome_unit",), 1, ", s1, 1"),
        (("two arms", "ramp", "period"), 1, "s1"),
        (("assignment.control",), 1, "yes"),
        (("no chance of the arm",), 1, "s5"),
        (("from 0 to 1",), 1, "50.0"),
        (("cluster has units in different arms",), 1, "b"),
        (("assignment.cluster", "disagree"), 1, "s7"),
        (("outcomes.metrics", "N/A"), 2, "N/A"),
        (("outcomes.metrics", "rows that differ"), 2, "b3"),
        (("outcomes.covariates", "is empty"), 1, None),
    ]
    for words, count, example in expected:
        fault = only(found, *words)
        assert (fault.count, fault.example) == (count, example), fault
    assert len(found) == len(expected), found


@pytest.mark.long_on_spark
def test_bad_events_and_arms(spark, tmp_path):
    conf = experiment(
        tmp_path,
        edges="b,s,t,n\nb1,s1,2026-01-01,1\nb1,s1,,1\nb1,s1,2026-01-01,N/A",
        arms="s,z\ns1,A\ns2,B\ns3,b",
        outcomes="b,y,x,kind\nb1,,1,order\nb1,,1,view\nb2,1,1,order\nb2,1,2,order",
        edges__time="t",
        edges__window=["2025-01-01", None],
        edges__where="n > 0",
        assignment__control="A",
        assignment__probability={"B": 0.3, "C": 0.3},
        outcomes__metrics={"y": {"sum": "y", "where": "kind = 'order'"}},
        outcomes__covariates=["x"],
        population__source=write(tmp_path, "people.csv", "b,n\nb1,1\nb2,1\nb3,1"),
        population__outcome_unit="b",
    )
    found = faults(spark, conf)
    assert only(found, "edges.time", "empty").count == 1
    assert only(found, "edges.where").example == "N/A"
    assert only(found, "gives no chance").example == "b"
    assert only(found, "no randomised diversion unit is in the arm 'C'")
    assert only(found, "outcomes.metrics.y.sum").count == 1
    assert only(found, "varies", "population").example == "b2"
    assert only(found, "has no row", "population").example == "b3"
    assert len(found) == 7, found


def test_faults_in_the_settings_of_all_sources_are_raised_together(spark, tmp_path):
    conf = experiment(
        tmp_path,
        edges__weight="wait",
        edges__where="b = = 1",
        assignment__where="nowhere > 1",
        assignment__control="0",
        assignment__probability={"0": 0.5, "1": 0.4},
        outcomes__metrics={"y": {"any": "y + 1"}},
        outcomes__segments=["b"],
        population__segments=["b"],
        population__source=str(tmp_path / "absent.csv"),
        population__outcome_unit="b",
    )
    with pytest.raises(InputError) as raised:
        read(spark, conf)
    for words in ("wait", "edges.where", "nowhere", "not a distribution", "metrics.y.any", "population.source"):
        only(raised.value.faults, words)
    only(raised.value.faults, "is also in outcomes.segments")


def test_a_condition_that_fails_on_a_row(spark, tmp_path):
    conf = experiment(tmp_path, edges="b,s,code\nb1,s1,007\nb2,s1,x7", edges__where="cast(code as int) = 7")
    ansi = spark.conf.get("spark.sql.ansi.enabled")
    spark.conf.set("spark.sql.ansi.enabled", "true")
    try:
        with pytest.raises(InputError, match=r"edges\.where: fails on a row.*'x7'"):
            read(spark, conf)
    finally:
        spark.conf.set("spark.sql.ansi.enabled", ansi)


def test_inputs_that_leave_nothing_to_estimate(spark, tmp_path):
    conf = experiment(
        tmp_path,
        edges="b,s,t\nb1,s1,2026-01-01",
        arms="s,z,p\ns1,1,0.5\ns2,0,0",
        edges__time="t",
        edges__window=["2026-02-01", None],
        assignment__probability="p",
    )
    with pytest.raises(InputError) as raised:
        read(spark, conf)
    only(raised.value.faults, "no edges", "2026-02-01")
    only(raised.value.faults, "no randomised diversion unit is in the arm 'control'")


@pytest.mark.parametrize(
    ("labels", "message"),
    [(list("BC"), "no unit is in the arm 'A'; the arms are 'B', 'C'"), (range(30), "30 is past the limit of 20 arms")],
)
def test_labels_that_are_not_arms(spark, tmp_path, labels, message):
    arms = "s,z\n" + "\n".join(f"s{label},{label}" for label in labels)
    with pytest.raises(InputError, match=message):
        read(spark, experiment(tmp_path, arms=arms, assignment__control="A"))


@pytest.mark.parametrize(("until", "warned"), [("2026-03-01", False), ("2026-03-02", True), (None, True)])
def test_a_graph_from_during_the_test_gets_a_warning(tmp_path, until, warned):
    windows = {"edges__window": ["2026-02-01", until], "outcomes__window": ["2026-03-01", None]}
    settings = load_settings({"name": "test", **experiment(tmp_path, edges__time="t", outcomes__time="t", **windows)})
    assert [check["check"] for check in timing_checks(SourceBlocks.of(settings))] == ["windows"] * warned
