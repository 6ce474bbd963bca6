import copy
import json
import re
import subprocess
import sys
from datetime import date, datetime, timezone
from itertools import combinations
from pathlib import Path

import pandas as pd
import pytest

from bipartite_spark.errors import InputError
from bipartite_spark.settings import Settings
from bipartite_spark.settings.loading import load_settings
from bipartite_spark.settings.redaction import redact, same_analysis, stored_settings

BASE = {
    "name": "badge",
    "edges": {"source": "visits.csv", "outcome_unit": "buyer", "diversion_unit": "seller"},
    "assignment": {"source": "arms.csv", "diversion_unit": "seller", "treatment": "treated", "probability": 0.5},
    "outcomes": {"source": "buyers.csv", "outcome_unit": "buyer", "metrics": ["spend"]},
}
EVENTS = "outcomes.metrics={gmv: {sum: amount}, orders: {count: true}}"
OBSERVED = "assignment.probability=unknown"
REALIZED = "realized_edges.source=later.csv"
PERIODS = ["edges.period=week", "outcomes.period=week"]
READY = ["edges=", "assignment=", "outcomes.exposure=dose"]
AMAZON = "amazon={reviews: r.json, metadata: m.json, category: Pets}"


def many(count):
    return ", ".join(f"c{index}" for index in range(count))


def faults(conf, overrides=(), purpose="run"):
    with pytest.raises(InputError) as error:
        load_settings(conf, overrides, purpose)
    return {fault.where: str(fault) for fault in error.value.faults}


@pytest.mark.parametrize(
    ("overrides", "where"),
    [
        (["assignment="], "assignment"),
        (["edges=", "assignment=", AMAZON], "outcomes"),
        (["assignment=", "outcomes.exposure=dose"], "edges"),
        (["name=' '"], "name"),
        (["keep=3"], "keep"),
        (["output=out", "keep=0"], "keep"),
        (["edges.window=[2026-01-01, null]"], "edges.window"),
        (["edges.time=at", "edges.window=[2026-02-01, 2026-01-01]"], "edges.window"),
        (["edges.time=at", "edges.window=[01/02/2026, null]"], "edges.window.0"),
        (["edges.weight=visits", "edges.repeats=once"], "edges.weight"),
        (["edges.source={path: a.csv, table: b}"], "edges.source"),
        (
            ["outcomes.time=at", "outcomes.window=[2026-02-01, null]", "outcomes.before=[null, 2026-02-01]"],
            "outcomes.before",
        ),
        ([EVENTS, "outcomes.time=at", "outcomes.before=[null, 2026-02-01]"], "outcomes.before"),
        (["outcomes.diversion_unit=seller"], "outcomes.diversion_unit"),
        (["outcomes.metrics=[]"], "outcomes.metrics"),
        (["outcomes.metrics=[a, a]"], "outcomes.metrics"),
        ([EVENTS, "outcomes.missing=drop"], "outcomes.missing"),
        ([EVENTS, "outcomes.metrics.gmv.count=true"], "outcomes.metrics.gmv"),
        ([EVENTS, "outcomes.metrics.aov.ratio=[gmv, aov]"], "outcomes.metrics.aov.ratio"),
        ([EVENTS, "outcomes.metrics.aov.ratio=[gmv, orders]", "estimators=[tsls]"], "outcomes.metrics.aov"),
        (["edges.period=week"], "outcomes.period"),
        ([*PERIODS, REALIZED, "realized_edges.period=null"], "realized_edges.period"),
        ([*PERIODS, "inference.interval=parametric"], "inference.interval"),
        (["assignment.probability=1"], "assignment.probability"),
        (["assignment.probability=0,5"], "assignment.probability"),
        (["assignment.probability={a: 0.5}"], "assignment.probability"),
        (["assignment.probability={a: 0.6, b: 0.6}", "assignment.control=a"], "assignment.probability"),
        ([OBSERVED, "assignment.control=a"], "assignment.control"),
        ([OBSERVED, "assignment.cluster=city"], "assignment.cluster"),
        ([OBSERVED, "assignment.unlisted=outside"], "assignment.unlisted: outside"),
        ([OBSERVED, REALIZED], "realized_edges"),
        ([OBSERVED, "estimators=[erl]"], "estimators: erl"),
        ([*READY, "decision.primary=spend"], "decision"),
        (["estimators=[erl, direct]"], "estimators: direct"),
        ([EVENTS, "outcomes.diversion_unit=seller", "headline=direct"], "headline"),
        (["estimators=[erl]", "headline=gam"], "headline"),
        ([REALIZED, "estimators=[erl, gam]"], "estimators: gam"),
        ([REALIZED, "form=published"], "form"),
        (["estimators=[exact_model]", "form=published"], "form"),
        (["estimators=[exact_ipw]", "assignment.block=city"], "estimators: exact_ipw"),
        (["estimators=[exact_dd]", "inference.interval=refit"], "estimators: exact_dd"),
        (["inference.interval=bootstrap", "inference.replicates=19"], "inference.replicates"),
        (["decision.primary=spend", "headline=gam"], "decision"),
        (["decision.primary=spnd"], "decision.primary"),
        (["decision={primary: spend, guardrails: {spend: {}}}"], "decision.guardrails.spend"),
        (["decision.primary=spend", "as_of=2026-03-01"], "decision"),
        (["inference.looks=[2026-03-01]"], "inference.looks"),
        (["inference.looks=[2026-03-01]", "as_of=2026-03-02"], "as_of"),
        (["inference.looks={first: 2026-03-01, every_days: 7}", "as_of=2026-02-22"], "as_of"),
        (["inference.seed"], "--set inference.seed"),
        (["name.first=a"], "--set name.first"),
    ],
)
def test_each_rule_names_its_setting_and_no_other(overrides, where):
    assert list(faults(BASE, overrides)) == [where]


