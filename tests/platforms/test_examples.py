"""The commands and the Python in the README and the guides, as they are printed, in an empty folder."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from pipeline_support import read_table
from platform_support import ROOT, code_blocks

import bipartite_spark as bp
from bipartite_spark.cli import main
from bipartite_spark.settings.loading import load_settings
from bipartite_spark.simulate.worlds.marketplace import Marketplace, Treatment
from bipartite_spark.simulate.worlds.trial import START, Trial

pytestmark = pytest.mark.slow

_EXAMPLE = re.compile(
    r"^```python\n(?P<python>(?s:.*?))^```|^(?:    )?(?:bipartite |scripts/(?=demo))(?P<command>.*)", re.M
)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(spark, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def follow(*pages):
    """Run the pages' examples in order, in the active session. Any failure raises."""
    text = "\n".join((ROOT / page).read_text(encoding="utf-8") for page in pages)
    examples, variables = list(_EXAMPLE.finditer(text)), {}
    assert examples
    for example in examples:
        if example["python"]:
            exec(example["python"], variables)
        else:
            main(shlex.split(example["command"], comments=True))


def test_the_readme_and_the_pages_that_use_its_demo():
    Path("badge.yaml").write_text(code_blocks("README.md", "yaml")[0])
    follow("README.md", "docs/tables.md", "docs/commands.md", "docs/report.md")
    assert Path("out/checkout-badge/reports/checkout-badge.html").is_file()


def test_the_guide():
    Path("shop").mkdir()
    Path("shop/mine.yaml").write_text("\n".join(code_blocks("docs/guide.md", "yaml")), encoding="utf-8")
    follow("docs/guide.md")
    estimates = read_table(Path("shop/results"), "estimates").query("headline and as_of.isna()")
    by_name = estimates.set_index(["name", "metric", "segment", "effect"]).estimate.sort_index()
    assert list(by_name["my-tracking"]) == pytest.approx(list(by_name["parcel-tracking"]))
    assert_covers(estimates.query("name == 'my-tracking'"), bp.write_demo("shop", "again").truth)


def test_the_grocer_demo_finds_its_truth_by_markets():
    demo = bp.write_demo("grocer", "grocer")
    assert_covers(bp.run(demo.config).estimates, demo.truth)


def assert_covers(estimates, truth):
    rows = estimates.query("headline and segment.isna()").set_index(["metric", "effect"])
    assert [key for key, value in truth.items() if not rows.ci_low[key] < value < rows.ci_high[key]] == []


def test_the_planning_guide():
    market = Marketplace.create(1000, 200, sellers_per_buyer=3)
    orders = Trial.draw(market, [Treatment()], np.random.default_rng(0)).logs()["orders"]
    orders["ordered_at"] = pd.to_datetime(orders.ordered_at) + (pd.Timestamp("2026-03-01") - pd.Timestamp(START))
    orders.to_parquet("orders.parquet", coerce_timestamps="us", allow_truncated_timestamps=True)
    earlier = orders[orders.ordered_at < "2026-03-01"]
    lines = earlier.assign(ordered_at=earlier.ordered_at - (pd.Timestamp("2026-03-01") - pd.Timestamp("2017-08-07")))
    names = {"ordered_at": "transaction_timestamp", "buyer_id": "household_id", "seller_id": "product_id"}
    lines.rename(columns=names | {"amount": "sales_value"}).to_parquet("lines.parquet")
    test, plan, _weeks, *additions = code_blocks("docs/planning.md", "yaml")
    Path("test.yaml").write_text(test)
    Path("plan.yaml").write_text(plan)
    follow("docs/planning.md")
    assert set(read_table(Path("out/free-shipping"), "assignments").treatment) == {0, 1}

    Path("run.yaml").write_text("\n".join([plan, *additions]))
    assert load_settings("run.yaml").decision.primary == "gmv"


@pytest.mark.parametrize("page", ["docs/settings.md", "docs/amazon.md"])
def test_the_settings_on_a_reference_page_are_valid(page):
    given = yaml.safe_load(code_blocks(page, "yaml")[0])
    assert load_settings(given).name == given["name"]
