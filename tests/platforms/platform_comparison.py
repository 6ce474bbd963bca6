"""Small analyses of every kind, and whether another platform gets from them what this one does."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import platform_cases
import yaml
from pipeline_support import experiment, settings_of
from platform_support import call

from bipartite_spark.estimators import EXACT, THE_EIGHT
from bipartite_spark.simulate.demos import write_demo
from bipartite_spark.simulate.demos.events import CONFIG
from bipartite_spark.simulate.worlds.marketplace import Marketplace, Treatment
from bipartite_spark.simulate.worlds.trial import Trial

_KEYS = ("check", "design", "metric", "segment", "arm", "estimator", "form", "effect", "exposure")
_WORDING = ["message"]


def write_cases(folder):
    """The settings file of each case. None has an output."""
    frames = experiment()
    frames["spoilt"] = frames["buyers"].astype(object).assign(spend=lambda rows: rows.spend.mask(rows.buyer < 3, "x"))
    market = Marketplace.create(800, 120, sellers_per_buyer=3, outside=0.05)
    trial = Trial.draw(market, [Treatment(attention=0.3, conversion=0.12, basket=-0.01)], np.random.default_rng(0))
    (folder / "events").mkdir()
    for name, rows in (frames | {f"events/{name}": rows for name, rows in trial.logs().items()}).items():
        rows.to_csv(folder / f"{name}.csv", index=False)

    sources = {name: f"{name}.csv" for name in frames}
    plan = {key: value for key, value in settings_of(sources).items() if key in ("name", "edges", "outcomes")}
    few = {"estimators": ["naive", "tsls", "ipw", "dd_gam"], "inference": {"replicates": 20}}
    cases = {
        "experiment": settings_of(sources, estimators=["erl", *THE_EIGHT, *EXACT]),
        "faults": settings_of(sources | {"buyers": "spoilt.csv"}),
        "plan": plan | {"plan": {"draws": 20, "max_cluster_share": 0.1}},
        "events/events": yaml.safe_load(CONFIG),
        "reviews/reviews": yaml.safe_load(write_demo("reviews", folder / "reviews").config.read_text()) | few,
        "dynamic/dynamic": yaml.safe_load(write_demo("dynamic", folder / "dynamic").config.read_text()) | few,
    }
    for block in ("edges", "outcomes"):
        cases["dynamic/dynamic"][block]["where"] = "period < 4"
    for name, settings in cases.items():
        (folder / f"{name}.yaml").write_text(yaml.safe_dump(settings | {"output": None}, sort_keys=False))
    return {Path(name).name: str(folder / f"{name}.yaml") for name in cases}


def analyse_elsewhere(python, jobs, cases, folder, env=None, spark=None):
    """The result of each job, from one other process. Given `spark` settings, it starts a local Spark with them."""
    (folder / "jobs.json").write_text(json.dumps({"jobs": jobs, "cases": cases, "spark": spark}))
    call(python, platform_cases.__file__, "jobs.json", "results.json", cwd=folder, env=env)
    return json.loads((folder / "results.json").read_text())


def assert_same(found, expected):
    """Equal faults, or equal tables to the relative 1e-6 that holds between any two runs."""
    assert found.get("faults") == expected.get("faults"), found.get("faults")
    for table in expected.keys() - {"faults"}:
        pd.testing.assert_frame_equal(_ordered(found[table]), _ordered(expected[table]), rtol=1e-6, obj=table)


def _ordered(columns):
    rows = pd.DataFrame(columns).drop(columns=_WORDING, errors="ignore")
    return rows.sort_values([key for key in _KEYS if key in rows], kind="stable", ignore_index=True)


def naive_slope(frames=None):
    """The slope of spend on exposure in the small experiment, by NumPy alone."""
    frames = frames or experiment()
    exposure = frames["visits"].merge(frames["arms"]).groupby("buyer").treated.sum()
    return np.polyfit(exposure.reindex(frames["buyers"].buyer, fill_value=0), frames["buyers"].spend, 1)[0]