@pytest.mark.parametrize(
    "overrides",
    [
        [*READY, "outcomes.period=week"],
        ["estimators=[exact_ipw]", "form=published"],
        ["estimators=[exact_dd]", "form=published"],
        ["edges=", "assignment=", "outcomes=", AMAZON],
        [*PERIODS, "assignment.period=week", REALIZED],
        ["assignment.probability={a: 0.1, b: 0.2, c: 0.7}", "assignment.control=a"],
        ["decision.primary=spend", "as_of=2026-03-15", "inference.looks={first: 2026-03-01, every_days: 7}"],
        ["output={schema: main.tests, files: reports}", "keep=2"],
    ],
)
def test_sound_settings_load_again_unchanged(overrides):
    settings = load_settings(BASE, overrides)
    assert load_settings(settings) == settings
    assert load_settings(json.loads(json.dumps(stored_settings(settings)))).name == settings.name


@pytest.mark.parametrize(
    ("override", "limit"),
    [
        (f"outcomes.metrics=[{many(201)}]", "200 metrics"),
        (f"outcomes.covariates=[{many(201)}]", "200 adjusters"),
        (f"assignment.probability={{{many(21).replace(',', ': 0.01,')}: 0.01}}", "20 arms"),
        ("inference.replicates=100001", "100,000 replicates"),
    ],
    ids=["metrics", "adjusters", "arms", "replicates"],
)
def test_limits_are_named(override, limit):
    with pytest.raises(InputError, match=f"past the limit of {limit}"):
        load_settings(BASE, [override])


def test_all_faults_come_together_and_name_the_nearest():
    found = faults(
        BASE, ["edges.wieght=w", "inferense.seed=1", "form=publish", "keep=3", "outcomes.window=[null, null]"]
    )
    assert set(found) == {"edges.wieght", "inferense", "form", "keep", "outcomes.window"}
    for where, meant in {"edges.wieght": "weight", "inferense": "inference", "form": "published"}.items():
        assert f"Did you mean `{meant}`?" in found[where]


@pytest.mark.parametrize(
    ("key", "meant"),
    [
        *[(key, None) for key in ("source", "count_distinct", "mean", "duration", "amount", "filter")],
        *[("smu", "sum"), ("Sum", "sum"), ("winsorise", "winsorize"), ("were", "where"), ("counts", "count")],
    ],
)
def test_only_a_misspelt_key_gets_a_suggestion(key, meant):
    [fault] = faults(BASE, [EVENTS, f"outcomes.metrics.gmv.{key}=x"]).values()
    assert re.findall(r"Did you mean `(\w+)`", fault) == ([meant] if meant else [])
    assert "The keys here are sum, count," in fault


@pytest.mark.parametrize(
    ("key", "number", "fraction"),
    [
        ("decision.guardrails.gmv.at_least", "-3", -0.03),
        ("decision.guardrails.gmv.at_most", "-1", -0.01),
        ("inference.level", "95", 0.95),
        ("assignment.probability", "7", 0.07),
        ("assignment.probability.b", "12.5", 0.125),
        ("outcomes.metrics.gmv.winsorize", "99.9", 0.999),
        ("plan.power", "80", 0.8),
        ("plan.probability", "10", 0.1),
        ("plan.max_cluster_share", "2", 0.02),
    ],
)
def test_a_share_may_be_a_percentage_but_only_with_its_sign(key, number, fraction):
    arms = ["assignment.probability={}", "assignment.control=a"] if key.endswith(".b") else []
    given = [EVENTS, "decision.primary=gmv", *arms]
    plain, percentage = (load_settings(BASE, [*given, f"{key}={text}"]) for text in (fraction, f"{number}%"))
    assert json.dumps(stored_settings(percentage)) == json.dumps(stored_settings(plain))
    assert f"Write {number}% or {fraction} if that is meant" in faults(BASE, [*given, f"{key}={number}"])[key]


