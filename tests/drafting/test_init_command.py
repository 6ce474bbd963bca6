"""`bipartite init` on files, and then the commands that take what it wrote."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from pipeline_support import read_table

from bipartite_spark.cli import main
from bipartite_spark.cli.initialising import init
from bipartite_spark.pipeline.initialising import guess
from bipartite_spark.settings.loading import load_settings

START, LIFT = pd.Timestamp("2026-03-09"), 0.2
TREATED = np.random.default_rng(0).random(300) < 0.5
rehearses = pytest.mark.only_on("embedded")
"""Rehearsals take minutes on Apache Spark, where the tests of `check` cover them."""


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def initialise(*arguments, code=0):
    result = CliRunner().invoke(init, arguments)
    assert result.exit_code == code, result.output
    return " ".join(result.output.split())


def weekly_orders(weeks=range(-4, 1)):
    """600 buyers, who each order from their one seller every week."""
    buyer, week = (part.ravel() for part in np.meshgrid(np.arange(600), weeks))
    random, seller = np.random.default_rng(1), buyer % 300
    amount = random.uniform(9, 11, len(buyer)) * (1 + LIFT * (TREATED[seller] & (week >= 0)))
    when = START + pd.to_timedelta(7 * week + random.integers(0, 7, len(buyer)), "D")
    return pd.DataFrame({"buyer_id": [f"b{each}" for each in buyer], "seller_id": seller, "at": when, "amount": amount})


def relative(output, metric):
    estimates = read_table(Path(output), "estimates")
    return estimates.query("headline and effect == 'relative' and segment.isna() and metric == @metric").iloc[0]


@rehearses
def test_awkward_files_give_settings_that_run_wherever_they_are_moved(spark):
    orders = weekly_orders().assign(qty=2, price=lambda rows: (rows.amount / 2).round(2)).drop(columns="amount")
    orders.loc[:4, "buyer_id"] = None
    orders.columns = ["Kunde `Nr`", "s: #1", "Order's date", "Qty", "Unit price (EUR)"]
    Path("raw").mkdir()
    orders.to_csv("raw/März [1] #2.csv", sep=";", decimal=",", date_format="%d.%m.%Y", index=False)
    arms = pd.DataFrame({"id": range(300), "variant": np.where(TREATED, "new: on", "null control")})
    arms.assign(since=START).to_json("raw/~arms.jsonl", orient="records", lines=True, date_format="iso")

    files = ["raw/~arms.jsonl", "raw/März [1] #2.csv"]
    assert "assignment.probability: A GUESS" in initialise(*files, "--out", "raw/größe.yaml")
    written = Path("raw/größe.yaml").read_bytes()
    assert "never overwritten" in initialise(*files, "--out", "raw/größe.yaml", code=2)
    assert Path("raw/größe.yaml").read_bytes() == written

    shutil.move("raw", "moved")
    main(["run", "moved/größe.yaml"])
    effect = relative("moved/results", "gmv")
    assert effect.ci_low < LIFT < effect.ci_high < effect.ci_low + 0.1


def test_a_change_log_gives_the_start_and_the_stages(spark):
    weekly_orders(range(-1, 2)).to_parquet("orders.parquet", coerce_timestamps="us")
    first = pd.DataFrame({"seller_id": range(280), "arm": np.where(np.arange(280) < 28, "on", "off"), "at": START})
    raised = first[28:140].assign(arm="on", at=START + pd.Timedelta("7 days 9 hours 20 minutes"))
    pd.concat([first, raised]).to_csv("changes.csv", index=False)
    draft, _ = guess(spark, "ramp", ["changes.csv", "orders.parquet"], {}, None, None)
    settings = draft.settings().plain()
    assert settings["outcomes"]["window"] == ["2026-03-09", "2026-03-23"]
    expected = {"probability": {"2026-03-09": 0.1, "2026-03-16T09:00:00Z": 0.5}, "since": "at", "unlisted": "outside"}
    assert expected.items() <= settings["assignment"].items()
    assert draft.found.unlisted == 20


def test_bad_options_are_refused_before_any_file_is_read():
    assert "year first" in initialise("orders.csv", "--start", "9/3/26", code=2)
    assert "ROLE=NAME" in initialise("orders.csv", "--use", "amount", code=2)
    Path("file").touch()
    assert "can be written" in initialise("orders.csv", "--out", "file/mine.yaml", code=2)


@pytest.mark.slow
@rehearses
def test_nothing_is_written_on_failure(spark):
    orders = weekly_orders()
    orders.to_csv("orders.csv", index=False)
    pd.DataFrame({"seller_id": range(300), "treated": TREATED}).to_csv("arms.csv", index=False)
    assert "--start: is needed" in initialise("orders.csv", "arms.csv", "--out", "new/mine.yaml", code=2)
    orders.astype({"amount": str}).replace({"amount": {str(orders.amount[2900]): "ten"}}).to_csv(
        "orders.csv", index=False
    )
    assert "'ten'" in initialise("orders.csv", "arms.csv", "--start", "2026-03-09", "--out", "new/mine.yaml", code=2)
    assert not Path("new").exists()


@pytest.mark.slow
@rehearses
def test_without_an_assignment_the_settings_are_for_a_plan_whose_draw_init_then_reads(spark):
    weekly_orders(range(-8, 0)).to_parquet("orders.parquet")
    assert "bipartite plan plan.yaml" in initialise("orders.parquet", "--out", "plan.yaml")
    main(["plan", "plan.yaml", "--set", "plan.draws=20", "--set", "plan.designs=[block]"])
    main(["assign", "plan.yaml"])
    initialise("orders.parquet", "results/assignments", "--start", "2026-03-09", "--out", "test.yaml")
    settings = load_settings("test.yaml")
    assert (settings.assignment.block, settings.assignment.probability) == ("block", "probability")
    assert settings.outcomes.window == load_settings("plan.yaml", purpose="plan").outcomes.window


@pytest.mark.slow
@rehearses
def test_a_fixed_graph_clusters_several_tests_and_dates_that_only_later_rows_settle(spark):
    orders = weekly_orders().sort_values("at", key=lambda times: times.dt.day)
    orders[["buyer_id", "seller_id"]].drop_duplicates().to_csv("visits.csv", index=False)
    # The note makes the file so long that its head has no day past the 12th.
    orders.drop(columns="seller_id").assign(note="x" * 600).to_csv("orders.csv", date_format="%d/%m/%Y", index=False)
    city = np.where(TREATED, 100 + np.arange(300) // 6, np.arange(300) // 6)
    arms = pd.DataFrame(
        {"experiment": "it's", "seller_id": range(300), "city": city, "arm": np.where(TREATED, "B", "A")}
    )
    pd.concat([arms, arms.assign(experiment="other", arm="B")]).to_csv("arms.csv", index=False)
    answers = ["--use", "experiment=it's", "--use", "control=A"]
    initialise("visits.csv", "orders.csv", "arms.csv", "--start", "2026-03-09", *answers)
    settings = load_settings("experiment.yaml")
    assert (settings.assignment.cluster, settings.realized_edges, settings.headline) == ("city", None, "erl_spline")
    assert settings.outcomes.source.options == {"dayFirst": "true"}
    main(["run", "experiment.yaml", "--set", "estimators=[erl, erl_spline]"])
    effect = relative("results", "amount")
    assert effect.ci_low < LIFT < effect.ci_high