@pytest.mark.parametrize(("text", "bound"), [("−2.5 %", -0.025), ("-150%", -1.5), ("-0.99", -0.99), ("2", 2.0)])
def test_a_guardrail_keeps_its_value_when_settings_are_loaded_again(text, bound):
    settings = load_settings(BASE, ["decision.primary=spend", f"decision.guardrails.spend.at_least={text}"])
    again = load_settings(settings, ["decision.guardrails.spend.at_most="])
    assert again.decision.guardrails["spend"].at_least == bound


def test_a_plan_needs_no_assignment_and_a_run_does():
    planned = load_settings(BASE, ["assignment=", "decision.primary=spend", "plan.lift=0.03"], "plan")
    assert "assignment" in faults(planned)
    assert "amazon" in faults({"name": "a"}, [AMAZON], "plan")


def test_an_object_built_in_python_is_normalised_and_checked(tmp_path):
    frame = pd.DataFrame({"buyer": [1]})
    window = (date(2026, 3, 1), "2026-03-02 09:00 Asia/Tokyo")
    edges = {**BASE["edges"], "source": frame, "time": "at", "window": window}
    assignment = {**BASE["assignment"], "source": tmp_path / "arms.csv", "control": 1}
    settings = Settings(**{**BASE, "edges": edges, "assignment": assignment, "realized_edges": {"window": None}})
    assert settings.edges.window == (
        datetime(2026, 3, 1, tzinfo=timezone.utc),
        datetime(2026, 3, 2, tzinfo=timezone.utc),
    )
    assert (settings.assignment.source.path, settings.assignment.control) == (str(tmp_path / "arms.csv"), "1")
    again = load_settings(settings, ["edges.weight=visits"])
    assert again.realized_edges.source.frame is frame
    assert (again.realized_edges.time, again.realized_edges.window) == ("at", None)
    assert stored_settings(again)["edges"]["source"]["frame"] == "<DataFrame>"
    with pytest.raises(InputError, match="keep: needs `output`"):
        Settings(**BASE, keep=1)


def test_overrides_reach_dotted_keys_and_leave_the_dict_alone():
    given = copy.deepcopy(BASE)
    settings = load_settings(given, ["spark.spark.sql.ansi.enabled=true", "edges.source.options.fs.s3a.endpoint=a=b"])
    assert settings.spark == {"spark.sql.ansi.enabled": "true"}
    assert settings.edges.source.options == {"fs.s3a.endpoint": "a=b"}
    assert settings.edges.source.path == str(Path("visits.csv").absolute())
    assert given == BASE


def test_secrets_are_masked_wherever_they_are_shown():
    overrides = [
        "spark.spark.hadoop.fs.s3a.secret.key=hidden-1",
        "spark.spark.driver.extraJavaOptions=-Dssl.keyStorePassword=hidden-2 -Xss4m",
        "spark.spark.sql.shuffle.partitions=8",
        "edges.source=s3a://name:hidden/3@bucket/visits.csv",
        "outcomes.source={path: 'abfss://box@shop/b.csv?sv=1&sig=hidden%2B4', options: {fs.azure.sas.box: hidden-5}}",
    ]
    settings = load_settings(BASE, overrides)
    stored = json.dumps(stored_settings(settings))
    assert "hidden" not in stored
    assert all(kept in stored for kept in ("-Xss4m", '"8"', "@bucket/visits.csv", "abfss://box@shop"))
    assert redact("8: hidden-1 hidden-2 hidden/3 hidden+4 hidden-5", settings) == "8: *** *** *** *** ***"
    assert "hidden" not in str(faults(BASE, ["spark.password=[hidden", "edges=s3a://name:hidden@bucket"]))
    assert same_analysis(stored, load_settings(BASE, [text.replace("hidden", "other") for text in overrides]))


def test_settings_that_change_no_result_leave_the_analysis_the_same():
    def loaded(*overrides):
        return load_settings(BASE, ["output=out", *overrides])

    def is_same(first, second):
        return same_analysis(json.dumps(stored_settings(first)), second)

    assert is_same(loaded(), loaded("spark.a=b", "collect_limit=0", "keep=2", "plan.lift=0.1", "inference.seed=0"))
    different = [loaded(), loaded("inference.seed=1"), loaded("edges.where=a > 0"), loaded("as_of=2026-01-01")]
    assert not any(is_same(*pair) for pair in combinations(different, 2))


def test_loading_imports_nothing_heavy():
    code = "import sys, bipartite_spark.settings.loading, bipartite_spark.settings.redaction; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"numpy", "pandas", "pyspark"} & set(modules)
